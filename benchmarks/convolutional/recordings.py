"""Heartbeats found without labels, and atoms learned among artefacts.

Beats are scored against the MIT-BIH database's own annotations, within 150 ms.
"""

import argparse
import itertools
import time
import warnings

import numpy as np
import scipy.signal
import sleepecg
from sklearn.decomposition import MiniBatchDictionaryLearning
from sklearn.exceptions import ConvergenceWarning

from sklearn_csc import ConvDictionaryLearning, ConvolutionalSparseCoder
from sklearn_csc.datasets import make_convolutional_signals
from sklearn_csc.preprocessing import HighPassFilter

from benchmarks.common import data_path, print_header, print_row

RECORDS = (100, 106, 119, 208)
KINDS = ("spikes", "steps", "bursts", "trials")


def read_lead(args, record):
    lead = record["signal"][args.lead]
    return lead + np.random.default_rng(0).normal(0, args.noise, len(lead))


def fit_ecg(args, number, n_atoms, **arguments):
    """Return the record, its filtered lead, and a learner of atoms of 0.6 s."""
    record = np.load(data_path(args.data, f"mitbih_{number}.npz"))
    X = HighPassFilter(0.03 * record["fs"]).fit_transform([read_lead(args, record)])
    learner = ConvDictionaryLearning(n_atoms, int(0.6 * record["fs"]), random_state=0, **arguments)
    return record, X, learner.fit(X)


def nearest_events(found, record):
    """Return each annotated beat's nearest event, and whether that is near enough."""
    nearest = np.abs(record["beats"][:, None] - found).argmin(axis=1)
    return nearest, np.abs(found[nearest] - record["beats"]) <= 0.15 * record["fs"]


def f1_score(found, record):
    nearest, is_near = nearest_events(found, record)
    return f"{2 * len(set(nearest[is_near])) / (len(found) + len(nearest)):.4f}"


def beats(args):
    print_header("record", *(f"F1, n_components={n}" for n in range(1, 5)), "sleepecg")
    for number in RECORDS:
        scores = []
        for n_atoms in range(1, 5):
            record, X, learner = fit_ecg(args, number, n_atoms)
            scores.append(f1_score(learner.find_events(X).position, record))
        found = sleepecg.detect_heartbeats(read_lead(args, record), float(record["fs"]))
        print_row(number, *scores, f1_score(found, record))


def patches(args):
    """The demo's comparison on five minutes of each record, with three settings of the peer."""
    print_header("record", "learner", "atoms", "CPU seconds", "non-zeros", "variance explained")
    for number in RECORDS:
        record = np.load(data_path(args.data, f"mitbih_{number}.npz"))
        rate = int(record["fs"])
        lead = np.float32([read_lead(args, record)[: 300 * rate]])
        train, test = HighPassFilter(0.03 * rate).fit_transform(lead).reshape(2, 1, -1)
        length = int(0.4 * rate)
        ours = ConvDictionaryLearning(3, length, random_state=0)
        ours.fit(train).transform(test)  # Loads the kernels.
        contestants = [(ours, train, test)]
        for n_atoms, step in [(48, 20), (144, 20), (432, 10)]:
            peer = MiniBatchDictionaryLearning(
                n_atoms,
                alpha=ours.alpha_,
                max_iter=1,
                batch_size=64,
                fit_algorithm="cd",
                transform_algorithm="lasso_cd",
                random_state=0,
            )
            windows = np.lib.stride_tricks.sliding_window_view(train[0], length)[::step]
            contestants.append((peer, windows, test.reshape(-1, length)))
        for model, seen, unseen in contestants:
            start = time.process_time()
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                codes = model.fit(seen).transform(unseen)
            seconds = time.process_time() - start
            share = 1 - np.sum((unseen - model.inverse_transform(codes)) ** 2) / np.sum(unseen**2)
            name, n_atoms = type(model).__name__, len(model.components_)
            print_row(number, name, n_atoms, seconds, np.count_nonzero(codes), f"{share:.1%}")


