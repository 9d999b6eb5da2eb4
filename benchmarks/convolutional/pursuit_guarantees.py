"""Figures 3 to 6 of Papyan, Sulam and Elad (2017): recovery against stripe sparsity.

Two designed atoms of length 64 make circular signals of length 640. Exits with an error if any
trial violates a bound that the report gave for it.
"""

import argparse
import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sklearn_csc import ConvolutionalOMP, ConvolutionalSparseCoder
from sklearn_csc.guarantees import (
    low_coherence_dictionary,
    mutual_coherence,
    recovery_report,
    welch_bound,
)

from benchmarks.common import output_path, print_header, print_row

LENGTH, NOISE_NORM = 640, 0.1
ATOMS = low_coherence_dictionary(2, 64, random_state=0)
COHERENCE = mutual_coherence(ATOMS)
HALF, THIRD = (1 + 1 / COHERENCE) / 2, (1 + 1 / COHERENCE) / 3
MODEL = ConvolutionalOMP(ATOMS, boundary="circular").fit(np.zeros((1, LENGTH)))


def plant(rng, values):
    code = np.zeros((1, 2 * LENGTH))
    code[0, rng.choice(code.size, len(values), replace=False)] = values
    return code, MODEL.inverse_transform(code)


def draw_count(rng, most):
    """Half of the trials are uniform, and half crowd towards the sparse end, where bounds apply."""
    return rng.integers(1, most + 1) if rng.random() < 0.5 else int(most ** rng.random())


def pursue(X, report):
    greedy = ConvolutionalOMP(ATOMS, n_nonzero_coefs=report.n_nonzero_coefs, boundary="circular")
    convex = ConvolutionalSparseCoder(
        ATOMS,
        alpha=report.alpha,
        boundary="circular",
        tol=1e-5 if report.alpha else 1e-3,
        transform_max_iter=30,
    )
    return greedy.fit_transform(X), convex.fit_transform(X)


def noiseless_trial(rng):
    code, X = plant(rng, rng.standard_normal(draw_count(rng, 300)))
    report = recovery_report(ATOMS, code, boundary="circular")
    omp, bp = (
        np.linalg.norm(found - code) < 1e-6 * np.linalg.norm(code) for found in pursue(X, report)
    )
    return {
        "sparsity": report.stripe_sparsity,
        "OMP": omp,
        "BP": bp,
        **verdicts(report, {8: omp, 9: bp, 12: omp, 13: bp}),
    }


def noisy_trial(rng):
    code, X = plant(rng, 10 ** rng.uniform(-0.5, 2.5) * rng.uniform(-1, 1, draw_count(rng, 500)))
    noise = rng.standard_normal(LENGTH)
    noise *= NOISE_NORM / np.linalg.norm(noise)
    report = recovery_report(ATOMS, code, noise, boundary="circular")
    omp, bp = pursue(X + noise, report)
    omp_found, bp_found = (np.array_equal(found != 0, code != 0) for found in (omp, bp))
    omp_error, bp_error = np.linalg.norm(omp - code), np.abs(bp - code).max()
    kept = {
        17: omp_found and omp_error <= report.omp_error_bound,
        19: not bp[code == 0].any() and bp_error < report.basis_pursuit_error_bound,
    }
    return {
        "sparsity": report.stripe_sparsity,
        "ratio": report.local_noise_level / np.abs(code[code != 0]).min(),
        "OMP": omp_found,
        "BP": bp_found,
        "OMP error": omp_error,
        "BP error": bp_error / report.local_noise_level,
        **verdicts(report, kept),
    }


def verdicts(report, kept):
    """For each theorem: 1 if its promise was kept, -1 if it was broken, 0 if it made none."""
    return {n: report.theorems[n].holds * (1 if met else -1) for n, met in kept.items()}


