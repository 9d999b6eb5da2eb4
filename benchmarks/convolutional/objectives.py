"""The elastic net, the error bound and Huber's loss against SPORCO, and atoms of several sizes.

`net` and `bound` time both sides until their objective is within 1e-3 of the optimum, and for
`bound` the error too is within 1e-3 of its limit. SPORCO gets the faster of its adaptive
rho and the fixed one that does best on a crop. `impulses` poses the problem of SPORCO's
example `implsden_clr.py`, with its settings, on crops of its photograph and another.
"""

import argparse
import json
from functools import partial
from pathlib import Path

import numpy as np
import scipy.ndimage
import skimage.data
import sporco.util
from sporco.admm import cbpdn

from sklearn_csc import ConvDictionaryLearning, ConvolutionalSparseCoder
from sklearn_csc.datasets import make_convolutional_signals

from benchmarks.common import print_header, print_row, speedup, timed
from benchmarks.convolutional.coding_images import our_coder, run_sporco
from benchmarks.convolutional.problems import (
    ACCURACY,
    centre,
    circular_objective,
    photograph,
    sporco_dictionary,
    time_to_target,
)

CASES = [("camera", "8x8x64", 0.05), ("coffee", "8x8x32", 0.02), ("astronaut", "12x12x36", 0.05)]
RESTORATIONS = {
    "defaults": {},
    "five rounds": {"rounds": 5, "sigma": 1.5, "huber_threshold": 0.02, "alpha": 0.054},
}
RHOS = {"net": [5.0, 2.5, 10.0, 1.25, 0.6], "bound": [220.0, 110.0, 55.0, 440.0, 27.0]}


def sporco_solver(kind, image, atoms, weights, rho, **options):
    options.update(RelStopTol=0, FastSolve=True, DataType=np.float32)
    if rho is not None:
        options.update(rho=rho, AutoRho={"Enabled": False})
    dictionary = np.ascontiguousarray(np.moveaxis(atoms, 0, -1))
    return kind(dictionary, image, *weights, kind.Options(options), dimK=0)


def net(image, atoms, alpha):
    """Return our coder, the maker of SPORCO's, the objective and its target."""
    lasso, coder = (
        circular_objective(image, atoms, alpha),
        our_coder(atoms, 2 * alpha, l1_ratio=0.5),
    )

    def objective(codes):
        return lasso(codes) + alpha / 2 * np.sum(codes**2, dtype=float)

    best = objective(dense(coder.set_params(tol=3e-4).fit_transform(image[None]), image))
    peer = partial(sporco_solver, cbpdn.ConvElasticNet, image, atoms, (alpha, alpha))
    return coder.set_params(tol=1e-3), peer, objective, (1 + ACCURACY) * best


def bound(image, atoms, alpha):
    """The same for the error that the lasso leaves, with the worse of two ratios as objective."""
    loss = circular_objective(image, atoms, 0.0)
    best = dense(our_coder(atoms, alpha, tol=2e-4).fit_transform(image[None]), image)
    max_error, least = 2 * loss(best), np.abs(best).sum(dtype=float)

    def objective(codes):
        return max(2 * loss(codes) / max_error, np.abs(codes).sum(dtype=float) / least)

    peer = partial(sporco_solver, cbpdn.ConvMinL1InL2Ball, image, atoms, (max_error**0.5,))
    return our_coder(atoms, None, max_error=max_error), peer, objective, 1 + ACCURACY


def dense(codes, image):
    return codes.toarray().reshape(-1, *image.shape)


def best_rho(pose, image, atoms, alpha):
    (_, peer, *judge), counts = pose(centre(image, 64), atoms, alpha), {}
    for rho in RHOS[pose.__name__]:
        counts[rho] = run_sporco(partial(peer, rho), *judge, min([600, *counts.values()]))[0]
    return min(counts, key=counts.get)


def time_to_bound(coder, image, objective, target):
    """Time the loosest tolerance that reaches the target."""
    for tol in np.geomspace(0.3, 1e-3, 11):
        if objective(dense(coder.set_params(tol=tol).fit_transform(image[None]), image)) <= target:
            return timed(lambda: coder.fit_transform(image[None]), repeats=3)[1]
    return np.inf


def against_sporco(pose, args):
    rhos = json.loads(args.settings.read_text()) if args.settings and args.settings.exists() else {}
    print_header(
        "image",
        "atoms",
        "alpha",
        "rho",
        "SPORCO (s)",
        "ours (s)",
        "ratio",
        "default call (s)",
        "ratio",
    )
    for name, dictionary, alpha in CASES:
        image, atoms, key = (
            photograph(name, 256),
            sporco_dictionary(dictionary),
            f"{pose.__name__} {name}",
        )
        if key not in rhos:
            rhos[key] = best_rho(pose, image, atoms, alpha)
            if args.settings:
                args.settings.write_text(json.dumps(rhos))
        if args.tune_only:
            continue
        coder, peer, objective, target = pose(image, atoms, alpha)
        default = timed(partial(coder.fit_transform, image[None]), repeats=3)[1]
        if pose is bound:
            ours = time_to_bound(coder, image, objective, target)
        else:
            ours = time_to_target(
                coder, image[None], lambda codes, f=objective, x=image: f(dense(codes, x)), target
            )
        n_iter, theirs = run_sporco(partial(peer, rhos[key]), objective, target, 1000)
        adaptive = run_sporco(partial(peer, None), objective, target, min(n_iter, 1000))[1]
        theirs, rho = min((theirs, str(rhos[key])), (adaptive, "adaptive"))
        print_row(
            name,
            dictionary,
            alpha,
            rho,
            theirs,
            ours,
            speedup(theirs, ours),
            default,
            speedup(theirs, default),
        )


