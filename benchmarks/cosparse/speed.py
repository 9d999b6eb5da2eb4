"""CosparseRecovery against PyLops, CVXPY and scikit-image, at equal accuracy, on one thread.

Our times include ``fit``. Each peer is given the best of the settings listed.
"""

import argparse
import time
from functools import partial

import cvxpy as cp
import numpy as np
import pylops
from skimage import data, restoration
from threadpoolctl import threadpool_limits

from sklearn_csc import CosparseRecovery
from sklearn_csc.datasets import make_cosparse_signals, make_tight_frame, shepp_logan_phantom
from sklearn_csc.operators import PartialFourier, radial_lines

from benchmarks.common import print_header, print_row, timed
from benchmarks.cosparse.phantom import snr

# The weight of the splitting term, and the LSQR steps in each iteration: the best of a search.
BREGMAN_SETTINGS = [(0.03, 8), (0.1, 8)]


def split_bregman_seconds(image, mask, weight, n_lsqr, target, patience):
    """Time PyLops' split Bregman to ``target`` dB.

    Adding the residual back to the data, as Goldstein and Osher do, makes its fit exact. The real
    transform is used, and only the solver's own steps are timed.
    """
    half = mask[:, : mask.shape[1] // 2 + 1]
    fourier = pylops.signalprocessing.FFT2D(image.shape, norm="ortho", real=True, engine="scipy")
    sampling = pylops.Restriction(half.size, np.flatnonzero(half), dtype="complex128") @ fourier
    operator = (
        pylops.VStack([pylops.Real(sampling.shape[0]), pylops.Imag(sampling.shape[0])]) @ sampling
    )
    operator = pylops.FunctionOperator(
        lambda x, op=operator: op.matvec(x).real,
        lambda y, op=operator: op.rmatvec(y.astype(complex)).real,
        *operator.shape,
    )
    differences = [
        pylops.FirstDerivative(image.shape, axis=axis, kind="forward") for axis in (0, 1)
    ]
    y = operator @ image.ravel()
    solver = pylops.optimization.cls_sparsity.SplitBregman(operator)
    x = solver.setup(y.copy(), differences, niter_inner=1, mu=1.0, epsRL1s=[weight] * 2, tau=1.0)
    seconds = 0.0
    while (reached := snr(image, x)) < target and seconds < patience:
        start = time.perf_counter()
        x = solver.step(x, iter_lim=n_lsqr, atol=0, btol=0)
        solver.y += y - operator @ x
        seconds += time.perf_counter() - start
    return seconds, reached


def phantom():
    """The peer is let off at 80 dB, while ours runs to its certificate."""
    image, mask = shepp_logan_phantom(), radial_lines(256, 22)
    fourier = PartialFourier(mask)
    X = [fourier @ image.ravel()]
    estimate, ours = timed(partial(CosparseRecovery(fourier).fit_transform, X), repeats=3)
    print_header("method", "SNR (dB)", "seconds", "ratio")
    print_row('solver="l1"', snr(image, estimate), ours, "")
    for weight, n_lsqr in BREGMAN_SETTINGS:
        seconds, reached = split_bregman_seconds(image, mask, weight, n_lsqr, 80, patience=25)
        print_row(f"split Bregman {weight, n_lsqr}", reached, seconds, seconds / ours)


def cvxpy_seconds(measurement, analysis, X, alpha, solver):
    """Return the time for each sample and the optima, with the problem compiled beforehand."""
    x, y = cp.Variable(analysis.shape[1]), cp.Parameter(X.shape[1], value=X[0])
    if alpha:
        objective = 0.5 * cp.sum_squares(measurement @ x - y) + alpha * cp.norm1(analysis @ x)
        problem = cp.Problem(cp.Minimize(objective))
    else:
        problem = cp.Problem(cp.Minimize(cp.norm1(analysis @ x)), [measurement @ x == y])
    accuracy = {"eps_abs": 1e-8, "eps_rel": 1e-8} if solver in (cp.OSQP, cp.SCS) else {}
    problem.get_problem_data(solver)

    def solve(row):
        y.value = row
        return problem.solve(solver, **accuracy)

    optima, seconds = timed(lambda: [solve(row) for row in X])
    return seconds / len(X), np.array(optima)


def batches():
    rng = np.random.default_rng(0)
    print_header(
        "rows",
        "measurements",
        "alpha",
        "ours (ms)",
        "CVXPY (ms)",
        "its solver",
        "ratio",
        "objectives differ by",
    )
    for n_rows, n_measurements, alpha in [(240, 120, 0), (400, 160, 0), (240, 120, 0.1)]:
        analysis = make_tight_frame(n_rows, 200, random_state=rng)
        signals, _ = make_cosparse_signals(100, analysis, 185, random_state=rng)
        measurement = rng.normal(size=(n_measurements, 200))
        X = signals @ measurement.T + alpha / 2 * rng.normal(size=(100, n_measurements))
        estimator = CosparseRecovery(measurement, analysis, alpha=alpha)
        result, ours = timed(lambda estimator=estimator, X=X: estimator.fit(X).encode(X))
        solvers = [cp.CLARABEL, cp.SCS, cp.OSQP if alpha else cp.HIGHS]
        runs = {
            solver: cvxpy_seconds(measurement, analysis, X[:2], alpha, solver) for solver in solvers
        }
        best = min(runs, key=lambda solver, runs=runs: runs[solver][0])
        (theirs, optima), ours = runs[best], ours / len(X)
        difference = np.abs(result.objective[:2] / optima - 1).max()
        print_row(
            n_rows, n_measurements, alpha, 1e3 * ours, 1e3 * theirs, best, theirs / ours, difference
        )


def denoising_objective(noisy, weight, x):
    steps = [np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in range(x.ndim)]
    return 0.5 * np.sum((x - noisy) ** 2) + weight * np.linalg.norm(steps, axis=0).sum()


def denoising():
    """Ask for a certified gap no larger than the peer's true distance from the optimum."""
    rng, camera = np.random.default_rng(0), data.camera() / 255
    volume = shepp_logan_phantom(64) * (np.arange(64) // 16 % 2)[:, None, None]
    cases = {
        "512 x 512": (camera, 0.1),
        "64 x 64 x 64": (volume, 0.1),
        "262,144": (camera.ravel(), 0.2),
    }
    print_header(
        "shape", "its eps", "its excess", "our excess", "scikit-image (s)", "ours (s)", "ratio"
    )
    for name, (clean, weight) in cases.items():
        noisy = clean + 0.1 * rng.normal(size=clean.shape)
        ours = CosparseRecovery(alpha=weight, isotropic=True, tol=1e-5).fit(noisy[None])
        optimum = ours.encode(noisy[None]).objective[0]
        for eps in (2e-4, 1e-5):
            peer = partial(
                restoration.denoise_tv_chambolle, noisy, weight, eps, max_num_iter=10_000
            )
            theirs, their_seconds = timed(peer, repeats=3)
            excess = denoising_objective(noisy, weight, theirs) / optimum - 1
            run = partial(ours.set_params(tol=excess).fit_transform, noisy[None])
            found, seconds = timed(run, repeats=3)
            own = denoising_objective(noisy, weight, found.reshape(noisy.shape)) / optimum - 1
            print_row(name, eps, excess, own, their_seconds, seconds, their_seconds / seconds)


if __name__ == "__main__":
    parts = {"phantom": phantom, "batches": batches, "denoising": denoising}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    with threadpool_limits(1):
        parts[parser.parse_args().part]()