def run(trial, n_trials):
    rng = np.random.default_rng(0)
    rows = [trial(rng) for _ in range(n_trials)]
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def draw_success(ax, trials):
    groups = np.where(trials["sparsity"] <= 8, trials["sparsity"], trials["sparsity"] // 5 * 5 + 2)
    levels = [level for level in np.unique(groups) if np.sum(groups == level) >= 5]
    for name, style in (("OMP", "o-"), ("BP", "s--")):
        ax.plot(
            levels,
            [trials[name][groups == level].mean() for level in levels],
            style,
            label=name,
            ms=4,
        )
    ax.axvline(HALF, color="k", label="Theorems 8 and 9")
    ax.set(title="Figure 3: no noise", ylabel="probability of exact recovery", ylim=(-0.03, 1.03))


def draw_omp_error(ax, trials):
    sparsity = np.linspace(1, 0.98 / COHERENCE + 1, 100)
    covered = trials[17] != 0
    ax.plot(
        trials["sparsity"][~covered],
        trials["OMP error"][~covered],
        ".",
        ms=3,
        color="0.6",
        label="not covered",
    )
    ax.plot(trials["sparsity"][covered], trials["OMP error"][covered], ".", ms=3, label="covered")
    ax.plot(sparsity, NOISE_NORM / np.sqrt(1 - COHERENCE * (sparsity - 1)), "k", label="Theorem 17")
    ax.axvline(HALF, color="r", ls="--")
    ax.set(title="Figure 4: OMP with noise", ylabel="l2 error of the code", yscale="log")


def draw_supports(ax, trials, name):
    for found, style, label in (
        (trials[name], "g.", "support found"),
        (~trials[name], "rx", "missed"),
    ):
        ax.plot(trials["sparsity"][found], trials["ratio"][found], style, ms=3, label=label)
    if name == "OMP":
        sparsity = np.linspace(1, HALF - 1e-3, 300)
        ax.plot(sparsity, COHERENCE * (HALF - sparsity), "b", label="Theorem 17")
    else:
        ax.plot([1, THIRD, THIRD], [2 / 15, 2 / 15, trials["ratio"].min()], "b", label="Theorem 19")
    ax.set(
        title=f"Figure 5: {name} with noise", ylabel="local noise / least coefficient", yscale="log"
    )


def draw_bp_error(ax, trials):
    ax.plot(trials["sparsity"], trials["BP error"], ".", ms=3)
    ax.plot([1, THIRD], [7.5, 7.5], "k", label="Theorem 19")
    ax.axvline(THIRD, color="r", ls="--")
    ax.set(title="Figure 6: BP with noise", ylabel="largest error / local noise", yscale="log")


def draw(clean, noisy):
    figure, axes = plt.subplot_mosaic("aabbcc;dddeee", figsize=(12, 7), layout="constrained")
    draw_success(axes["a"], clean)
    draw_omp_error(axes["b"], noisy)
    draw_bp_error(axes["c"], noisy)
    draw_supports(axes["d"], noisy, "OMP")
    draw_supports(axes["e"], noisy, "BP")
    for ax in axes.values():
        ax.set_xlabel("most non-zeros in a stripe")
        ax.legend()
    figure.savefig(output_path("pursuit_guarantees.png"), dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=600, help="with noise, and as many without")
    n_trials = parser.parse_args().trials
    # Far beyond the bounds a solve may run out of rounds, and is then judged as it stands.
    warnings.simplefilter("ignore", ConvergenceWarning)
    print(f"Mutual coherence {COHERENCE:.4f}; Welch bound {welch_bound(2, 64):.4f}\n")
    clean, noisy = run(noiseless_trial, n_trials), run(noisy_trial, n_trials)
    draw(clean, noisy)
    outcomes = {n: v for n, v in (clean | noisy).items() if isinstance(n, int)}
    print_header("theorem", "trials covered", "violations")
    for number, outcome in outcomes.items():
        print_row(number, np.count_nonzero(outcome), np.sum(outcome < 0))
    print()
    for name in ("OMP", "BP"):
        first = clean["sparsity"][~clean[name]].min(initial=2 * LENGTH)
        print(f"Without noise, {name} recovered every code below a stripe sparsity of {first}.")
    if any((outcome < 0).any() for outcome in outcomes.values()):
        sys.exit("A bound was violated.")


if __name__ == "__main__":
    main()
