"""An eight-coil brain scan beside SigPy, on one thread and in single precision.

    python -m benchmarks.cosparse.mri {tv,wavelets} --data FOLDER

The data is scaled so that its back-projection has a peak of one. Our times include making the
operator and ``fit``. SigPy's include its estimate of the step size, but not its compilation.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import sigpy
import sigpy.mri.app
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from sklearn_csc import CosparseRecovery
from sklearn_csc.operators import FiniteDifference, MultiCoilFourier, UndecimatedWavelet

from benchmarks.common import data_path, print_header, print_row, timed

ALPHA = 0.003
AXES = (-2, -1)


def load(folder):
    with np.load(data_path(folder, "brain_kspace.npz")) as arrays:
        kspace, gains = arrays["kspace"], arrays["sensitivities"]
    return kspace / abs(np.sum(gains.conj() * sigpy.ifft(kspace, axes=AXES), axis=0)).max(), gains


def ours(kspace, gains, **options):
    """Return the centred image and the result."""
    kspace, gains = (np.fft.ifftshift(each, AXES) for each in (kspace, gains))
    mask = kspace.any(axis=0)
    X = kspace[:, mask].reshape(1, -1)
    recovery = CosparseRecovery(MultiCoilFourier(mask, gains), complex_signal=True, **options)
    result = recovery.fit(X).encode(X)
    return np.fft.fftshift(result.signals.reshape(mask.shape)), result


def peer(app, kspace, gains, weight, **options):
    return app(kspace, gains, weight, show_pbar=False, **options).run()


def misfit(image, kspace, gains):
    residual = (sigpy.fft(gains * image.astype(complex), axes=AXES) - kspace) * kspace.any(axis=0)
    return float(np.sum(abs(residual) ** 2))


def tv(kspace, gains):
    """SigPy's objective: circular differences, each by its modulus."""

    def objective(image):
        variation = sum(abs(image - np.roll(image, 1, axis)).sum(dtype=float) for axis in AXES)
        return misfit(image, kspace, gains) / 2 + ALPHA * variation

    run_peer = partial(peer, sigpy.mri.app.TotalVariationRecon, kspace, gains, ALPHA)
    run_peer(max_iter=2)
    image, peer_time = timed(partial(run_peer, max_iter=200), 3)
    target = objective(image)
    print_header("run", "iterations", "objective", "relative gap", "seconds", "times sooner")
    print_row("SigPy", 200, f"{target:.3f}", "", peer_time, "")
    circular = FiniteDifference(kspace.shape[1:], boundary="circular")
    run = partial(ours, kspace, gains, alpha=ALPHA, analysis=circular)

    def report(name, call, repeats=3):
        (image, result), seconds = timed(call, repeats)
        gap = float(result.dual_gap[0] / result.objective[0])
        print_row(
            name, result.n_iter[0], f"{objective(image):.3f}", gap, seconds, peer_time / seconds
        )

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        limit = next(n for n in range(10, 200) if objective(run(transform_max_iter=n)[0]) <= target)
        report("stopped at SigPy's objective", partial(run, transform_max_iter=limit), 5)
    report("default tol", run)
    report("default tol and analysis", partial(run, analysis=None), 1)
    report(
        "default tol and analysis, automatic alpha", partial(run, analysis=None, alpha="auto"), 1
    )


def wavelets(kspace, gains):
    """The penalties differ, so each is judged on a tenth of the outer k-space that it never saw."""
    radius = np.hypot(
        *np.meshgrid(*(np.linspace(-1, 1, n) for n in kspace.shape[1:]), indexing="ij")
    )
    is_held = (np.random.default_rng(0).random(radius.shape) < 0.1) & (radius > 0.15)
    seen, held = kspace * ~is_held, kspace * is_held
    print_header("method", "weight", "iterations", "held-out error (dB)", "seconds")

    def error(image):
        return f"{10 * np.log10(misfit(image, held, gains) / np.sum(abs(held) ** 2)):.2f}"

    run_peer = partial(peer, sigpy.mri.app.L1WaveletRecon, seen, gains)
    run_peer(ALPHA, max_iter=2)
    for weight in (0.001, 0.003, 0.01):
        image, seconds = timed(partial(run_peer, weight))
        print_row("SigPy, orthogonal db4", weight, 100, error(image), seconds)
    for name, analysis in (
        ("undecimated Haar, 2 levels", UndecimatedWavelet(radius.shape, "haar", 2)),
        ("undecimated db4, 2 levels", UndecimatedWavelet(radius.shape, "db4", 2)),
        ("total variation", None),
    ):
        (image, result), seconds = timed(partial(ours, seen, gains, analysis=analysis, alpha=0.001))
        print_row(name, 0.001, result.n_iter[0], error(image), seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["tv", "wavelets"])
    parser.add_argument("--data", help="the folder that holds brain_kspace.npz")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        globals()[arguments.table](*load(arguments.data))
