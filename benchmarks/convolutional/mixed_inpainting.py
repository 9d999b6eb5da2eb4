"""Table I and Figure 5 of Rey-Otero, Sulam and Elad, "Variations on the CSC model".

table   the paper's rows on whole images, and `restoration.inpaint`
curve   PSNR against theta for three dictionaries, on crops
usage   how theta changes the atoms in use, and the error of a lone needle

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
from sklearn_csc.restoration import inpaint

from benchmarks.common import data_path, output_path, print_header, print_row
from benchmarks.convolutional.problems import centre

NAMES = ["barbara", "boat", "house", "couple", "man"]
PAPER = {
    "l1": [11.67, 10.33, 10.56, 12.25, 11.84],
    "theta 0": [11.65, 10.39, 10.60, 12.34, 11.91],
    "theta 0.8": [11.78, 10.58, 10.62, 12.46, 11.98],
    "l1, own atoms": [15.20, 11.60, 11.70, 12.41, 11.71],
    "theta 0.8, own atoms": [16.11, 11.93, 12.13, 13.16, 12.05],
}
PATCH_ERROR, LEARNING_ERROR = 0.008, 0.07
"""Atoms are learned under a looser bound, since a small residual hardly moves them."""
ADMM_STEPS, LEARNING_STEPS = 42, 7
"""With theta = 0.8 the PSNR settles long before the certificate does."""
PATCH_PASSES = 20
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


def learn_with_theta(images, atoms):
    coder = PatchConstrainedCoder(
        patch_error=LEARNING_ERROR, theta=0.8, transform_max_iter=LEARNING_STEPS
    )
    learner = ConvDictionaryLearning(
        coder=coder, dict_init=atoms, max_iter=PATCH_PASSES, tol=0, random_state=0
    )
    return learner.set_params(boundary="circular", allow_nan=True).fit(images).components_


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


def theta_fruit_atoms(folder):
    """Learn with the theta coder, from each picture in another of the eight turns."""
    images = [
        np.rot90(image.T if index % 8 > 3 else image, index)
        for index, image in enumerate(fruit_images(folder))
    ]
    return learn_with_theta(np.array(images), dct_dictionary((11, 11), 100))


def kept(make_atoms, folder):
    """Learn atoms once, and keep them in output/."""
    if not (path := output_path(f"{make_atoms.__name__}.npy")).exists():
        np.save(path, make_atoms(folder))
    return np.load(path)


def damage(image, rng):
    return np.where(rng.random(image.shape) < 0.5, np.float32(np.nan), image)


def psnr(restored, image):
    return float(-10 * np.log10(np.mean((restored - image) ** 2)))


def load(folder, name):
    return normalized(skimage.io.imread(data_path(folder, "images") / f"{name}.png"))


def interpolate(damaged):
    seen = ~np.isnan(damaged)
    sums, weights = (
        scipy.ndimage.gaussian_filter(a, 0.7) for a in (np.nan_to_num(damaged), seen * 1.0)
    )
    return np.where(seen, damaged, sums / np.maximum(weights, 1e-12))


def fill(coder, damaged):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = coder.set_params(allow_nan=True).fit(damaged[None]).predict(damaged[None])[0]
    return np.where(np.isnan(damaged), model, damaged)


def by_lasso(damaged, atoms):
    return fill(ConvolutionalSparseCoder(atoms, alpha=0.1, tol=1e-2), damaged)


def by_patches(damaged, atoms, theta, max_iter=None):
    coder = PatchConstrainedCoder(atoms, patch_error=PATCH_ERROR, theta=theta, boundary="circular")
    return fill(coder.set_params(transform_max_iter=max_iter), damaged)


def restorations(damaged, atoms, theta_atoms):
    yield "interpolation", interpolate(damaged)
    yield "l1", (filled := by_lasso(damaged, atoms))
    yield "theta 0", by_patches(damaged, atoms, 0.0)
    yield "theta 0.8, the lasso's atoms", by_patches(damaged, atoms, 0.8, ADMM_STEPS)
    yield "theta 0.8", by_patches(damaged, theta_atoms, 0.8, ADMM_STEPS)
    # The lasso's atoms overfit the observed pixels alone, so they learn from a filling.
    for _ in range(3):
        atoms = learn(filled[None], atoms, SHORT_RUN)
        filled = by_lasso(damaged, atoms)
    yield "l1, own atoms", filled
    theta_atoms = learn_with_theta(damaged[None], theta_atoms)
    yield "theta 0.8, own atoms", by_patches(damaged, theta_atoms, 0.8, ADMM_STEPS)
    yield "restoration.inpaint", inpaint(damaged)


def table(folder):
    rng, scores = np.random.default_rng(0), {}
    dictionaries = kept(turned_fruit_atoms, folder), kept(theta_fruit_atoms, folder)
    for name in NAMES:
        image = load(folder, name)
        for row, restored in restorations(damage(image, rng), *dictionaries):
            scores.setdefault(row, []).append(psnr(restored, image))
            print(f"{name}, {row}: {scores[row][-1]:.2f}", flush=True)
    print_header("PSNR (the paper's)", *NAMES, "mean")
    for row, values in scores.items():
        cells = [f"{value:.2f}" for value in (*values, np.mean(values))]
        if row in PAPER:
            theirs = (*PAPER[row], np.mean(PAPER[row]))
            cells = [f"{cell} ({value:.2f})" for cell, value in zip(cells, theirs, strict=True)]
        print_row(row, *cells)


def curve(folder, side=96, max_iter=140):
    """Average over the middles of the five images."""
    rng, images = np.random.default_rng(0), [centre(load(folder, name), side) for name in NAMES]
    pairs = [(damage(image, rng), image) for image in images]
    dictionaries = {
        "100 learned with the lasso": kept(turned_fruit_atoms, folder),
        "100 learned with theta 0.8": kept(theta_fruit_atoms, folder),
        "121 cosines": dct_dictionary((11, 11), 121),
    }
    thetas = (0.0, 0.03, 0.1, 0.3, 0.8, 1.0)
    print_header("atoms", *(f"theta {theta:g}" for theta in thetas))
    for name, atoms in dictionaries.items():
        scores = [
            [psnr(by_patches(damaged, atoms, theta, max_iter), image) for damaged, image in pairs]
            for theta in thetas
        ]
        print_row(name, *(f"{score:.2f}" for score in np.mean(scores, axis=1)))


def usage(folder):
    """Code a damaged crop of barbara, and count how often each atom is used."""
    atoms, crop = kept(fruit_atoms, folder), load(folder, "barbara")[280:344, 380:444]
    image = damage(crop, np.random.default_rng(0))
    patches = np.lib.stride_tricks.sliding_window_view(np.pad(image, (0, 10), "wrap"), (11, 11))
    figure, axes = plt.subplots(1, 3, figsize=(11, 3), sharey=True, layout="constrained")
    columns = "non-zeros a pixel", "share of the top 5 atoms", "atoms for 90 %", "needle's error"
    print_header("theta", *columns)
    for theta, ax in zip((0.0, 0.1, 0.8), axes, strict=True):
        coder = PatchConstrainedCoder(atoms, patch_error=0.05, theta=theta, boundary="circular")
        codes = coder.set_params(allow_nan=True).fit_transform(image[None]).reshape(-1, 64, 64)
        counts = np.count_nonzero(codes, axis=(1, 2))
        shares = np.sort(counts)[::-1] / counts.sum()
        needed = 1 + np.searchsorted(shares.cumsum(), 0.9)
        error = np.nanmean((patches - 11**2 * np.tensordot(codes, atoms, (0, 0))) ** 2)
        print_row(theta, counts.sum() / image.size, shares[:5].sum(), needed, float(error))
        ax.bar(np.arange(1, 21), shares[:20])
        ax.set(title=f"theta = {theta}", xlabel="the 20 most used atoms")
    axes[0].set_ylabel("share of the non-zeros")
    figure.savefig(output_path("atom_usage.png"), dpi=100)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (table, curve, usage)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--data", help="the folder that holds images/ and fruit/")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    for part in arguments.only:
        parts[part](arguments.data)
