"""Table I and Figure 5 of Rey-Otero, Sulam and Elad, "Variations on the CSC model".

The protocol is that of Heide et al. (2015): normalise the contrast, hide half of the pixels, and
take the PSNR of the normalised image with a peak of one. Observed pixels are kept. The settings
below were chosen on crops of scikit-image's photographs and of Set12's cameraman.
"""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
import skimage.color
import skimage.io
import skimage.util
from sklearn.exceptions import ConvergenceWarning

from sklearn_csc import ConvDictionaryLearning, ConvolutionalSparseCoder, PatchConstrainedCoder
from sklearn_csc.datasets import dct_dictionary

from benchmarks.common import data_path, output_path, print_header, print_row

NAMES = ["barbara", "boat", "house", "couple", "man"]
PAPER = {
    "l1": [11.67, 10.33, 10.56, 12.25, 11.84],
    "theta 0": [11.65, 10.39, 10.60, 12.34, 11.91],
    "theta 0.8": [11.78, 10.58, 10.62, 12.46, 11.98],
    "l1, own atoms": [15.20, 11.60, 11.70, 12.41, 11.71],
    "theta 0.8, own atoms": [16.11, 11.93, 12.13, 13.16, 12.05],
}
ADMM_STEPS = 20
"""With theta = 0.8 the PSNR has settled by then, long before the certificate has."""
SHORT_RUN = 9
"""Passes of learning. Longer runs lower the objective, but their atoms inpaint no better."""


def normalized(image):
    image = skimage.util.img_as_float(image)
    image = skimage.color.rgb2gray(image) if image.ndim == 3 else image
    mean, square = (scipy.ndimage.gaussian_filter(a, 4.773, radius=6) for a in (image, image**2))
    deviation = np.sqrt(np.maximum(square - mean**2, 0))
    image = (image - mean) / np.maximum(deviation, np.median(deviation))
    return (image - image.mean()).astype(np.float32)


def learn(images, atoms, n_passes):
    learner = ConvDictionaryLearning(
        alpha=1.0, dict_init=atoms, max_iter=n_passes, tol=0, random_state=0
    )
    return learner.fit(images).components_


def fruit_images(folder):
    paths = sorted(data_path(folder, "fruit").glob("*.jpg"))
    return np.array([normalized(skimage.io.imread(path)) for path in paths])


def fruit_atoms(folder):
    return learn(fruit_images(folder), dct_dictionary((11, 11), 100), 200)


def turned_fruit_atoms(folder):
    """Learn from all eight turns and mirror images, since 100 atoms overfit ten small pictures."""
    images = fruit_images(folder)
    turned = [
        np.rot90(side, turns, (1, 2))
        for side in (images, images.swapaxes(1, 2))
        for turns in range(4)
    ]
    return learn(np.concatenate(turned), dct_dictionary((11, 11), 100), SHORT_RUN)


def load(folder, name):
    return normalized(skimage.io.imread(data_path(folder, "images") / f"{name}.png"))


def interpolate(damaged):
    seen = ~np.isnan(damaged)
    sums, weights = (
        scipy.ndimage.gaussian_filter(a, 0.7) for a in (np.nan_to_num(damaged), seen * 1.0)
    )
    return np.where(seen, damaged, sums / np.maximum(weights, 1e-12))


def restorations(damaged, atoms):
    def fill(coder):
        model = coder.set_params(allow_nan=True).fit(damaged[None]).predict(damaged[None])[0]
        return np.where(np.isnan(damaged), model, damaged)

    def lasso(atoms):
        return fill(ConvolutionalSparseCoder(atoms, alpha=0.1, tol=1e-2))

    def averaged(atoms):
        coder = PatchConstrainedCoder(atoms, patch_error=0.015, theta=0.8)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return fill(coder.set_params(transform_max_iter=ADMM_STEPS))

    rows = {"interpolation": interpolate(damaged), "l1": lasso(atoms)}
    rows["theta 0"] = fill(PatchConstrainedCoder(atoms, patch_error=0.002))
    rows["theta 0.8"] = averaged(atoms)
    # Atoms learned on the observed pixels alone overfit them, so they learn from a filling.
    filled = rows["l1"]
    for _ in range(3):
        atoms = learn(filled[None], atoms, SHORT_RUN)
        filled = lasso(atoms)
    rows["l1, own atoms"] = filled
    rows["theta 0.8, own atoms"] = averaged(atoms)
    return rows


def table(folder, atoms):
    rng, scores = np.random.default_rng(0), {}
    for name in NAMES:
        image = load(folder, name)
        damaged = np.where(rng.random(image.shape) < 0.5, np.float32(np.nan), image)
        for row, restored in restorations(damaged, atoms).items():
            scores.setdefault(row, []).append(-10 * np.log10(np.mean((restored - image) ** 2)))
        print(name, *(f"{values[-1]:.2f}" for values in scores.values()), flush=True)
    print_header("PSNR (the paper's)", *NAMES, "mean")
    for row, values in scores.items():
        cells = [f"{value:.2f}" for value in (*values, np.mean(values))]
        if row in PAPER:
            theirs = (*PAPER[row], np.mean(PAPER[row]))
            cells = [f"{cell} ({value:.2f})" for cell, value in zip(cells, theirs, strict=True)]
        print_row(row, *cells)


def atom_usage(folder, atoms):
    """Code a damaged crop of barbara, and count how often each atom is used."""
    image = load(folder, "barbara")[None, 280:344, 380:444]
    image[np.random.default_rng(0).random(image.shape) < 0.5] = np.nan
    figure, axes = plt.subplots(1, 3, figsize=(11, 3), sharey=True, layout="constrained")
    print_header("theta", "non-zeros a pixel", "share of the top 5 atoms", "atoms for 90 %")
    for theta, ax in zip((0.0, 0.1, 0.8), axes, strict=True):
        coder = PatchConstrainedCoder(atoms, patch_error=0.05, theta=theta, boundary="circular")
        coder.set_params(allow_nan=True, transform_max_iter=400)
        counts = np.count_nonzero(coder.fit_transform(image).reshape(len(atoms), -1), axis=1)
        shares = np.sort(counts)[::-1] / counts.sum()
        needed = 1 + np.searchsorted(shares.cumsum(), 0.9)
        print_row(theta, counts.sum() / image.size, shares[:5].sum(), needed)
        ax.bar(np.arange(1, 21), shares[:20])
        ax.set(title=f"theta = {theta}", xlabel="the 20 most used atoms")
    axes[0].set_ylabel("share of the non-zeros")
    figure.savefig(output_path("atom_usage.png"), dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder that holds images/ and fruit/")
    parser.add_argument("--only", choices=["table", "usage"])
    arguments = parser.parse_args()
    if arguments.only != "usage":
        table(arguments.data, turned_fruit_atoms(arguments.data))
    if arguments.only != "table":
        atom_usage(arguments.data, fruit_atoms(arguments.data))
