"""Coding photographs and speech, against SPORCO.

Both solve the same circular problem in single precision on two cores. SPORCO is stopped once it is
within 1e-3 of the optimal objective. Its clock stops while that is checked, and it computes no
statistics. We are timed twice: for the default call, which goes on to a certificate, and stopped
as SPORCO is.

Each case lists SPORCO's best setting among ADMM with fixed and adaptive rho and its FISTA. `--tune`
repeats that search, by the iterations that they need on a crop.
"""

import argparse
import time
from functools import partial

import numpy as np
import scipy.fft
from sporco.admm.cbpdn import ConvBPDN
from sporco.pgm import cbpdn as pgm

from sklearn_csc import ConvolutionalSparseCoder

from benchmarks.common import print_header, print_row, print_summary, speedup, timed
from benchmarks.convolutional.problems import (
    ACCURACY,
    centre,
    circular_objective,
    gammatones,
    photograph,
    speech,
    sporco_dictionary,
    time_to_target,
)

CASES = [
    ("camera", 256, "8x8x64", 0.05, "rho 50 alpha"),
    ("camera", 256, "12x12x36", 0.05, "rho 50 alpha"),
    ("coffee", 256, "8x8x32", 0.01, "rho 100 alpha"),
    ("chelsea", 256, "12x12x72", 0.01, "auto rho"),
    ("astronaut", 256, "8x8x96", 0.01, "auto rho"),
    ("camera", 512, "8x8x32", 0.01, "rho 50 alpha"),
    ("astronaut", 512, "12x12x36", 0.05, "rho 50 alpha"),
    ("astronaut", 512, "8x8x64", 0.05, "rho 50 alpha"),
    ("brick", 512, "12x12x36", 0.01, "auto rho"),
]
SMALL_ALPHAS = [
    ("camera", 256, "8x8x32", 0.002, "rho 100 alpha"),
    ("camera", 256, "8x8x32", 0.0005, "rho 200 alpha"),
]
SPEECH = [(32, 512, "rho 100 alpha"), (64, 2048, "rho 200 alpha")]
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
        lipschitz = np.max(np.sum(np.abs(scipy.fft.rfftn(atoms, image.shape)) ** 2, axis=0))
        return pgm.ConvBPDN(
            dictionary,
            image,
            alpha,
            pgm.ConvBPDN.Options({**options, "L": lipschitz}),
            0,
            image.ndim,
        )
    if setting != "auto rho":
        options.update(rho=float(setting.split()[1]) * alpha, AutoRho={"Enabled": False})
    return ConvBPDN(dictionary, image, alpha, ConvBPDN.Options(options), 0, image.ndim)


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
    crop, counts = centre(image, 96) if image.ndim == 2 else image[: 4 * 2048], {}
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
    """Return SPORCO's time, that of our default call, and ours when stopped as SPORCO is."""
    objective, target = target_of(image, atoms, alpha)
    coder, X = our_coder(atoms, alpha), image[None]

    def judge(codes):
        return objective(codes.toarray().reshape(-1, *image.shape))

    codes, default = timed(lambda: coder.fit_transform(X), repeats=3)
    default = default if judge(codes) <= target else np.inf
    likewise = time_to_target(coder, X, judge, target)
    peer = partial(sporco_solver, image, atoms, alpha, setting)
    return run_sporco(peer, objective, target, 1500)[1], default, likewise


def problems(part, folder):
    """Yield the names of the data and the atoms, both arrays, alpha and SPORCO's setting."""
    if part == "speech":
        signal, rate = speech(folder)
        for n_atoms, length, setting in SPEECH:
            x, atoms = np.float32(signal), np.float32(gammatones(n_atoms, length, rate))
            alpha = our_coder(atoms, None, alpha_ratio=0.01).fit(x[None]).alpha_
            yield "speech", f"{n_atoms} of {length}", x, atoms, alpha, setting
        return
    for name, side, atoms, alpha, setting in CASES if part == "images" else SMALL_ALPHAS:
        yield (
            f"{name} {side}",
            atoms,
            photograph(name, side),
            sporco_dictionary(atoms),
            alpha,
            setting,
        )


def tune(part, folder):
    for name, dictionary, *problem, _ in problems(part, folder):
        counts = iterations_on_crop(*problem)
        print(name, dictionary, problem[2], best_setting(*problem, counts), counts, flush=True)


def report(part, folder, cases=None):
    print_header(
        "data", "atoms", "alpha", "SPORCO's setting", "SPORCO (s)", "default call (s)", "ratio",
        "stopped likewise (s)", "ratio",
    )  # fmt: skip
    ratios = []
    for index, (name, dictionary, *problem) in enumerate(problems(part, folder)):
        if cases is None or index in cases:
            peer, default, likewise = measure(*problem)
            ratios.append((speedup(peer, default), speedup(peer, likewise)))
            print_row(
                name,
                dictionary,
                *problem[2:],
                peer,
                default,
                ratios[-1][0],
                likewise,
                ratios[-1][1],
            )
    for label, column in zip(
        ("Default call", "Stopped likewise"), np.transpose(ratios), strict=True
    ):
        print_summary(label, column)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", default="images", choices=["images", "small", "speech"])
    parser.add_argument("--data")
    parser.add_argument("--cases", type=int, nargs="*")
    parser.add_argument("--tune", action="store_true")
    args = parser.parse_args()
    if args.tune:
        tune(args.part, args.data)
    else:
        report(args.part, args.data, args.cases)
