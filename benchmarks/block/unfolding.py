"""Unfolded block ISTA in the setting of Hauffen, Jung and Mücke: 32 x 128, 15 vectors, 6 layers.

    python -m benchmarks.block.unfolding {variants,few-pairs,noise,pairs,large,speed} [--seed N]

Errors are in dB on 2,000 held-out signals, in single precision. "NMSE" is the authors' measure, the
mean of each signal's relative squared error. "Pooled" divides all squared error by all energy,
which weighs the harder signals more. Training times are CPU seconds.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import MultiTaskLasso
from threadpoolctl import threadpool_limits

from sklearn_csc import BlockLasso, UnfoldedBISTA, datasets

from benchmarks.common import print_header, print_row, timed

N_VECTORS = 15
MATRICES = {
    "Gaussian": datasets.make_gaussian_measurement,
    "circulant": datasets.make_circulant_measurement,
}
# From the result files of the authors' repository, janhauffen/Block-ALISTA on GitHub.
AUTHORS = {
    "analytic": {"Gaussian": -7.5, "circulant": -7.6},
    "coupled_untied": {"Gaussian": -7.9, "circulant": -7.9},
    "coupled": {"Gaussian": -11.1, "circulant": -11.2},
    "tied": {"Gaussian": -12.4, "circulant": -11.7},
    "amp": {"Gaussian": -12.7, "circulant": -12.9},
    "untied": {"Gaussian": -13.2, "circulant": -12.7},
}


class Problem:
    def __init__(self, name, seed, snr=None):
        self.name, self.seed, self.snr = name, seed, snr
        self.operator = MATRICES[name](random_state=seed)
        self.measurements, self.signals = self.draw(2000, seed + 1000)

    def draw(self, n_samples, seed):
        pairs = datasets.make_block_sparse_signals(
            n_samples, self.operator, n_vectors=N_VECTORS, snr=self.snr, random_state=seed
        )
        return [part.astype(np.float32) for part in pairs]

    def train(self, n_pairs, supervised=True, **options):
        network = UnfoldedBISTA(self.operator, n_vectors=N_VECTORS, random_state=0, **options)
        data = self.draw(n_pairs, self.seed + 2000)[: 1 + supervised]
        start = time.process_time()
        return network.fit(*data), time.process_time() - start

    def relative_errors(self, estimate):
        signals = self.signals[: len(estimate)]
        energies = np.sum(signals**2, axis=(1, 2))
        return np.sum((estimate - signals) ** 2, axis=(1, 2)) / energies, energies

    def errors(self, estimate):
        relative, energies = self.relative_errors(estimate)
        means = relative.mean(), np.average(relative, weights=energies)
        return [float(10 * np.log10(mean)) for mean in means]

    def evaluate(self, network, debias=False):
        return self.errors(network.set_params(debias=debias).predict(self.measurements))


def variants(options):
    """Every network of the paper beside the authors' figure, over several matrices."""
    columns = "authors", "mean NMSE", "deviation", "worst", "pooled", "training (s)"
    print_header("matrix", "variant", *columns)
    for name in options.matrices:
        problems = [Problem(name, options.seed + index) for index in range(options.n_matrices)]
        for variant in options.variants:
            runs = []
            for problem in problems:
                network, seconds = problem.train(2500, variant=variant, training=options.training)
                runs.append((*problem.evaluate(network), seconds))
            errors, pooled, seconds = np.transpose(runs)
            figures = errors.mean(), errors.std(ddof=1), errors.max(), pooled.mean(), seconds.mean()
            print_row(name, variant, AUTHORS[variant][name], *(f"{each:.1f}" for each in figures))


def few_pairs(options):
    """The analytic variant from 64 samples, and the signals that debiasing recovers exactly."""
    print_header("matrix", "shrinkage", "signals", "NMSE", "pooled", "exact (%)", "training (s)")
    for name in options.matrices:
        problem = Problem(name, options.seed)
        for shrinkage, supervised in (("soft", True), ("learned", True), ("learned", False)):
            network, seconds = problem.train(64, supervised, shrinkage=shrinkage)
            errors = problem.evaluate(network)
            debiased = network.set_params(debias=True).predict(problem.measurements)
            exact = f"{100 * np.mean(problem.relative_errors(debiased)[0] < 1e-10):.1f}"
            source = "given" if supervised else "simulated"
            print_row(name, shrinkage, source, *errors, exact, seconds)


