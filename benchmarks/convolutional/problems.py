"""The photographs, recordings and judges that the convolutional benchmarks share."""

import warnings

import numpy as np
import scipy.fft
import skimage.color
import skimage.data
import skimage.util
from sklearn.exceptions import ConvergenceWarning

from sklearn_csc.preprocessing import HighPassFilter

from benchmarks.common import data_path, timed

ACCURACY = 1e-3


def photograph(name, side):
    """Return a central grey crop in single precision, high-passed as in SPORCO's examples."""
    import sporco.signal

    image = skimage.util.img_as_float(getattr(skimage.data, name)())
    image = skimage.color.rgb2gray(image) if image.ndim == 3 else image
    return centre(sporco.signal.tikhonov_filter(image, 5, 16)[1], side).astype(np.float32)


def centre(image, side):
    top, left = (np.array(image.shape) - side) // 2
    return image[top : top + side, left : left + side]


def sporco_dictionary(name):
    import sporco.util

    return np.moveaxis(sporco.util.convdicts()[f"G:{name}"], -1, 0).astype(np.float32)


def ecg(folder):
    """Return lead MLII of MIT-BIH record 100, high-passed, with its annotated beats and rate."""
    record = np.load(data_path(folder, "mitbih_100.npz"))
    signal = HighPassFilter(0.2 * float(record["fs"])).fit_transform(
        record["signal"][:1].astype(float)
    )
    return signal[0], record["beats"], float(record["fs"])


def speech(folder):
    """Return five seconds of read speech in single precision, and its rate."""
    record = np.load(data_path(folder, "speech.npz"))
    return record["signal"], float(record["fs"])


def gammatones(n_atoms, length, rate):
    """Return fourth-order gammatones of unit norm, evenly spaced on the ERB scale from 100 Hz."""
    centres = np.geomspace(100 + 228.8, 0.4 * rate + 228.8, n_atoms)[:, None] - 228.8
    bandwidths, times = 1.019 * 24.7 * (1 + centres / 228.8), np.arange(length) / rate
    atoms = times**3 * np.exp(-2 * np.pi * bandwidths * times) * np.cos(2 * np.pi * centres * times)
    return atoms / np.linalg.norm(atoms, axis=1, keepdims=True)


def circular_objective(image, atoms, alpha):
    """Return the objective of ``(n_atoms, *image.shape)`` codes, by neither contestant's code."""
    spectra = scipy.fft.rfftn(atoms, image.shape)

    def objective(codes):
        model = scipy.fft.irfftn(
            (spectra * scipy.fft.rfftn(codes, image.shape, workers=-1)).sum(axis=0), image.shape
        )
        return 0.5 * np.sum((image - model) ** 2, dtype=float) + alpha * np.abs(codes).sum(
            dtype=float
        )

    return objective


def time_to_target(coder, X, objective, target):
    """Time ``fit_transform`` with the fewest rounds that reach the target; infinity if none do."""
    seconds = np.inf
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        for rounds in range(1, 60):
            if objective(coder.set_params(transform_max_iter=rounds).fit_transform(X)) <= target:
                seconds = timed(lambda: coder.fit_transform(X), repeats=3)[1]
                break
    coder.set_params(transform_max_iter=None)
    return seconds
