"""Peak memory and first-call times, each measured in a process of its own."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import print_header, print_row, timed


def peak_gigabytes():
    """This process's resident high-water mark on Linux; `getrusage` would inherit the parent's."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def code_ours(X, atoms):
    from sklearn_csc import ConvolutionalSparseCoder

    alpha = {"alpha": 0.05} if X.ndim == 3 else {"alpha_ratio": 0.1}
    coder = ConvolutionalSparseCoder(atoms, sparse_output=True, n_jobs=2, **alpha)
    return f"{coder.fit_transform(X).nnz:,} non-zeros"


def code_sporco(X, atoms):
    from sporco.admm.cbpdn import ConvBPDN

    options = ConvBPDN.Options({"MaxMainIter": 3, "FastSolve": True})
    ConvBPDN(np.moveaxis(atoms, 0, -1), np.array(X[0]), 0.05, options, dimK=0).solve()
    return "3 iterations"


def code_alphacsc(X, atoms):
    from alphacsc.update_z_multi import update_z_multi

    options = {"solver": "lgcd", "solver_kwargs": {"max_iter": 1000}, "positive": False}
    update_z_multi(X[:, None].astype(float), atoms[:, None].astype(float), 0.2, **options)
    return "1,000 updates"


def learn_ours(X, atoms):
    from sklearn_csc import ConvDictionaryLearning

    options = {"batch_size": 8, "max_iter": 1, "tol": 0, "random_state": 0, "n_jobs": 2}
    ConvDictionaryLearning(32, (8, 8), alpha=0.1, **options).fit(X)
    return f"one pass; the data takes {X.nbytes / 1e9:.2f} GB"


def image(height, width, n_samples=1):
    """Return mosaics of high-passed photographs, and SPORCO's 64 atoms of 8x8."""
    from benchmarks.convolutional.problems import photograph, sporco_dictionary

    mosaic = np.tile(np.hstack([photograph(name, 512) for name in ("camera", "astronaut")]), (9, 5))
    corners = np.random.default_rng(0).integers(512, size=(n_samples, 2)) * (n_samples > 1)
    return np.array([mosaic[i : i + height, j : j + width] for i, j in corners]), sporco_dictionary(
        "8x8x64"
    )


def recording(length):
    from sklearn_csc.datasets import make_convolutional_signals

    options = {"density": 3e-4, "noise_std": 0.02, "sparse_output": True, "random_state": 0}
    X, atoms, _ = make_convolutional_signals(1, length, n_components=32, atom_shape=64, **options)
    return X.astype(np.float32), atoms.astype(np.float32)


JOBS = {
    "image": ("512x512, 64 atoms", lambda: image(512, 512), [code_ours, code_sporco]),
    "signal": ("1 million samples, 32 atoms", lambda: recording(10**6), [code_ours, code_alphacsc]),
    "long": ("10 million samples, 32 atoms", lambda: recording(10**7), [code_ours]),
    "large": ("4096x4096, 64 atoms", lambda: image(4096, 4096), [code_ours]),
    "learning": ("100 images of 720x480", lambda: image(480, 720, 100), [learn_ours]),
}


def child(function, folder):
    X, atoms = (np.load(Path(folder, name), mmap_mode="r") for name in ("X.npy", "atoms.npy"))

    if function.endswith("ours"):
        import sklearn_csc  # noqa: F401  (The import is not part of a first call.)
    remark, seconds = timed(lambda: globals()[function](X, np.array(atoms)))
    print(f"{peak_gigabytes():.2f} | {seconds:.2f} | {remark}")


def measure(label, data, functions, environment=None):
    with tempfile.TemporaryDirectory() as folder:
        for name, array in zip(("X", "atoms"), data, strict=True):
            np.save(Path(folder, name), array)
        for function in functions:
            command = [sys.executable, "-m", __spec__.name, "--child", function.__name__, folder]
            output = subprocess.run(
                command, env=environment, check=True, stdout=subprocess.PIPE, text=True
            )
            print_row(label, function.__name__, output.stdout.strip())


def first_calls():
    X, atoms = image(512, 512)
    with tempfile.TemporaryDirectory() as cache:
        for label in ("first call, cold", "first call, cached"):
            measure(
                label,
                (X[:, 128:192, 192:256], atoms),
                [code_ours],
                {**os.environ, "NUMBA_CACHE_DIR": cache},
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=["first-call", *JOBS])
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        sys.exit(child(*args.child))
    print_header("data", "job", "peak of the process (GB)", "time (s)", "remark")
    for job in args.jobs:
        first_calls() if job == "first-call" else measure(
            JOBS[job][0], JOBS[job][1](), JOBS[job][2]
        )