def sporco_restoration(noisy, atoms):
    """Three impulse atoms take the noise, and three more, with a gradient penalty, the shading."""
    impulses = np.zeros((8, 8, 3, 3), np.float32)
    impulses[0, 0] = np.eye(3)
    l1_weights = np.float32([0.33] * 3 + [0] * 3 + [1] * atoms.shape[-1])
    options = {"MaxMainIter": 100, "RelStopTol": 5e-3, "AuxVarObj": False}
    options |= {
        "L1Weight": l1_weights.reshape(1, 1, 1, 1, -1),
        "GradWeight": np.float32(l1_weights == 0),
    }
    solver = cbpdn.ConvBPDNGradReg(
        np.concatenate([impulses, impulses, atoms], axis=3),
        np.pad(noisy, [(8, 8), (8, 8), (0, 0)], "symmetric"),
        0.028,
        0.3,
        cbpdn.ConvBPDNGradReg.Options(options),
        dimK=0,
    )
    noise = solver.solve()[..., 0, :3].squeeze()
    return (solver.reconstruct().squeeze() - noise)[8:-8, 8:-8]


def our_restoration(noisy, atoms, rounds=1, sigma=2.0, **options):
    """Each round takes its shading from the one before, as SPORCO fits the two together."""
    estimate = scipy.ndimage.median_filter(noisy, (5, 5, 1))
    coder = ConvolutionalSparseCoder(
        np.moveaxis(atoms, -1, 0), loss="huber", channel_axis=-1, n_jobs=2, **options
    )
    for _ in range(rounds):
        shading = scipy.ndimage.gaussian_filter(estimate, (sigma, sigma, 0))
        detail = (noisy - shading)[None]
        estimate = shading + coder.fit(detail).predict(detail)[0]
    return estimate


def impulses(_):
    atoms, rng = (
        sporco.util.convdicts()["RGB:8x8x3x64"].astype(np.float32),
        np.random.default_rng(0),
    )
    monarch = sporco.util.ExampleImages().image(
        "monarch.png", zoom=0.5, scaled=True, idxexp=np.s_[:, 160:672]
    )
    print_header(
        "image", "our setting", "SPORCO (dB)", "ours (dB)", "SPORCO (s)", "ours (s)", "ratio"
    )
    for name, clean in (
        ("monarch", monarch[64:192, 64:192]),
        ("coffee", skimage.data.coffee()[136:264, 236:364] / 255),
    ):
        draws = rng.random(clean.shape)
        noisy = np.where(draws < 1 / 3, draws < 1 / 6, clean).astype(np.float32)
        theirs, peer_seconds = timed(partial(sporco_restoration, noisy, atoms))
        for setting, options in RESTORATIONS.items():
            ours, seconds = timed(partial(our_restoration, noisy, atoms, **options), repeats=3)
            scores = (float(-10 * np.log10(np.mean((x - clean) ** 2))) for x in (theirs, ours))
            print_row(name, setting, *scores, peer_seconds, seconds, peer_seconds / seconds)


def sizes(_):
    rng = np.random.default_rng(0)
    print_header("atoms", "padded (s)", "own sizes (s)", "ratio")
    for shape, small, large in (((200_000,), (8,), (128,)), ((256, 256), (4, 4), (16, 16))):
        atoms = [rng.normal(size=size) for size in [small] * 28 + [large] * 4]
        atoms, blank = [atom / np.linalg.norm(atom) for atom in atoms], np.zeros((1, *shape))
        padded = ConvolutionalSparseCoder(atoms).fit(blank).components_
        X = make_convolutional_signals(
            1, shape, dictionary=padded, density=0.002, noise_std=0.02, random_state=0
        )[0]
        coders = (
            ConvolutionalSparseCoder(each, sparse_output=True).fit(X) for each in (padded, atoms)
        )
        slow, fast = (timed(partial(coder.transform, X), repeats=5)[1] for coder in coders)
        print_row(f"28 of {small} and 4 of {large}", slow, fast, slow / fast)


def learned_sizes(_):
    print_header("planted lengths", "trials", "above 0.95", "worst correlation", "median")
    for lengths in ((8, 40), (8, 8, 40, 40)):
        worst = []
        for seed in range(100, 120):
            rng, atoms = np.random.default_rng(seed), np.zeros((len(lengths), 40))
            for atom, length in zip(atoms, lengths, strict=True):
                atom[:length] = rng.normal(size=length)
                atom /= np.linalg.norm(atom)
            X = make_convolutional_signals(
                4, 3000, dictionary=atoms, density=0.003, noise_std=0.02, random_state=seed
            )[0]
            learner = ConvDictionaryLearning(atom_shape=[(n,) for n in lengths], random_state=seed)
            found = learner.fit(X).components_
            matches = [[abs(np.correlate(d, e, "full")).max() for e in found] for d in atoms]
            worst.append(np.max(matches, axis=1).min())
        print_row(
            str(lengths),
            len(worst),
            np.greater(worst, 0.95).sum(),
            float(min(worst)),
            float(np.median(worst)),
        )


if __name__ == "__main__":
    parts = {"net": partial(against_sporco, net), "bound": partial(against_sporco, bound)}
    parts |= {"impulses": impulses, "sizes": sizes, "learned-sizes": learned_sizes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--settings", type=Path, help="a JSON file that remembers SPORCO's tuning")
    parser.add_argument("--tune-only", action="store_true")
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments)
