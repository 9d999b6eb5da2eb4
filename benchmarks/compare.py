"""Time this tree against an earlier commit, on the coding and learning benchmarks' problems.

    python -m benchmarks.compare REVISION [--data FOLDER] [--only TEXT ...]

Each side runs in a process of its own. They take turns, so that a change in the machine's load
strikes both, and the best of several times counts. The objectives show whether the answers agree.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.base import clone

import sklearn_csc as csc
from sklearn_csc.datasets import dct_dictionary, make_convolutional_signals

from benchmarks.common import geometric_mean, print_header, print_row, timed
from benchmarks.convolutional.coding_images import CASES, SMALL_ALPHAS
from benchmarks.convolutional.problems import ecg, gammatones, photograph, speech, sporco_dictionary

ROOT = Path(__file__).parent.parent


def coding(coder, X):
    coder.set_params(sparse_output=True, n_jobs=2).fit(X)
    return lambda: coder.encode(X).objective.sum()


def image_coding(name, side, dictionary, kind=csc.ConvolutionalSparseCoder, **options):
    coder = kind(sporco_dictionary(dictionary), boundary="circular", **options)
    return coding(coder, photograph(name, side)[None])


def warmed(coder, X, **cheap):
    """Compile on a cheap call, so that one round of a long job is enough."""
    with warnings.catch_warnings(action="ignore"):
        clone(coder).set_params(**cheap).fit_transform(X)
    return coding(coder, X)


def speech_pursuit(folder, n_atoms, length, count):
    signal, rate = speech(folder)
    coder = csc.ConvolutionalOMP(gammatones(n_atoms, length, rate), n_nonzero_coefs=count)
    return warmed(coder, signal[None], n_nonzero_coefs=1)


def planted_pursuit(length, count):
    X, atoms, _ = make_convolutional_signals(
        1, length, n_components=2, atom_shape=64, density=count / length / 2, random_state=0
    )
    return warmed(csc.ConvolutionalOMP(atoms, n_nonzero_coefs=count), X, n_nonzero_coefs=1)


def l1inf_coding(name, side, dictionary, ratio):
    atoms = sporco_dictionary(dictionary)
    coder = csc.ConvolutionalSparseCoder(atoms, penalty="l1inf", alpha_ratio=ratio)
    return warmed(coder, photograph(name, side)[None], transform_max_iter=1)


def patch_coding(name, side, width, error):
    """Cosines span the patch, so that every bound is feasible."""
    atoms = dct_dictionary((width, width), width**2)
    coder = csc.PatchConstrainedCoder(atoms, patch_error=error, theta=0.8)
    return warmed(coder, photograph(name, side)[None], transform_max_iter=1)


def planted_coding(n_samples, length, atom_length):
    X, atoms, _ = make_convolutional_signals(
        n_samples, length, n_components=8, atom_shape=atom_length, density=0.1 / atom_length,
        noise_std=0.01, boundary="valid", random_state=0,
    )  # fmt: skip
    return coding(csc.ConvolutionalSparseCoder(atoms, alpha_ratio=0.02, boundary="valid"), X)


def streaming():
    """One call of `transform` at the defaults, on one short series."""
    X, atoms, _ = make_convolutional_signals(1, 200, noise_std=0.02, random_state=0)
    coder = csc.ConvolutionalSparseCoder(atoms).fit(X)
    objective = coder.encode(X).objective.sum()
    return lambda: (coder.transform(X), objective)[1]


def learning(X, *args, **options):
    learner = csc.ConvDictionaryLearning(*args, tol=0, random_state=0, n_jobs=2, **options)
    return lambda: learner.fit(X).objective_history_[-1]


def jobs(folder):
    """Return, by name, functions that prepare a job."""
    names = ("camera", "astronaut", "coffee", "chelsea", "coins")
    table = {
        f"code {name} {side}, {atoms}, {alpha}": partial(
            image_coding, name, side, atoms, alpha=alpha
        )
        for name, side, atoms, alpha, _ in CASES + SMALL_ALPHAS
    }
    table["stream one short series"] = streaming
    for size in [(2, 20_000, 64), (2, 20_000, 256), (2, 100_000, 128)]:
        table["code planted {} x {}, atoms of {}".format(*size)] = partial(planted_coding, *size)
    for size in [(5000, 250), (10**6, 10**4)]:
        table["OMP on planted {}, {} non-zeros".format(*size)] = partial(planted_pursuit, *size)
    crop = partial(image_coding, "camera", 64, "8x8x32")
    table["code by ADMM"] = partial(crop, alpha=0.05, solver="admm")
    table["code with l1inf"] = partial(crop, penalty="l1inf", alpha_ratio=0.3)
    table["code with patch bounds"] = partial(crop, csc.PatchConstrainedCoder, patch_error=1e-3)
    for case in [("camera", 256, "8x8x32", 0.3), ("coins", 128, "12x12x72", 0.2)]:
        table["mixed l1inf, {} {}, {}, {}".format(*case)] = partial(l1inf_coding, *case)
    for case in [("coins", 128, 8, 2e-3), ("camera", 96, 11, 1e-3)]:
        table["mixed theta, {} {}, DCT {}, {}".format(*case)] = partial(patch_coding, *case)
    table["learn photographs"] = lambda: learning(
        np.array([photograph(name, 128) for name in names]), 32, 8, alpha=0.1, max_iter=40
    )
    if folder is not None:
        for case in [(32, 512, 1000), (32, 512, 2000), (64, 2048, 1000)]:
            name = "OMP on speech, {} gammatones of {}, {} non-zeros".format(*case)
            table[name] = partial(speech_pursuit, folder, *case)
        table["learn ECG"] = lambda: learning(
            ecg(folder)[0][:40_000].reshape(2, -1), 4, 200, max_iter=40
        )
    return table


def serve(folder):
    """Answer each name on standard input with the job's objective and best time."""
    table, prepared = jobs(folder), {}
    for name in map(str.strip, sys.stdin):
        if name not in prepared:
            prepared = {name: table[name]()}
        objective, best = timed(prepared[name])
        for _ in range(min(int(0.3 / best), 100)):
            best = min(best, timed(prepared[name])[1])
        print(json.dumps([float(objective), best]), flush=True)


def start(tree, folder):
    """The working directory comes first on the path, so its package is the one imported."""
    command = [sys.executable, "-m", __spec__.name, "--serve"]
    command += ["--data", str(Path(folder).resolve())] if folder else []
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=tree, env={**os.environ, "PYTHONPATH": str(ROOT)}, **pipes)


def ask(process, name):
    print(name, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def compare(revision, folder, only, rounds):
    archive = subprocess.check_output(["git", "archive", revision, "sklearn_csc"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as earlier:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(earlier, filter="data")
        with start(earlier, folder) as before, start(ROOT, folder) as after:
            print_header("job", f"{revision} (s)", "now (s)", "speed-up", "objective, now / then")
            ratios = []
            for name in (name for name in jobs(folder) if any(text in name for text in only)):
                answers = [[ask(side, name) for side in (before, after)] for _ in range(rounds)]
                (old, then), (new, now) = np.min(answers, axis=0).tolist()
                ratios.append(then / now)
                print_row(name, then, now, ratios[-1], f"{new / old:.6f}")
    print(f"\nGeometric mean {geometric_mean(ratios):.2f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?", default="HEAD")
    parser.add_argument("--data")
    parser.add_argument("--only", nargs="*", default=[""], help="jobs whose names hold such a text")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.serve:
        serve(args.data)
    else:
        compare(args.revision, args.data, args.only, args.rounds)