def noise(options):
    """NMSE at 20 dB SNR from 64 pairs, beside the best lasso and least squares on the support."""
    print_header("matrix", "method", "NMSE", "with debias")
    for name in options.matrices:
        problem = Problem(name, options.seed, snr=20)
        for variant, shrinkage in (("analytic", "soft"), ("amp", "soft"), ("analytic", "learned")):
            network, _ = problem.train(64, variant=variant, shrinkage=shrinkage)
            errors = (problem.evaluate(network, debias)[0] for debias in (False, True))
            print_row(name, f"{variant}, {shrinkage}", *errors)
        some = problem.measurements[:200]
        lassos = (
            BlockLasso(problem.operator, alpha=alpha, n_vectors=N_VECTORS, tol=1e-3).fit(some)
            for alpha in (0.02, 0.05, 0.1, 0.2, 0.4)
        )
        best = min(problem.errors(lasso.predict(some))[0] for lasso in lassos)
        print_row(name, "BlockLasso, best alpha (200 signals)", best, "")
        matrix, oracle = problem.operator @ np.eye(128), np.zeros_like(problem.signals)
        for index, is_active in enumerate(problem.signals.any(axis=2)):
            oracle[index, is_active] = (
                np.linalg.pinv(matrix[:, is_active]) @ problem.measurements[index]
            )
        print_row(name, "least squares on the true support", problem.errors(oracle)[0], "")


def pairs(options):
    """NMSE against the number of training pairs, for the Gaussian matrix."""
    counts, problem = (4, 16, 64, 256, 1024), Problem("Gaussian", options.seed)
    print_header("training pairs", *counts)
    for variant, shrinkage in (("analytic", "soft"), ("analytic", "learned"), ("untied", "soft")):
        networks = (problem.train(n, variant=variant, shrinkage=shrinkage)[0] for n in counts)
        print_row(f"{variant}, {shrinkage}", *(problem.evaluate(each)[0] for each in networks))


def large(options):
    """Training at the defaults for a 500 x 2000 matrix with 16 vectors, in double precision."""
    matrix = datasets.make_gaussian_measurement(500, 2000, random_state=options.seed)
    X, y = datasets.make_block_sparse_signals(130, matrix, n_vectors=16, random_state=1)
    print_header("signals", "training (s)", "pooled")
    for source, pairs in (("given", (X[30:], y[30:])), ("simulated", (X[30:],))):
        network = UnfoldedBISTA(matrix, n_vectors=16, random_state=0)
        seconds = timed(partial(network.fit, *pairs))[1]
        error = np.sum((network.predict(X[:30]) - y[:30]) ** 2) / np.sum(y[:30] ** 2)
        print_row(source, seconds, float(10 * np.log10(error)))


def run_peer(matrix, measurements, alpha, n_epochs):
    """Run a fixed number of epochs, with scikit-learn's input checks as cheap as it allows."""
    peer = MultiTaskLasso(alpha / len(matrix), fit_intercept=False, copy_X=False, max_iter=n_epochs)
    with config_context(assume_finite=True, skip_parameter_validation=True):
        return np.stack([peer.fit(matrix, sample).coef_.T for sample in measurements])


def cheapest_peer(problem, matrix, measurements, target):
    """Return the fewest epochs, with their best alpha, that reach the target NMSE; at most 200."""
    alpha = 1.6
    for n_epochs in np.unique(np.geomspace(2, 200, 26).astype(int)).tolist():
        # The best alpha falls slowly as the epochs grow, so its neighbours are enough to try.
        errors = {
            nearby: problem.errors(run_peer(matrix, measurements, nearby, n_epochs))[0]
            for nearby in alpha * 1.3 ** np.arange(-2, 2)
        }
        alpha = min(errors, key=errors.get)
        if errors[alpha] <= target:
            break
    return alpha, n_epochs


def speed(options):
    """``predict`` against MultiTaskLasso, stopped as soon as it is as accurate, on one thread."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    columns = "NMSE", "predict (us)", "peer's NMSE", "alpha", "epochs", "peer (us)", "ratio"
    print_header("matrix", "shrinkage", *columns)
    for name in options.matrices:
        problem = Problem(name, options.seed)
        matrix = np.asfortranarray(problem.operator @ np.eye(128), dtype=np.float32)
        for shrinkage in ("soft", "learned"):
            network, _ = problem.train(64, shrinkage=shrinkage)
            few, data = problem.measurements[:40], problem.measurements[:200]
            target = problem.errors(network.predict(few))[0]
            alpha, n_epochs = cheapest_peer(problem, matrix, few, target)
            ours, our_time = timed(partial(network.predict, data), 7)
            peers, peer_time = timed(partial(run_peer, matrix, data, alpha, n_epochs))
            micros = [round(1e6 * seconds / len(data)) for seconds in (our_time, peer_time)]
            errors = [problem.errors(estimate)[0] for estimate in (ours, peers)]
            peer = errors[1], alpha, n_epochs, micros[1]
            print_row(name, shrinkage, errors[0], micros[0], *peer, peer_time / our_time)


if __name__ == "__main__":
    tables = {
        run.__name__.replace("_", "-"): run
        for run in (variants, few_pairs, noise, pairs, large, speed)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--seed", type=int, default=0, help="draws the matrices and the signals")
    parser.add_argument("--matrices", nargs="+", choices=MATRICES, default=list(MATRICES))
    parser.add_argument("--n-matrices", type=int, default=4, help="of each kind, for variants")
    parser.add_argument("--variants", nargs="+", choices=AUTHORS, default=list(AUTHORS))
    parser.add_argument("--training", choices=["joint", "layerwise"], default="joint")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        tables[arguments.table](arguments)
