"""Time to within 1e-3 of the optimal objective on signals, against alphacsc's `lgcd`.

Each case codes two signals in double precision with the valid boundary, so that alphacsc can use
both cores. It gets the loosest tolerance that reaches the target, and the better of 1 and 2 jobs.
"""

import argparse

import numpy as np
import scipy.signal
from alphacsc.update_z_multi import update_z_multi

from sklearn_csc import ConvDictionaryLearning, ConvolutionalSparseCoder
from sklearn_csc.datasets import make_convolutional_signals

from benchmarks.common import print_header, print_row, print_summary, speedup, timed
from benchmarks.convolutional.problems import ACCURACY, ecg, time_to_target


def problems(folder):
    signal = ecg(folder)[0]
    for length, atom_length in [(20_000, 64), (20_000, 256), (100_000, 128)]:
        X = signal[: 2 * length].reshape(2, length)
        learner = ConvDictionaryLearning(8, atom_length, max_iter=20, tol=0, random_state=0)
        yield "ECG", X, learner.fit(X[:, :20_000]).components_
        X, atoms, _ = make_convolutional_signals(
            2, length, n_components=8, atom_shape=atom_length, density=0.1 / atom_length,
            noise_std=0.01, boundary="valid", random_state=0,
        )  # fmt: skip
        yield "planted", X, atoms


def time_lgcd(X, atoms, alpha, objective, target):
    def solve(tol, n_jobs):
        options = {"solver": "lgcd", "solver_kwargs": {"tol": tol}, "positive": False}
        return update_z_multi(X[:, None], atoms[:, None], alpha, n_jobs=n_jobs, **options)[0]

    tol = alpha
    while objective(solve(tol, 2)) > target:
        if (tol := tol / 2) < 1e-9 * alpha:
            return np.inf
    seconds = timed(lambda: solve(tol, 2))[1]
    return min(seconds, timed(lambda: solve(tol, 1))[1]) if seconds < 0.5 else seconds


def measure(X, atoms, ratio):
    coder = ConvolutionalSparseCoder(
        atoms, alpha_ratio=ratio, boundary="valid", sparse_output=True, n_jobs=2
    )
    alpha = coder.fit(X).alpha_

    def objective(codes):
        codes = codes if isinstance(codes, np.ndarray) else codes.toarray()
        codes = codes.reshape(len(X), *coder.code_shape_)
        model = scipy.signal.oaconvolve(codes, atoms[None], axes=2).sum(axis=1)
        return 0.5 * np.sum((X - model) ** 2) + alpha * np.abs(codes).sum()

    target = (1 + ACCURACY) * objective(coder.set_params(alpha=alpha, tol=1e-5).fit_transform(X))
    ours = time_to_target(coder.set_params(tol=1e-3), X, objective, target)
    default = timed(lambda: coder.fit_transform(X), repeats=3)[1]
    return time_lgcd(X, atoms, alpha, objective, target), default, ours


def report(folder):
    print_header(
        "signal", "length", "atom length", "alpha_ratio", "lgcd (s)", "default call (s)", "ratio",
        "stopped likewise (s)", "ratio",
    )  # fmt: skip
    ratios = []
    for name, X, atoms in problems(folder):
        for ratio in (0.1, 0.02):
            peer, default, likewise = measure(X, atoms, ratio)
            ratios.append((speedup(peer, default), speedup(peer, likewise)))
            sizes = X.shape[1], atoms.shape[1]
            print_row(name, *sizes, ratio, peer, default, ratios[-1][0], likewise, ratios[-1][1])
    for label, column in zip(
        ("Default call", "Stopped likewise"), np.transpose(ratios), strict=True
    ):
        print_summary(label, column)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data")
    report(parser.parse_args().data)