def ventricular(args):
    print_header("record", "V beats", "marked as outliers", "on one atom", "its other beats")
    for number in RECORDS[1:]:
        record, X, learner = fit_ecg(args, number, 3, contamination="auto")
        events, is_v = learner.find_events(X), record["labels"] == "V"
        atoms = events.atom[nearest_events(events.position, record)[0]]
        on_it = atoms == np.bincount(atoms[is_v]).argmax()
        marked = learner.find_outliers(X)[0, record["beats"][is_v]].sum()
        print_row(number, is_v.sum(), marked, on_it[is_v].sum(), on_it[~is_v].sum())


def spoil(X, kind, size, width, count, rng):
    """Add artefacts of one kind to a copy of X, and return it with the place of each."""
    X, places = X.copy(), []
    width = {"spikes": 1, "trials": X.shape[1]}.get(kind, width)
    for _ in range(2 if kind == "trials" else count):
        start = rng.integers(X.shape[1] - width + 1)
        places.append((rng.integers(len(X)), slice(start, start + width)))
        noisy = kind in ("bursts", "trials")
        X[places[-1]] += size * (rng.standard_normal(width) if noisy else rng.choice([-1, 1]))
    return X, places


def planted(args):
    """Sizes are multiples of the peak of a typical planted event; zero is clean data."""
    print_header("artefacts", "size", "worst match, plain", "worst match, auto")
    for kind, size in [("spikes", 0), *itertools.product(KINDS, (3, 10, 50))]:
        worst = {0: 1.0, "auto": 1.0}
        for seed, contamination in itertools.product(range(100, 105), worst):
            X, atoms, _ = make_convolutional_signals(20, 1000, noise_std=0.02, random_state=seed)
            peak = 1.5 * np.abs(atoms).max(axis=1).mean()
            X, _ = spoil(X, kind, size * peak, 50, 10, np.random.default_rng(seed))
            learner = ConvDictionaryLearning(4, 16, contamination=contamination, random_state=seed)
            with warnings.catch_warnings(action="ignore"):
                learned = learner.fit(X).components_
            for atom in atoms:
                match = max(abs(scipy.signal.correlate(atom, each)).max() for each in learned)
                worst[contamination] = min(worst[contamination], match)
        print_row(kind if size else "none", size, *(f"{value:.3f}" for value in worst.values()))


def rat(args):
    """Six glitches of 175 ms, in standard deviations of the recording."""
    clean = np.load(data_path(args.data, "rat_lfp.npz"))["signal"][None].astype(np.float32)
    learner = ConvDictionaryLearning(3, 200, tol=3e-4, random_state=0)
    alpha = learner.fit(clean).alpha_

    def objective():
        coder = ConvolutionalSparseCoder(learner.components_, alpha=alpha, sparse_output=True)
        return coder.fit(clean).encode(clean).objective[0]

    reference = objective()
    print_header("glitches", "size", "excess objective", "glitches marked", "rest marked")
    for kind, size in [("spikes", 10), *itertools.product(KINDS[1:3], (3, 50))]:
        X, places = spoil(clean, kind, size * clean.std(), 175, 6, np.random.default_rng(0))
        marked = learner.set_params(contamination="auto").fit(X).find_outliers(X)
        shares = np.mean([marked[place].mean() for place in places]), marked[clean == X].mean()
        print_row(kind, size, *(f"{value:.1%}" for value in (objective() / reference - 1, *shares)))


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (beats, patches, ventricular, planted, rat)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=tasks, nargs="+")
    parser.add_argument("--data")
    parser.add_argument("--lead", type=int, default=0)
    parser.add_argument("--noise", type=float, default=0, help="added white noise, in mV")
    arguments = parser.parse_args()
    for name in arguments.what:
        tasks[name](arguments)
