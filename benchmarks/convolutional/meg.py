"""Learning rank-1 atoms from simulated MEG: the time beside two peers, and how often it fails.

`speed` times a default fit against the release in `--release FOLDER`, a clone of it, and against
alphacsc. All run on one thread, and one coder judges their atoms. `misses` counts the fits that
lose a planted atom, here or in that release.
"""

import argparse
import contextlib
import os
import pickle
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import scipy.signal
from threadpoolctl import threadpool_limits

from sklearn_csc import ConvDictionaryLearning, ConvolutionalSparseCoder
from sklearn_csc.datasets import make_convolutional_signals

from benchmarks.common import data_path, print_header, print_row, timed

N_TRIALS, N_TIMES, N_ATOMS, ATOM_LENGTH = 20, 900, 8, 150


def waveforms(length):
    """Return a mu rhythm, a slow evoked wave, a spike with its wave, and a beta burst."""
    t, fade = np.linspace(0, 1, length), scipy.signal.windows.hann(length)

    def bump(centre, width):
        return np.exp(-0.5 * ((t - centre) / width) ** 2)

    waves = np.array(
        [
            fade * (np.cos(2 * np.pi * 10 * t) + 0.4 * np.cos(2 * np.pi * 20 * t)),
            bump(0.35, 0.06) - 0.6 * bump(0.6, 0.1),
            bump(0.4, 0.012) - 0.35 * bump(0.55, 0.06),
            fade**2 * np.sin(2 * np.pi * 21 * t),
        ]
    )
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)


def simulate(folder, seed, snr=0.3, n_events=3):
    """Return trials and their four planted atoms. ``snr`` is a ratio of powers."""
    sensors, rng = np.load(data_path(folder, "meg_sensors.npz")), np.random.default_rng(seed)
    patterns = sensors["patterns"] / np.linalg.norm(sensors["patterns"], axis=1, keepdims=True)
    atoms = patterns[:, :, None] * waveforms(ATOM_LENGTH)[:, None]
    X = np.zeros((N_TRIALS, patterns.shape[1], N_TIMES))
    for trial in X:
        for atom in atoms:
            for start in rng.integers(N_TIMES - ATOM_LENGTH + 1, size=n_events):
                trial[:, start : start + ATOM_LENGTH] += rng.uniform(1, 2) * atom
    variances, axes = np.linalg.eigh(sensors["noise_covariance"])
    noise = (axes * np.sqrt(np.maximum(variances, 0))) @ rng.standard_normal(X.shape)
    return X + noise * X.std() / (noise.std() * snr**0.5), atoms


def worst_match(planted, learned):
    """Return the correlation, up to shift and sign, of the planted atom that is found worst."""
    spectra = [np.fft.rfft(atoms, 2 * planted.shape[-1]) for atoms in (planted, learned)]
    overlaps = np.fft.irfft(np.einsum("acf,bcf->abf", spectra[0], spectra[1].conj()))
    return float(np.abs(overlaps).max(axis=(1, 2)).min())


def judge(X, atoms, **problem):
    coder = ConvolutionalSparseCoder(atoms, tol=1e-5, sparse_output=True, channel_axis=1, **problem)
    return float(coder.fit(X).encode(X).objective.sum())


def learner(n_atoms=N_ATOMS, length=ATOM_LENGTH, random_state=0, **arguments):
    return ConvDictionaryLearning(
        n_atoms, length, rank1=True, channel_axis=1, random_state=random_state, **arguments
    )


def default_fit(folder):
    """Return the atoms, alpha and seconds of a fit, once the kernels are compiled."""
    X = simulate(folder, 0)[0]
    learner(max_iter=20, tol=0).fit(X[:1, :9])
    model, seconds = timed(lambda: learner().fit(X))
    return model.components_, model.alpha_, seconds


def in_release(release, function, *arguments):
    """Call a function of this module in a process that imports another tree's package."""
    script = (
        f"import pickle, sys; sys.path.insert(0, {str(Path(release).resolve())!r}); "
        "import sklearn_csc; del sys.path[0]; from benchmarks.convolutional import meg; "
        f"pickle.dump(meg.{function.__name__}(*{arguments!r}), sys.stdout.buffer)"
    )
    return pickle.loads(subprocess.check_output([sys.executable, "-c", script]))


