"""Time to within 1e-3 of the optimal objective on photographs, against SPORCO.

Both solve the same circular problem in single precision on two cores. SPORCO's setting is chosen
for each case from ADMM with fixed and adaptive rho and its FISTA, by the iterations that they need
on a crop. Its clock stops while the objective is checked, and it computes no statistics.
"""

import argparse
import json
import time
from functools import partial
from pathlib import Path

import numpy as np
from sporco.admm.cbpdn import ConvBPDN
from sporco.pgm import cbpdn as pgm

from sklearn_csc import ConvolutionalSparseCoder

from benchmarks.common import geometric_mean, print_header, print_row, timed
from benchmarks.convolutional.problems import (
    ACCURACY,
    centre,
    circular_objective,
    photograph,
    sporco_dictionary,
    time_to_target,
)

CASES = [
    ("camera", 256, "8x8x64", 0.05),
    ("camera", 256, "12x12x36", 0.05),
    ("coffee", 256, "8x8x32", 0.01),
    ("chelsea", 256, "12x12x72", 0.01),
    ("astronaut", 256, "8x8x96", 0.01),
    ("camera", 512, "8x8x32", 0.01),
    ("astronaut", 512, "12x12x36", 0.05),
    ("astronaut", 512, "8x8x64", 0.05),
    ("brick", 512, "12x12x36", 0.01),
]
SETTINGS = ["auto rho", *(f"rho {factor} alpha" for factor in (100, 50, 200, 25, 400)), "fista"]


def our_coder(atoms, alpha, **options):
    return ConvolutionalSparseCoder(
        atoms, alpha=alpha, boundary="circular", sparse_output=True, n_jobs=2, **options
    )


def target_of(image, atoms, alpha):
    """Return the judge of codes, and the objective to reach."""
    objective = circular_objective(image, atoms, alpha)
    best = our_coder(atoms, alpha, tol=3e-4).fit_transform(image[None])
    return objective, (1 + ACCURACY) * objective(best.toarray().reshape(-1, *image.shape))


def sporco_solver(image, atoms, alpha, setting, **options):
    options.update(RelStopTol=0, FastSolve=True, DataType=np.float32)
    dictionary = np.ascontiguousarray(np.moveaxis(atoms, 0, -1))
    if setting == "fista":
        lipschitz = np.max(np.sum(np.abs(np.fft.rfft2(atoms, image.shape)) ** 2, axis=0))
        return pgm.ConvBPDN(
            dictionary, image, alpha, pgm.ConvBPDN.Options({**options, "L": lipschitz}), dimK=0
        )
    if setting != "auto rho":
        options.update(rho=float(setting.split()[1]) * alpha, AutoRho={"Enabled": False})
    return ConvBPDN(dictionary, image, alpha, ConvBPDN.Options(options), dimK=0)


def run_sporco(make_solver, objective, target, max_iter):
    """Return the iterations and seconds to the target, or infinities."""
    make_solver(MaxMainIter=1).solve()  # FFTW plans its transforms.
    solver, seconds = timed(lambda: make_solver(MaxMainIter=1))
    n_iter, excess = 0, np.inf
    while n_iter < max_iter:
        solver.opt["MaxMainIter"] = 1 if excess < 0.15 * ACCURACY else 2 if excess < ACCURACY else 4
        start = time.perf_counter()
        codes = solver.solve()
        seconds += time.perf_counter() - start
        n_iter += solver.opt["MaxMainIter"]
        excess = objective(np.moveaxis(codes.squeeze(), -1, 0)) / target - 1
        if excess <= 0:
            return n_iter, seconds
    return np.inf, np.inf


def iterations_on_crop(image, atoms, alpha):
    crop, counts = centre(image, 96), {}
    judge = target_of(crop, atoms, alpha)
    for setting in SETTINGS:
        limit = 1.5 * min([400, *counts.values()])
        counts[setting] = run_sporco(
            partial(sporco_solver, crop, atoms, alpha, setting), *judge, limit
        )[0]
    return counts


def best_setting(image, atoms, alpha, counts):
    """Weigh the iterations by their cost on the whole image, which is higher with adaptive rho."""

    def cost(setting):
        solver = sporco_solver(image, atoms, alpha, setting, MaxMainIter=2)
        solver.solve()
        return counts[setting] * timed(solver.solve)[1]

    fixed = min(SETTINGS[1:], key=counts.get)
    return min(SETTINGS[0], fixed, key=cost)


def measure(image, atoms, alpha, setting):
    objective, target = target_of(image, atoms, alpha)
    coder, X = our_coder(atoms, alpha), image[None]
    ours = time_to_target(
        coder, X, lambda codes: objective(codes.toarray().reshape(-1, *image.shape)), target
    )
    certified = timed(lambda: coder.fit_transform(X), repeats=3)[1]
    return (
        run_sporco(partial(sporco_solver, image, atoms, alpha, setting), objective, target, 1000)[
            1
        ],
        ours,
        certified,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, nargs="*", default=range(len(CASES)))
    parser.add_argument("--settings", type=Path, help="a JSON file that remembers SPORCO's tuning")
    parser.add_argument("--tune-only", action="store_true")
    args = parser.parse_args()
    settings = (
        json.loads(args.settings.read_text()) if args.settings and args.settings.exists() else {}
    )
    print_header(
        "image",
        "atoms",
        "alpha",
        "SPORCO's setting",
        "SPORCO (s)",
        "ours (s)",
        "ratio",
        "certified (s)",
    )
    ratios = []
    for name, side, dictionary, alpha in (CASES[index] for index in args.cases):
        image, atoms = photograph(name, side), sporco_dictionary(dictionary)
        key = f"{name} {side} {dictionary} {alpha}"
        if key not in settings:
            settings[key] = iterations_on_crop(image, atoms, alpha)
            if args.settings:
                args.settings.write_text(json.dumps(settings))
        if not args.tune_only:
            setting = best_setting(image, atoms, alpha, settings[key])
            peer, ours, certified = measure(image, atoms, alpha, setting)
            ratios.append(peer / ours)
            print_row(
                f"{name} {side}", dictionary, alpha, setting, peer, ours, ratios[-1], certified
            )
    if ratios:
        print(f"\nGeometric mean {geometric_mean(ratios):.0f}, worst case {min(ratios):.0f}.")


if __name__ == "__main__":
    main()
