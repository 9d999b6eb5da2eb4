"""How time grows with the data and falls with the cores, and what travels on a cluster."""

import argparse
import warnings

import joblib
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

import sklearn_csc as csc
from sklearn_csc import datasets

from benchmarks.common import print_header, print_row, timed
from benchmarks.convolutional.problems import photograph, sporco_dictionary


def recording(length, n_samples=1, n_atoms=8, atom_length=32):
    options = {
        "n_components": n_atoms,
        "atom_shape": atom_length,
        "density": 0.008 / n_atoms,
        "noise_std": 0.02,
    }
    X, atoms, _ = datasets.make_convolutional_signals(
        n_samples, length, sparse_output=True, random_state=0, **options
    )
    return X.astype(np.float32), atoms


def block_problem(n_samples):
    matrix = datasets.make_gaussian_measurement(random_state=0)
    return matrix, *datasets.make_block_sparse_signals(
        n_samples, matrix, n_vectors=5, random_state=0
    )


def jobs(scale, n_jobs):
    """Yield a name and a call for every estimator, on ``scale`` units of data."""
    X, atoms = recording(100_000 * scale)
    shared = {"sparse_output": True, "n_jobs": n_jobs}
    coder = csc.ConvolutionalSparseCoder(atoms, alpha=0.1, **shared)
    yield "ConvolutionalSparseCoder, one recording, 8 atoms of 32", lambda: coder.fit_transform(X)
    long, many_atoms = recording(300_000 * scale, n_atoms=32, atom_length=64)
    larger = csc.ConvolutionalSparseCoder(many_atoms, alpha=0.1, **shared)
    yield (
        "ConvolutionalSparseCoder, one recording, 32 atoms of 64",
        lambda: larger.fit_transform(long),
    )
    strip = np.tile(photograph("camera", 256), (scale, 1))[None]
    image_coder = csc.ConvolutionalSparseCoder(sporco_dictionary("8x8x32"), alpha=0.05, **shared)
    yield (
        "ConvolutionalSparseCoder, one image, 32 atoms of 8x8",
        lambda: image_coder.fit_transform(strip),
    )
    learner = csc.ConvDictionaryLearning(dict_init=atoms, alpha=0.1, max_iter=10, tol=0, **shared)
    yield "ConvDictionaryLearning, one recording", lambda: learner.fit(X)
    image_learner = csc.ConvDictionaryLearning(
        32, (8, 8), alpha=0.1, max_iter=10, tol=0, random_state=0, **shared
    )
    yield "ConvDictionaryLearning, one image", lambda: image_learner.fit(strip)
    series = X.reshape(-1, 10_000)
    greedy = csc.ConvolutionalOMP(atoms, n_nonzero_coefs=80, **shared)
    yield "ConvolutionalOMP, many series", lambda: greedy.fit_transform(series)
    patches = csc.PatchConstrainedCoder(atoms, patch_error=1.5e-3, **shared)
    yield (
        "PatchConstrainedCoder, many series",
        lambda: patches.fit_transform(series[: 2 * scale, :4000]),
    )
    images = np.tile(strip[:, :256], (2 * scale, 1, 1)).reshape(2 * scale, -1)
    cosparse = csc.CosparseRecovery(alpha=0.05, signal_shape=(256, 256), n_jobs=n_jobs)
    yield "CosparseRecovery, many images", lambda: cosparse.fit_transform(images)
    matrix, measurements, signals = block_problem(1000 * scale)
    lasso = csc.BlockLasso(matrix, n_vectors=5, n_jobs=n_jobs)
    yield "BlockLasso", lambda: lasso.fit_transform(measurements[: 100 * scale])
    network = csc.UnfoldedBISTA(matrix, n_vectors=5, max_iter=20, random_state=0, n_jobs=n_jobs)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        network.fit(measurements[:64], signals[:64])
    yield "UnfoldedBISTA, predict", lambda: network.predict(measurements)


def growth(args):
    print_header("estimator", "time (s)", "ten times the data", "ratio", "on two cores", "speed-up")
    for (name, small), (_, large), (_, shared) in zip(
        jobs(1, 1), jobs(10, 1), jobs(10, 2), strict=True
    ):
        if args.only and args.only not in name:
            continue
        small()
        # Rounds are interleaved, and the least time kept, because a shared host's speed drifts.
        times = np.min(
            [[timed(call)[1] for call in (small, large, shared)] for _ in range(args.repeats)],
            axis=0,
        )
        print_row(name, times[0], times[1], times[1] / times[0], times[2], times[1] / times[2])


def searches(args):
    X, atoms = recording(50_000, n_samples=8)
    print_header("search's n_jobs", "coder's n_jobs", "time (s)")
    for outer, inner in [(1, None), (2, None), (2, -1)]:
        grid = {"alpha_ratio": np.geomspace(0.02, 0.3, 8)}
        search = GridSearchCV(
            csc.ConvolutionalSparseCoder(atoms, n_jobs=inner), grid, cv=4, n_jobs=outer, refit=False
        )
        search.fit(X)
        print_row(outer, inner, timed(lambda search=search: search.fit(X), repeats=3)[1])


def correlation(args):
    from threadpoolctl import threadpool_limits

    X = photograph("camera", 512)[None]
    square = np.random.default_rng(0).random((2000, 2000), np.float32)
    print_header(
        "atoms", "fit, which is one pass (1e9 multiply-adds/s)", "matrix product", "fraction"
    )
    for name in ("8x8x32", "8x8x96", "12x12x72"):
        coder = csc.ConvolutionalSparseCoder(sporco_dictionary(name), boundary="circular").fit(X)
        with threadpool_limits(1):
            pairs = [
                (timed(lambda c=coder: c.fit(X))[1], timed(lambda: square @ square)[1])
                for _ in range(5)
            ]
        rates = (
            np.array([X.size * coder.components_.size, len(square) ** 3])
            / np.min(pairs, axis=0)
            / 1e9
        )
        print_row(name, *rates, rates[0] / rates[1])


def cluster(args):
    import psutil
    from distributed import Client, LocalCluster

    def loopback_bytes(X, n_iter):
        before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
        with joblib.parallel_config(backend="dask"):
            learner = csc.ConvDictionaryLearning(
                32, (8, 8), alpha=0.1, max_iter=n_iter, tol=0, random_state=0
            )
            seconds = timed(lambda: learner.fit(X))[1]
        return np.array([psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before, seconds])

    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    print_header(
        "images", "data (MB)", "sent once (MB)", "sent in each pass (MB)", "time of a pass (s)"
    )
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as local, Client(local):
        for copies in (1, 2):
            X = np.array(
                [np.tile(photograph(name, 512), (copies, 1)) for name in ("camera", "astronaut")]
                * 2
            )
            loopback_bytes(X, 1)
            short, long = loopback_bytes(X, 2), loopback_bytes(X, 8)
            each = (long - short) / 6
            print_row(
                f"4 of {X.shape[1]}x512",
                X.nbytes / 1e6,
                (short - 2 * each)[0] / 1e6,
                each[0] / 1e6,
                each[1],
            )


if __name__ == "__main__":
    tasks = {"growth": growth, "searches": searches, "correlation": correlation, "cluster": cluster}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=tasks)
    parser.add_argument("--only", help="part of an estimator's name")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    tasks[arguments.what](arguments)
