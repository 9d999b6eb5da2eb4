"""Timing, tables and folders that all benchmarks share."""

import sys
import time
from pathlib import Path

import numpy as np

OUTPUT = Path(__file__).parent.parent / "output"
DATA_SOURCES = {
    "meg_sensors.npz": "four spatial patterns and the noise_covariance of 203 gradiometers, "
    "derived from the test files of MNE-Python (GitHub: mne-tools/mne-python)",
    "images": "barbara, boat, cameraman, couple, house and man of Set12 (GitHub: cszn/DnCNN)",
    "ucr": "a folder of sets of the UCR archive (Keogh et al.), each saved as NAME.npz with the "
    "arrays X_train, y_train, X_test and y_test",
    "speech.npz": "five seconds of LibriSpeech (Panayotov et al.; GitHub: librosa/data), saved as "
    "the arrays signal and fs",
    "fruit": "Zeiler's ten fruit images (GitHub: mechatoz/convolt)",
    **{
        f"mitbih_{record}.npz": f"record {record} of the MIT-BIH Arrhythmia Database (Moody and "
        "Mark, PhysioNet), saved as the arrays signal, fs, beats and labels"
        for record in (100, 106, 119, 208)
    },
    "rat_lfp.npz": "a rat's hippocampal field potential from the hc2 set of CRCNS (Mizuseki et "
    "al.; GitHub: neurodsp-tools/neurodsp), saved as the arrays signal and fs",
    "brain_kspace.npz": "the eight-coil brain scan of GitHub's mikgroup/sigpy-mri-tutorial, saved "
    "as the arrays kspace and sensitivities (by ESPIRiT), both in centred order",
}


def timed(function, repeats=1):
    """Return the result of ``function()`` and the median of its running times in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, float(np.median(times))


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def print_header(*columns):
    """Start a Markdown table."""
    print_row(*columns)
    print_row(*["---"] * len(columns))


def print_row(*cells):
    print("| " + " | ".join(map(_text, cells)) + " |", flush=True)


def _text(cell):
    if isinstance(cell, float):
        return f"{cell:.3g}" if np.isfinite(cell) else "not reached"
    return str(cell)


def speedup(theirs, ours):
    """Divide two times. If either side missed its target, there is no ratio."""
    return theirs / ours if np.isfinite(theirs + ours) else np.nan


def print_summary(label, ratios):
    reached = [ratio for ratio in ratios if np.isfinite(ratio)]
    missed = f" {len(ratios) - len(reached)} not reached." * (len(reached) < len(ratios))
    figures = (
        f" geometric mean {geometric_mean(reached):.3g}, worst {min(reached):.3g}."
        if reached
        else ""
    )
    print(f"{label}:{figures}{missed}")


def data_path(folder, name):
    """Return the path of a public data set, or exit saying where it comes from."""
    path = Path(folder or "data", name)
    if not path.exists():
        sys.exit(f"{path} is missing. Pass --data FOLDER, where {name} is {DATA_SOURCES[name]}.")
    return path


def output_path(name):
    OUTPUT.mkdir(exist_ok=True)
    return OUTPUT / name
