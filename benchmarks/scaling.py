"""How time grows with the data and falls with the cores, and what travels on a cluster."""

import argparse
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import joblib
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_limits

import sklearn_csc as csc
from sklearn_csc import datasets, operators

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


def on(estimator, method, *data):
    """Return a function of ``n_jobs`` that calls one of an estimator's methods."""
    return lambda n_jobs: getattr(estimator.set_params(n_jobs=n_jobs), method)(*data)


def strip(scale, side=256):
    """Return one image that repeats a photograph, so that its work is in step with its size."""
    return np.tile(photograph("camera", side), (scale, 1))[None]


def tiles(scale, side):
    return strip(scale, side).reshape(scale, side, side)


def coding(kind, X, atoms, **options):
    return on(kind(atoms, sparse_output=True, **options), "fit_transform", X)


def learning(X, *args, max_iter=30, **options):
    options |= {"alpha": 0.1, "tol": 0, "random_state": 0, "sparse_output": True}
    return on(csc.ConvDictionaryLearning(*args, max_iter=max_iter, **options), "fit", X)


def features(X):
    return on(csc.ConvolutionalFeatures(random_state=0).fit(X[:10]), "transform", X)


def cosparse(n_samples, measurement, side, **options):
    X = tiles(n_samples, side).reshape(n_samples, -1)
    if measurement is not None:
        X = X @ measurement.T
    shape = (side, side)
    return on(csc.CosparseRecovery(measurement, signal_shape=shape, **options), "fit_transform", X)


def deblurring(X):
    blur = operators.Blur(np.full(3, 1 / 3), X.shape[1])
    return on(csc.CosparseRecovery(blur, alpha=0.1).fit(X), "transform", np.cumsum(X, axis=1))


def block_problem(n_samples):
    matrix = datasets.make_gaussian_measurement(random_state=0)
    return matrix, *datasets.make_block_sparse_signals(
        n_samples, matrix, n_vectors=5, random_state=0
    )


def block_lasso(n_samples):
    matrix, X, _ = block_problem(n_samples)
    return on(csc.BlockLasso(matrix, n_vectors=5, alpha=0.1), "fit_transform", X)


def unfolded(n_samples, method, **options):
    matrix, X, y = block_problem(n_samples)
    network = csc.UnfoldedBISTA(matrix, n_vectors=5, max_iter=20, random_state=0, **options)
    if method == "fit":
        return on(network, "fit", X, y)
    return on(network.fit(X[:64], y[:64]), method, X)


lasso = partial(coding, csc.ConvolutionalSparseCoder)
pursuit = partial(coding, csc.ConvolutionalOMP)
patches = partial(coding, csc.PatchConstrainedCoder)


def matrix_products(count):
    """Return the best case for threads, to show what the machine's second core is worth."""
    square = np.ones((500, 500))

    def run(n_jobs):
        with ThreadPoolExecutor(n_jobs) as threads:
            list(threads.map(lambda _: (square @ square)[0, 0], range(count)))

    return run


JOBS = {
    "Matrix products, for reference": lambda n: matrix_products(20 * n),
    "Coder, one recording, 8 atoms of 32": lambda n: lasso(*recording(1_500_000 * n), alpha=0.1),
    "Coder, one recording, 32 atoms of 64": lambda n: lasso(
        *recording(600_000 * n, n_atoms=32, atom_length=64), alpha=0.1
    ),
    "Coder, one image": lambda n: lasso(strip(2 * n), sporco_dictionary("8x8x32"), alpha=0.05),
    "Coder, l1inf, one image": lambda n: lasso(
        strip(n, 96), sporco_dictionary("8x8x32"), penalty="l1inf", alpha=4.0 * n
    ),
    "Coder, l1inf, many images": lambda n: lasso(
        tiles(n, 96), sporco_dictionary("8x8x32"), penalty="l1inf", alpha=4.0
    ),
    "Learner, one recording": lambda n: learning(recording(100_000 * n)[0], 8, 32),
    "Learner, one image": lambda n: learning(strip(n), 32, (8, 8)),
    "Learner, many series": lambda n: learning(recording(1000, 100 * n)[0], 8, 32),
    "Learner, mini-batches of images": lambda n: learning(
        tiles(8 * n, 128), 32, (8, 8), batch_size=8, max_iter=3
    ),
    "OMP, many series": lambda n: pursuit(*recording(10_000, 100 * n), n_nonzero_coefs=80),
    "OMP, one recording": lambda n: pursuit(*recording(600_000 * n), n_nonzero_coefs=4800 * n),
    "Features, many series": lambda n: features(recording(300, 50 * n)[0]),
    "Features, one recording": lambda n: features(recording(20_000 * n)[0]),
    "Patch coder, many series": lambda n: patches(*recording(4000, 40 * n), patch_error=1.5e-3),
    "Patch coder, theta 0.8, one image": lambda n: patches(
        strip(n, 80), datasets.dct_dictionary((8, 8), 64), patch_error=2e-3, theta=0.8
    ),
    "Cosparse, denoising many images": lambda n: cosparse(4 * n, None, 256, alpha=0.05),
    "Cosparse, denoising one image": lambda n: on(
        csc.CosparseRecovery(alpha=0.05, signal_shape=(1024 * n, 256)),
        "fit_transform",
        strip(4 * n).reshape(1, -1),
    ),
    "Cosparse, deblurring many images": lambda n: cosparse(
        2 * n, operators.Blur(np.full((5, 5), 0.04), (64, 64)), 64, alpha=0.002
    ),
    "Cosparse, deblurring many series": lambda n: deblurring(recording(1000, 10 * n)[0]),
    "BlockLasso": lambda n: block_lasso(200 * n),
    "UnfoldedBISTA, predict": lambda n: unfolded(6000 * n, "predict"),
    "UnfoldedBISTA, predict with learned shrinkage": lambda n: unfolded(
        2500 * n, "predict", shrinkage="learned"
    ),
    "UnfoldedBISTA, fit": lambda n: unfolded(128 * n, "fit", batch_size=64 * n),
}
"""Functions that prepare a job on ``n`` units of data. Ten units take a second or more."""


def growth(args):
    """One core means BLAS on one thread too."""
    print_header("job", "time (s)", "ten times the data", "ratio", "on two cores", "speed-up")
    warnings.simplefilter("ignore", ConvergenceWarning)
    for name, prepare in JOBS.items():
        if not any(text in name for text in args.only):
            continue
        small, large = prepare(1), prepare(10)
        calls = [partial(small, 1), partial(large, 1), partial(large, 2)]
        with threadpool_limits(1):
            small(2)
            # Rounds are interleaved, and the least time kept, because a shared host's speed drifts.
            times = np.min([[timed(call)[1] for call in calls] for _ in range(args.repeats)], 0)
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
    tasks = {"growth": growth, "searches": searches, "cluster": cluster}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=tasks)
    parser.add_argument("--only", nargs="*", default=[""], help="jobs whose names hold such a text")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    tasks[arguments.what](arguments)
