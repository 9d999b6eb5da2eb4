"""PSNR and time of the restoration functions at their defaults, beside scikit-image's.

The defaults were chosen on crops of other photographs, and on other synthetic images.
"""

import argparse
from functools import partial

import numpy as np
import skimage.color
import skimage.data
import skimage.io
import skimage.util
from skimage.restoration import denoise_nl_means, denoise_tv_chambolle, inpaint_biharmonic

from sklearn_csc.restoration import denoise, inpaint, separate_cartoon_texture

from benchmarks.common import data_path, print_header, print_row, timed

STANDARD = ["barbara", "boat", "cameraman", "couple", "house", "man"]
OTHERS = ["chelsea", "coffee", "coins"]
NOISE = 25 / 255


def photographs(folder):
    images = {
        name: skimage.io.imread(data_path(folder, "images") / f"{name}.png") for name in STANDARD
    }
    images |= {name: getattr(skimage.data, name)() for name in OTHERS}
    for name, image in images.items():
        yield (
            name,
            skimage.util.img_as_float32(
                skimage.color.rgb2gray(image) if image.ndim == 3 else image
            ),
        )


def psnr(estimate, truth):
    return -10 * np.log10(np.mean((estimate - truth) ** 2, dtype=float))


def compare_on_photographs(folder, n_jobs):
    rng, rows = np.random.default_rng(0), []
    print_header("dB (seconds)", "denoise", "non-local means", "inpaint", "biharmonic")
    for name, image in photographs(folder):
        noisy = image + rng.normal(0, NOISE, image.shape).astype(np.float32)
        hidden = rng.random(image.shape) < 0.5
        contestants = [
            partial(denoise, noisy, n_jobs=n_jobs),
            partial(denoise_nl_means, noisy, 7, 11, 0.55 * NOISE, sigma=NOISE),
            partial(inpaint, np.where(hidden, np.nan, image), n_jobs=n_jobs),
            partial(inpaint_biharmonic, image * ~hidden, hidden),
        ]
        rows.append([(psnr(found, image), seconds) for found, seconds in map(timed, contestants)])
        print_scores(name, rows[-1])
    print_scores("mean of the first six", np.mean(rows[: len(STANDARD)], axis=0))
    print_scores("mean of all", np.mean(rows, axis=0))


def print_scores(name, scores):
    print_row(name, *(f"{quality:.2f} ({seconds:.2f})" for quality, seconds in scores))


def synthetic(seed, side=128):
    """Return overlapping flat discs, and those plus a random grating in each half."""
    rng, grid = np.random.default_rng(seed), np.indices((side, side))
    cartoon = np.full((side, side), 0.5)
    for _ in range(5):
        centre, radius = rng.uniform(0, side, (2, 1, 1)), rng.uniform(0.1, 0.3) * side
        cartoon[np.hypot(*(grid - centre)) < radius] = rng.uniform(0.2, 0.8)
    angles, periods = rng.uniform(0, np.pi, 2), rng.uniform(4, 9, 2)
    phases = np.tensordot(np.c_[np.cos(angles), np.sin(angles)] / periods[:, None], grid, 1)
    texture = 0.1 * np.sin(2 * np.pi * np.where(grid[0] < side / 2, *phases))
    return cartoon, (cartoon + texture).astype(np.float32)


def compare_separations(n_jobs):
    print_header("cartoon's dB (seconds)", "l1,inf", "l1", "TV at its best weight")
    separate_cartoon_texture(synthetic(0, 32)[1], n_iter=1)  # Loads the kernels.
    for seed in (100, 101, 102):
        truth, x = synthetic(seed)
        scores = []
        for penalty in ("l1inf", "l1"):
            parts, seconds = timed(
                partial(separate_cartoon_texture, x, penalty=penalty, n_jobs=n_jobs)
            )
            scores.append((psnr(parts[0], truth), seconds))
        peers = (
            partial(denoise_tv_chambolle, x, w, 1e-6, 1000) for w in np.geomspace(0.04, 0.5, 12)
        )
        scores.append(max((psnr(found, truth), seconds) for found, seconds in map(timed, peers)))
        print_scores(f"seed {seed}", scores)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder that holds images/")
    parser.add_argument("--n-jobs", type=int, default=1)
    arguments = parser.parse_args()
    compare_on_photographs(arguments.data, arguments.n_jobs)
    compare_separations(arguments.n_jobs)