def time_to_reach(X, target, problem, **arguments):
    """Return the fewest passes on a grid that reach an objective, their seconds and objective."""
    for n_iter in (2, 3, 4, 6, 8, 11, 15, 20, 30, 40, 60, 100):
        model = learner(max_iter=n_iter, tol=0, **problem, **arguments)
        if (reached := judge(X, model.fit(X).components_, **problem)) <= target:
            break
    return n_iter, timed(lambda: model.fit(X), repeats=3)[1], reached


def report(name, X, target, seconds, problem, **arguments):
    n_iter, ours, reached = time_to_reach(X, target, problem, **arguments)
    ratio = seconds / ours if reached <= target else "not reached"
    print_row(name, f"{target:.2f}", seconds, f"{reached:.2f}", n_iter, ours, ratio)


def against_release(X, args):
    atoms, alpha, seconds = in_release(args.release, default_fit, args.data)
    target = judge(X, atoms, alpha=alpha)
    report("the release", X, target, seconds, {"alpha": alpha})
    atoms, _, ours = default_fit(args.data)
    reached = f"{judge(X, atoms, alpha=alpha):.2f}"
    print_row("both at their defaults", f"{target:.2f}", seconds, reached, "", ours, seconds / ours)


def against_alphacsc(X, args):
    """From one start. A target is its objective when it first has a share of all its progress."""
    from alphacsc import learn_d_z_multi

    problem = {"boundary": "valid", "positive_code": True}  # As alphacsc's codes are.
    first = learner(max_iter=1, tol=0, **problem).fit(X)
    factors, problem["alpha"] = np.c_[first.channel_patterns_, first.waveforms_], first.alpha_
    path = []

    def record(encoder, _):
        path.append((time.perf_counter(), encoder.D_hat.copy()))
        if path[-1][0] - start > args.seconds:
            raise TimeoutError

    options = {
        "reg": first.alpha_ / X.std(),  # It divides X by this, and leaves reg as it is.
        "solver_z": "lgcd",
        "solver_z_kwargs": {"tol": 1e-2, "max_iter": 10_000},
        "verbose": 0,
        "random_state": 0,
    }
    learn_d_z_multi(
        X[:1, :9], N_ATOMS, ATOM_LENGTH, n_iter=1, **options | {"reg": 1.0}
    )  # Numba compiles.
    start = time.perf_counter()
    with contextlib.suppress(TimeoutError):
        learn_d_z_multi(X, N_ATOMS, ATOM_LENGTH, D_init=factors, callback=record, **options)
    values = [
        judge(X, uv[:, : X.shape[1], None] * uv[:, None, X.shape[1] :], **problem) for _, uv in path
    ]
    before = judge(X, first.components_, **problem)
    for share in (0.9, 0.99):
        step = np.argmax(np.array(values) <= before - share * (before - min(values)))
        name = f"alphacsc, {share:.0%} of its progress in {path[-1][0] - start:.0f} s"
        report(name, X, values[step], path[step][0] - start, problem, dict_init=first.components_)


def speed(args):
    print_header("peer", "its objective", "its time (s)", "ours", "passes", "our time (s)", "ratio")
    X = simulate(args.data, 0)[0]
    with threadpool_limits(1):
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        (against_release if args.release else against_alphacsc)(X, args)


def count_misses(batch_size):
    """Learn five random rank-1 atoms on twelve channels, with none to spare, for 24 seeds."""
    count = 0
    for seed in range(100, 124):
        rng = np.random.default_rng(seed)
        atoms = rng.standard_normal((5, 12, 1)) * rng.standard_normal((5, 1, 32))
        atoms /= np.linalg.norm(atoms, axis=(1, 2), keepdims=True)
        X, _, _ = make_convolutional_signals(
            10,
            (12, 600),
            dictionary=atoms,
            channel_axis=1,
            density=0.003,
            noise_std=0.03,
            random_state=seed,
        )
        learned = learner(5, 32, seed, batch_size=batch_size).fit(X).components_
        count += worst_match(atoms, learned) < 0.9
    return count


def misses(args):
    print_header("batch_size", "fits of 24 that miss an atom", "in the release")
    for batch_size in (None, 3):
        before = in_release(args.release, count_misses, batch_size) if args.release else ""
        print_row(batch_size, count_misses(batch_size), before)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["speed", "misses"])
    parser.add_argument("--data")
    parser.add_argument("--release", help="without it, `speed` runs alphacsc")
    parser.add_argument("--seconds", type=float, default=40, help="when to stop alphacsc")
    arguments = parser.parse_args()
    {"speed": speed, "misses": misses}[arguments.what](arguments)
