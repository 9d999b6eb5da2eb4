"""What the learner finds at its defaults: planted atoms, and a good alpha."""

import argparse

import numpy as np
import scipy.ndimage
import scipy.signal
import skimage.data
from sklearn.model_selection import GridSearchCV

from sklearn_csc import ConvDictionaryLearning
from sklearn_csc.datasets import make_convolutional_signals
from sklearn_csc.preprocessing import HighPassFilter

from benchmarks.common import print_header, print_row

# Samples, their shape, atoms, their length, density, noise, and the smoothing of the atoms.
PLANTED = [
    (10, 1000, 4, 16, 0.01, 0.05, 0),
    (10, 3000, 12, 24, 0.003, 0.1, 0),
    (1, 10_000, 3, 64, 0.002, 0.02, 0),
    (10, 1000, 5, 32, 0.004, 0.02, 2),
    (6, (40, 40), 8, 5, 0.004, 0.02, 0),
]


def planted_matches(case, seed):
    n_samples, shape, n_atoms, length, density, noise, smoothing = case
    atoms = np.random.default_rng(seed).standard_normal((n_atoms, *[length] * np.size(shape)))
    atoms = np.array([scipy.ndimage.gaussian_filter(atom, smoothing) for atom in atoms])
    atoms = np.array([atom / np.linalg.norm(atom) for atom in atoms])
    X = make_convolutional_signals(
        n_samples, shape, dictionary=atoms, density=density, noise_std=noise, random_state=seed
    )[0]
    learned = ConvDictionaryLearning(n_atoms, length, random_state=seed).fit(X).components_
    return [max(abs(scipy.signal.correlate(d, e)).max() for e in learned) for d in atoms]


def planted(args):
    print_header("data", "atoms", "density", "noise", "found in 20 seeds")
    for case in PLANTED:
        matches = np.array([planted_matches(case, seed) for seed in range(100, 120)])
        atoms = f"{case[2]} of {case[3]}" + ", smooth" * (case[6] > 0)
        print_row(
            f"{case[0]} of {case[1]}", atoms, case[4], case[5], f"{np.mean(matches > 0.95):.1%}"
        )


def selection(args):
    image = HighPassFilter(3).fit_transform(skimage.data.camera()[None, 64:320, 128:384] / 255)[0]
    clean = image.reshape(4, 64, 4, 64).swapaxes(1, 2).reshape(16, 64, 64).astype(np.float32)
    rng, ratios = np.random.default_rng(0), [0.01, 0.02, 0.04, 0.08, 0.16, 0.32]
    print_header("noise", "picked", "its PSNR", "best", "its PSNR")
    for noise in (0.04, 0.1):
        X = clean + noise * rng.standard_normal(clean.shape, dtype=np.float32)
        learner = ConvDictionaryLearning(16, 6, tol=1e-3, random_state=0)
        picked = GridSearchCV(learner, {"alpha_ratio": ratios}, cv=2).fit(X).best_index_
        errors = [
            np.mean((learner.set_params(alpha_ratio=r).fit(X).predict(X) - clean) ** 2)
            for r in ratios
        ]
        psnr, best = -10 * np.log10(errors, dtype=float), np.argmin(errors)
        print_row(noise, ratios[picked], psnr[picked], ratios[best], psnr[best])


if __name__ == "__main__":
    tasks = {"planted": planted, "selection": selection}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=tasks)
    arguments = parser.parse_args()
    tasks[arguments.what](arguments)
