"""The phase diagrams of Nam et al. (2013), Figure 6, drawn to output/cosparse_phase.png.

Signals have 200 entries. A recovery counts if its relative error is below 1e-6.
"""

import argparse
from itertools import product

import matplotlib.pyplot as plt
import numpy as np

from sklearn_csc import CosparseRecovery
from sklearn_csc.datasets import make_cosparse_signals, make_tight_frame

from benchmarks.common import output_path, print_header, print_row

LENGTH = 200
REDUNDANCIES = (1.0, 1.2, 2.0)
SOLVERS = ("l1", "gap", "reweighted")


def recovery_rates(analysis, undersampling, dimension_ratio, n_trials, rng):
    n_measurements = round(undersampling * LENGTH)
    cosparsity = LENGTH - max(1, round(dimension_ratio * n_measurements))
    signals, _ = make_cosparse_signals(n_trials, analysis, cosparsity, random_state=rng)
    measurement = rng.normal(size=(n_measurements, LENGTH))
    estimators = (
        CosparseRecovery(measurement, analysis, solver=s, debias=s == "l1") for s in SOLVERS
    )
    errors = [
        estimator.fit_transform(signals @ measurement.T) - signals for estimator in estimators
    ]
    return np.mean(np.linalg.norm(errors, axis=2) < 1e-6, axis=1)


def main(n_cells, n_trials):
    rng, centres = np.random.default_rng(0), (np.arange(n_cells) + 0.5) / n_cells
    figure, axes = plt.subplots(
        3, 3, figsize=(7, 7), sharex=True, sharey=True, layout="constrained"
    )
    print_header("rows / length", *SOLVERS, "cells with gap ahead of l1", "behind")
    for redundancy, column in zip(REDUNDANCIES, axes.T, strict=True):
        analysis = make_tight_frame(round(redundancy * LENGTH), LENGTH, random_state=rng)
        cells = product(centres, centres)
        rates = np.array([recovery_rates(analysis, x, y, n_trials, rng) for y, x in cells]).T
        lead = rates[1] - rates[0]
        print_row(redundancy, *rates.mean(axis=1), (lead > 0).sum(), (lead < 0).sum())
        for ax, solver, rate in zip(column, SOLVERS, rates, strict=True):
            grid = rate.reshape(n_cells, n_cells)
            ax.imshow(grid, cmap="gray", vmin=0, vmax=1, origin="lower", extent=(0, 1, 0, 1))
            ax.set_title(f"{solver}, {len(analysis)} rows")
    figure.supxlabel("measurements / length (white: always recovered)")
    figure.supylabel("subspace dimension / measurements")
    figure.savefig(output_path("cosparse_phase.png"), dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=6, help="cells along each axis")
    parser.add_argument("--trials", type=int, default=10, help="signals in each cell")
    arguments = parser.parse_args()
    main(arguments.cells, arguments.trials)
