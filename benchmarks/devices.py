"""Time each estimator on a device against the CPU's default solver, in single precision.

    python -m benchmarks.devices --device cuda

A time covers ``fit_transform`` from NumPy input to NumPy output, so it includes both transfers and
all waiting for the device. With ``--device cpu`` the second contestant is the algorithm that a GPU
would run, on the CPU, where that can be chosen. It shows what a GPU has to make up.
"""

import argparse
import sys

import numpy as np
from sklearn.base import clone

from sklearn_csc import (
    BlockLasso,
    ConvDictionaryLearning,
    ConvolutionalSparseCoder,
    CosparseRecovery,
    UnfoldedBISTA,
    datasets,
)
from sklearn_csc.operators import PartialFourier, radial_lines
from sklearn_csc.preprocessing import HighPassFilter

from benchmarks.common import print_header, print_row, timed


def mean_objective(estimator, X):
    return float(np.mean(estimator.encode(X).objective))


def problems(side):
    """Yield a name, an estimator, its data, its GPU algorithm, and a figure of its quality."""
    atoms = datasets.load_natural_dictionary()
    images, _, _ = datasets.make_convolutional_signals(
        2, (side, side), dictionary=atoms, density=2e-4, noise_std=0.01, random_state=0
    )
    coder = ConvolutionalSparseCoder(atoms, sparse_output=True)
    yield f"coding, 2 images of {side}x{side}", coder, images, {"solver": "admm"}, mean_objective

    series, _, _ = datasets.make_convolutional_signals(32, 8 * side, noise_std=0.02, random_state=0)
    learner = ConvDictionaryLearning(8, 16, max_iter=20, tol=0, pooling="max", random_state=0)
    yield f"learning, 32 series of {8 * side}", learner, series, {}, mean_objective

    fourier = PartialFourier(radial_lines(side, side // 4))
    samples = (fourier @ datasets.shepp_logan_phantom(side).ravel())[None]
    yield f"cosparse, {side}x{side} phantom", CosparseRecovery(fourier), samples, {}, mean_objective

    matrix = datasets.make_gaussian_measurement(random_state=0)
    X, y = datasets.make_block_sparse_signals(4 * side, matrix, n_vectors=15, random_state=0)
    yield f"block lasso, {len(X)} samples", BlockLasso(matrix, n_vectors=15), X, {}, mean_objective

    network = UnfoldedBISTA(matrix, n_vectors=15, max_iter=50, random_state=0)
    yield "unfolded, 50 steps", network, X, {}, lambda fit, X: np.mean((fit.predict(X) - y) ** 2)

    yield "high-pass filter", HighPassFilter(), images, {}, lambda fit, X: fit.transform(X).var()


def measure(estimator, X, quality, repeats):
    """The first call is not timed: it compiles kernels and plans FFTs."""
    figure = float(quality(estimator.fit(X), X))
    return timed(lambda: estimator.fit_transform(X), repeats)[1], figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    parser.add_argument("--side", type=int, help="scales every problem: 256 for cuda, 32 for cpu")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    try:
        HighPassFilter(device=options.device).fit(np.ones((1, 8)))
    except (ImportError, RuntimeError) as error:
        sys.exit(str(error))
    side = options.side or {"cpu": 32, "cuda": 256}[options.device]
    print_header("problem", "default, s", f"{options.device}, s", "speed-up", "loss ratio")
    for name, estimator, X, algorithm, quality in problems(side):
        X = X.astype(np.complex64 if np.iscomplexobj(X) else np.float32)
        moved = clone(estimator).set_params(device=options.device, **algorithm)
        (base, base_loss), (seconds, loss) = (
            measure(contestant, X, quality, options.repeats) for contestant in (estimator, moved)
        )
        print_row(name, base, seconds, base / seconds, f"{loss / base_loss:.4f}")


if __name__ == "__main__":
    main()
