"""Time to reach the objective that a peer's learner ends with, from the same atoms.

Both dictionaries are judged by one coder at a tight tolerance. SPORCO runs 200 iterations at the
best of a grid of settings, chosen on crops; alphacsc's `BatchCDL` runs 200 iterations on ECG, or
until its own stopping rule.
"""

import argparse

import numpy as np

from sklearn_csc import ConvDictionaryLearning, ConvolutionalSparseCoder

from benchmarks.common import print_header, print_row, timed
from benchmarks.convolutional.problems import centre, ecg, photograph

PEER_ITERATIONS = 200
# The coder's rho, the atom update, and its rho or Lipschitz constant over the data's energy.
SPORCO_SETTINGS = [
    *((rho, "cns", 0.003) for rho in (3.0, 5.5, 12.0)),
    *((5.5, "cns", rho) for rho in (0.001, 0.01)),
    *((5.5, "pgm", lipschitz) for lipschitz in (0.05, 0.15)),
]


def judge(X, atoms, **problem):
    coder = ConvolutionalSparseCoder(atoms, tol=1e-3, sparse_output=True, n_jobs=2, **problem)
    return float(coder.fit(X).encode(X).objective.sum())


def sporco_atoms(X, start, alpha, setting, n_iter=PEER_ITERATIONS):
    from sporco.dictlrn.cbpdndl import ConvBPDNDictLearn

    rho, method, value = setting
    coding = {"rho": rho, "AutoRho": {"Enabled": False}}
    update = {"rho" if method == "cns" else "L": value * float(np.sum(X**2))}
    options = {"MaxMainIter": n_iter, "CBPDN": coding, "CCMOD": update}
    options = ConvBPDNDictLearn.Options(options, dmethod=method)
    last = [np.ascontiguousarray(np.moveaxis(array, 0, -1)) for array in (start, X)]
    learner = ConvBPDNDictLearn(*last, alpha, options, dmethod=method)
    return np.moveaxis(learner.solve().squeeze(), -1, 0)


def time_to_match(X, start, target, **problem):
    """Return the fewest iterations on a grid that reach the target, their time and objective."""
    learner = ConvDictionaryLearning(dict_init=start, tol=0, random_state=0, n_jobs=2, **problem)
    for n_iter in np.unique(np.geomspace(4, 500, 26).astype(int)):
        reached = judge(X, learner.set_params(max_iter=n_iter).fit(X).components_, **problem)
        if reached <= target:
            break
    return n_iter, timed(lambda: learner.fit(X), repeats=3)[1], reached


def report(name, X, start, peer, **problem):
    atoms, peer_seconds = timed(peer)
    target = judge(X, atoms, **problem)
    n_iter, seconds, reached = time_to_match(X, start, target, **problem)
    ratio = peer_seconds / seconds if reached <= target else "not reached"
    print_row(name, f"{target:.5g}", peer_seconds, f"{reached:.5g}", n_iter, seconds, ratio)


def images(args):
    names = ("camera", "astronaut", "coffee", "chelsea", "coins")
    X = np.array([photograph(name, 128) for name in names])
    start = np.random.default_rng(0).standard_normal((32, 8, 8)).astype(np.float32)
    start /= np.linalg.norm(start, axis=(1, 2), keepdims=True)
    problem = {"alpha": 0.1, "boundary": "circular"}
    crops, scores = np.array([centre(x, 48) for x in X]), {}
    for index in args.settings if len(args.settings) > 1 else ():
        atoms = sporco_atoms(crops, start, 0.1, SPORCO_SETTINGS[index])
        scores[SPORCO_SETTINGS[index]] = (
            judge(crops, atoms, **problem) if np.isfinite(atoms).all() else np.inf
        )
    setting = min(scores, key=scores.get, default=SPORCO_SETTINGS[args.settings[0]])
    if args.tune_only:
        return print(*scores.items(), sep="\n")
    sporco_atoms(X, start, 0.1, setting, n_iter=1)  # FFTW plans its transforms.
    report(f"SPORCO {setting}", X, start, lambda: sporco_atoms(X, start, 0.1, setting), **problem)


def signals(args):
    from alphacsc import BatchCDL

    X = ecg(args.data)[0][:40_000].reshape(2, 1, -1)
    problem = {
        "boundary": "valid",
        "channel_axis": 1,
        "positive_code": True,
    }  # As alphacsc's codes are.
    first = ConvDictionaryLearning(4, 200, max_iter=1, tol=0, random_state=0, **problem).fit(X)
    start, alpha = first.components_, first.alpha_

    def peer(n_iter=PEER_ITERATIONS):
        options = {
            "rank1": False,
            "lmbd_max": "fixed",
            "n_jobs": 2,
            "verbose": 0,
            "random_state": 0,
        }
        return (
            BatchCDL(4, 200, reg=alpha, n_iter=n_iter, D_init=start.copy(), **options).fit(X).D_hat_
        )

    peer(n_iter=1)  # Numba compiles, and the workers start.
    report("alphacsc", X, start, peer, alpha=alpha, **problem)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["images", "signals"])
    parser.add_argument("--data")
    parser.add_argument("--settings", type=int, nargs="*", default=range(len(SPORCO_SETTINGS)))
    parser.add_argument("--tune-only", action="store_true")
    arguments = parser.parse_args()
    print_header(
        "peer",
        "its objective",
        "its time (s)",
        "our objective",
        "iterations",
        "our time (s)",
        "ratio",
    )
    {"images": images, "signals": signals}[arguments.what](arguments)
