"""Figures 7 and 8 of Papyan, Sulam and Elad (2017): the two local algorithms at work.

Five cosines of length 25 make a circular signal of length 300 from 50 non-zeros. The references
are a linear program and scikit-learn's LARS, both on the explicit matrix.
"""

import argparse
import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linprog
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoLars
from threadpoolctl import threadpool_limits

from sklearn_csc import ConvolutionalSparseCoder
from sklearn_csc._convolutional.objective.duality_gap import DenseData, dense_start
from sklearn_csc._convolutional.objective.l1 import L1
from sklearn_csc._convolutional.objective.problems import PenalizedProblem
from sklearn_csc._convolutional.solvers.local_admm import Consensus
from sklearn_csc._convolutional.solvers.proximal_gradient import ProximalGradient
from sklearn_csc._runtime.threads import ThreadPool
from sklearn_csc.datasets import make_convolutional_signals

from benchmarks.common import output_path, print_header, print_row, timed

SOLVERS, SNAPSHOTS = ("local_ista", "local_admm"), (20, 200, 1000)


def cosines():
    """The paper does not say which DCT it took, and recovery depends on the choice."""
    atoms = np.cos(np.pi * np.outer(np.arange(5), np.arange(25)) / 5)
    atoms[1:] -= atoms[1:].mean(axis=1, keepdims=True)
    return atoms / np.linalg.norm(atoms, axis=1, keepdims=True)


ATOMS = cosines()
Coder = partial(ConvolutionalSparseCoder, ATOMS, boundary="circular")


def consensus_snapshots(X):
    """Yield the global code of the consensus, which no estimator shows, while alpha falls."""
    problem = PenalizedProblem(X[:, None], ATOMS[:, None], "circular", penalty=L1(), alpha=0.1)
    consensus = Consensus(ProximalGradient(problem), ThreadPool())
    state = consensus.start(dense_start(problem, None), DenseData.of(problem))
    for n_iter in range(1, max(SNAPSHOTS) + 1):
        data = state.data._replace(alphas=0.995 * state.data.alphas)
        state = consensus.step(state._replace(data=data))
        if n_iter in SNAPSHOTS:
            yield n_iter, state.consensus.ravel()


def planted():
    X, _, (code,) = make_convolutional_signals(
        1, 300, dictionary=ATOMS, density=50 / 1500, boundary="circular", random_state=0
    )
    return X, code, Coder().fit(X).inverse_transform(np.eye(len(code))).T


def noiseless():
    X, code, matrix = planted()
    parts = linprog(np.ones(2 * len(code)), A_eq=np.hstack([matrix, -matrix]), b_eq=X[0]).x
    print_header("alpha=0", "distance to the planted code", "iterations")
    print_row("linear program", distance(np.subtract(*np.split(parts, 2)), code), "")
    for solver in ("auto", *SOLVERS):
        result = Coder(alpha=0, solver=solver).fit(X).encode(X)
        print_row(solver, distance(result.codes, code), result.n_iter[0])
    panels = {f"global code at iteration {n}": estimate for n, estimate in consensus_snapshots(X)}
    panels["result with alpha=0"] = result.codes[0]
    figure, axes = plt.subplots(2, 2, figsize=(11, 4.5), sharex=True, layout="constrained")
    for ax, (title, estimate) in zip(axes.flat, panels.items(), strict=True):
        ax.plot(np.flatnonzero(code), code[code != 0], "o", mfc="none")
        ax.plot(estimate, lw=0.8)
        ax.set_title(f"{title}: distance {distance(estimate, code):.2g}")
    figure.suptitle("Figure 7: local_admm as alpha falls, with the planted coefficients as circles")
    figure.savefig(output_path("pursuit_consensus.png"), dpi=90)


def distance(estimate, code):
    return float(np.linalg.norm(estimate - code))


def trace(coder, X, code, n_iter):
    """Return the times and the distances of runs that are cut short."""
    limits = np.geomspace(2, n_iter, 9).round().astype(int)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        runs = [timed(partial(coder.set_params(transform_max_iter=n).transform, X)) for n in limits]
    return [seconds for _, seconds in runs], [distance(codes, code) for codes, _ in runs]


def noisy():
    (clean, code, matrix), rng = planted(), np.random.default_rng(0)
    figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
    print_header("noise", "LARS", "auto", *SOLVERS)
    for index, sigma in enumerate((0.02, 0.04, 0.06)):
        X, alpha = clean + sigma * rng.standard_normal(clean.shape), 2 * sigma
        lars = LassoLars(alpha / len(matrix), fit_intercept=False, max_iter=5000).fit(matrix, X[0])
        cells = [sigma, distance(lars.coef_, code)]
        ax.axhline(cells[1], color=f"C{index}", ls=":", label=f"LARS, noise {sigma}")
        Coder(alpha=alpha).fit_transform(X)  # Compiles.
        for solver, style in zip(("auto", *SOLVERS), (None, "-", "--"), strict=True):
            coder = Coder(alpha=alpha, solver=solver).fit(X)
            result, seconds = timed(partial(coder.encode, X))
            cells.append(f"{distance(result.codes, code):.2f} in {seconds:.2g} s")
            if style:
                ax.semilogx(
                    *trace(coder, X, code, result.n_iter[0]), style, color=f"C{index}", label=solver
                )
        print_row(*cells)
    ax.set(title="Figure 8: with noise", xlabel="seconds", ylabel="distance to the planted code")
    ax.legend()
    figure.savefig(output_path("pursuit_local.png"), dpi=90)


def workers():
    """Ten iterations on one image, with 32 atoms of 8x8."""
    print_header("solver", "image", "one worker (s)", "two workers (s)")
    for solver, size in zip(SOLVERS, (384, 48), strict=True):
        X, atoms, _ = make_convolutional_signals(
            1, (size, size), n_components=32, atom_shape=8, random_state=0
        )
        X, coder = (
            X.astype(np.float32),
            ConvolutionalSparseCoder(atoms, alpha=0.1, solver=solver, transform_max_iter=10),
        )
        with (
            warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
            threadpool_limits(1),
        ):
            times = [timed(partial(coder.set_params(n_jobs=n).fit_transform, X))[1] for n in (1, 2)]
        print_row(solver, f"{size} x {size}", *times)


def main():
    parts = {part.__name__: part for part in (noiseless, noisy, workers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().only:
        parts[name]()
        print()


if __name__ == "__main__":
    main()
