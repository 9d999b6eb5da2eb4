"""Time to learn atoms whose objective is close to the best known, from the same start.

One coder judges both sides' atoms, after the same numbers of iterations, while their clocks stand
still. The best known objective is that of our learner after 200 passes. SPORCO has the best of a
grid of settings, chosen on crops by `--tune`; alphacsc's `BatchCDL` has its default solvers.
"""

import argparse
import contextlib
import time
from functools import partial
from itertools import pairwise

import numpy as np

from sklearn_csc import ConvDictionaryLearning, ConvolutionalSparseCoder

from benchmarks.common import print_header, print_row, speedup, timed
from benchmarks.convolutional.problems import centre, ecg, photograph

MARGINS = {"images": 0.02, "signals": 0.003}  # One step from patches of an ECG is within 0.02.
ITERATIONS = np.unique(np.geomspace(1, 400, 30).astype(int)).tolist()
PHOTOGRAPHS = [
    (("camera", "astronaut", "coffee", "chelsea", "coins"), 128, 32, 8, 0.1),
    (("camera", "astronaut", "coffee"), 96, 16, 12, 0.05),
]
ECG_ATOMS = [(4, 200), (8, 64)]
# The coder's rho, the atom update, and its rho or Lipschitz constant over the data's energy.
SPORCO_SETTINGS = [
    *((rho, "cns", 0.003) for rho in (3.0, 5.5, 12.0)),
    *((5.5, "cns", rho) for rho in (0.001, 0.01)),
    *((5.5, "pgm", lipschitz) for lipschitz in (0.05, 0.15)),
]


def judge(X, atoms, **problem):
    coder = ConvolutionalSparseCoder(atoms, tol=1e-3, sparse_output=True, n_jobs=2, **problem)
    return float(coder.fit(X).encode(X).objective.sum())


def sporco_learner(X, start, alpha, setting):
    from sporco.dictlrn.cbpdndl import ConvBPDNDictLearn

    rho, method, value = setting
    coding = {"rho": rho, "AutoRho": {"Enabled": False}}
    update = {"rho" if method == "cns" else "L": value * float(np.sum(X**2))}
    options = ConvBPDNDictLearn.Options({"CBPDN": coding, "CCMOD": update}, dmethod=method)
    last = [np.ascontiguousarray(np.moveaxis(array, 0, -1)) for array in (start, X)]
    learner = ConvBPDNDictLearn(*last, alpha, options, dmethod=method)

    def go_on(n_iter):
        learner.opt["MaxMainIter"] = n_iter
        return np.moveaxis(learner.solve().squeeze(), -1, 0)

    return go_on


def time_sporco(X, start, alpha, setting, is_reached):
    sporco_learner(X, start, alpha, setting)(1)  # FFTW plans its transforms.
    go_on, seconds = timed(partial(sporco_learner, X, start, alpha, setting))
    for done, n_iter in pairwise([0, *ITERATIONS]):
        atoms, more = timed(partial(go_on, n_iter - done))
        seconds += more
        if np.isfinite(atoms).all() and is_reached(atoms):
            return n_iter, seconds
    return np.inf, np.inf


def time_alphacsc(X, start, alpha, most_seconds, is_reached):
    from alphacsc import BatchCDL

    options = {"rank1": False, "lmbd_max": "fixed", "n_jobs": 2, "verbose": 0, "random_state": 0}
    # alphacsc divides the data by its deviation, and leaves `reg` as it is.
    make = partial(BatchCDL, *start.shape[::2], reg=alpha / X.std(), **options)
    make(n_iter=1, D_init=start.copy()).fit(X[..., :2000])  # Numba compiles, and workers start.
    learner, n_iter, paused = make(n_iter=ITERATIONS[-1], D_init=start.copy()), -1, 0.0
    result = np.inf, np.inf

    def check(encoder, _):
        nonlocal n_iter, paused, result
        n_iter, seconds = n_iter + 1, time.perf_counter() - began - paused
        if n_iter in ITERATIONS and is_reached(encoder.D_hat):
            result = n_iter, seconds
        if result[0] < np.inf or seconds > most_seconds:
            raise StopIteration
        paused = time.perf_counter() - began - seconds

    learner.callback, began = check, time.perf_counter()
    with contextlib.suppress(StopIteration):
        learner.fit(X)
    return result


def report(name, X, start, peer, margin, **problem):
    learner = ConvDictionaryLearning(dict_init=start, tol=0, random_state=0, n_jobs=2, **problem)

    def learn(n_iter):
        return learner.set_params(max_iter=n_iter).fit(X).components_

    target = (1 + margin) * judge(X, learn(200), **problem)

    def is_reached(atoms):
        return judge(X, atoms, **problem) <= target

    n_iter = next(n for n in ITERATIONS if is_reached(learn(n)))
    ours, (their_iterations, theirs) = timed(partial(learn, n_iter), 3)[1], peer(is_reached)
    print_row(name, f"{target:.5g}", their_iterations, theirs, n_iter, ours, speedup(theirs, ours))


def images(args):
    for names, side, n_atoms, length, alpha in PHOTOGRAPHS:
        X = np.array([photograph(name, side) for name in names])
        start = np.float32(np.random.default_rng(0).standard_normal((n_atoms, length, length)))
        start /= np.linalg.norm(start, axis=(1, 2), keepdims=True)
        problem, setting = {"alpha": alpha, "boundary": "circular"}, SPORCO_SETTINGS[0]
        if args.tune:
            setting = best_setting(np.array([centre(x, 48) for x in X]), start, problem)
        name = f"{len(X)} photographs of {side}, {n_atoms} atoms of {length}; SPORCO {setting}"
        report(
            name,
            X,
            start,
            partial(time_sporco, X, start, alpha, setting),
            MARGINS["images"],
            **problem,
        )


def best_setting(crops, start, problem):
    def score(setting):
        atoms = sporco_learner(crops, start, problem["alpha"], setting)(100)
        return judge(crops, atoms, **problem) if np.isfinite(atoms).all() else np.inf

    return min(SPORCO_SETTINGS, key=score)


def signals(args):
    X = ecg(args.data)[0][:40_000].reshape(2, 1, -1)
    problem = {"boundary": "valid", "channel_axis": 1, "positive_code": True}  # As alphacsc's.
    for sizes in ECG_ATOMS:
        first = ConvDictionaryLearning(*sizes, max_iter=1, tol=0, random_state=0, **problem).fit(X)
        start, alpha = first.components_, first.alpha_
        peer = partial(time_alphacsc, X, start, alpha, args.seconds)
        report(
            "ECG, {} atoms of {}; alphacsc".format(*sizes),
            X,
            start,
            peer,
            MARGINS["signals"],
            alpha=alpha,
            **problem,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["images", "signals"])
    parser.add_argument("--data")
    parser.add_argument("--tune", action="store_true")
    parser.add_argument("--seconds", type=float, default=30, help="alphacsc's time limit")
    arguments = parser.parse_args()
    print_header(
        "problem", "target", "its iterations", "its time (s)", "our passes", "our time (s)", "ratio"
    )
    {"images": images, "signals": signals}[arguments.what](arguments)
