"""PSNR and time of the restoration functions at their defaults, beside BM3D and scikit-image.

denoise   grey photographs at three levels of noise, beside the bm3d package
colour    the same for colour photographs, at one level
time      both on one whole 512x512 photograph
inpaint   half of the pixels missing, beside biharmonic inpainting
holes     the time for one small hole as the image grows
separate  synthetic cartoons under gratings, beside total variation

The defaults were chosen on crops of other photographs, and on other synthetic images. BM3D's
estimates are kept in output/, since they take most of the time.
"""

import argparse
from functools import partial

import joblib
import numpy as np
import skimage.color
import skimage.data
import skimage.io
import skimage.util
from skimage.restoration import denoise_tv_chambolle, inpaint_biharmonic

from sklearn_csc.restoration import denoise, inpaint, separate_cartoon_texture

from benchmarks.common import data_path, output_path, print_header, print_row, timed

STANDARD = ["barbara", "boat", "cameraman", "couple", "house", "man"]
COLOUR = ["chelsea", "coffee"]


def load(folder, name, side=256, grey=True):
    """Return the middle of a photograph."""
    if name in STANDARD:
        image = skimage.io.imread(data_path(folder, "images") / f"{name}.png")
    else:
        image = getattr(skimage.data, name)()
    image = skimage.color.rgb2gray(image) if grey and image.ndim == 3 else image
    top, left = (max(0, length - side) // 2 for length in image.shape[:2])
    return skimage.util.img_as_float32(image[top : top + side, left : left + side])


def psnr(estimate, truth):
    return -10 * np.log10(np.mean((estimate.clip(0, 1) - truth) ** 2, dtype=float))


def with_noise(image, level):
    return image + np.random.default_rng(level).normal(0, level / 255, image.shape).astype("f4")


def run_bm3d(noisy, level, n_jobs):
    import bm3d

    profile = bm3d.BM3DProfile()
    profile.num_threads = n_jobs
    return (bm3d.bm3d if noisy.ndim == 2 else bm3d.bm3d_rgb)(noisy, level / 255, profile)


def compare_denoising(folder, n_jobs, names=(*STANDARD, *COLOUR), levels=(15, 25, 50), grey=True):
    peer = joblib.Memory(output_path("bm3d"), verbose=0).cache(run_bm3d, ignore=["n_jobs"])
    print_header("dB: ours / BM3D's", *(f"noise {level}" for level in levels))
    rows = []
    for name in names:
        image, scores = load(folder, name, grey=grey), []
        for level in levels:
            noisy = with_noise(image, level)
            ours = denoise(noisy, channel_axis=None if grey else -1, n_jobs=n_jobs)
            scores.append((psnr(ours, image), psnr(peer(noisy, level, n_jobs), image)))
        rows.append(scores)
        print_row(name, *(f"{ours:.2f} / {theirs:.2f}" for ours, theirs in scores))
    print_row("mean", *(f"{ours:.2f} / {theirs:.2f}" for ours, theirs in np.mean(rows, axis=0)))


def compare_times(folder, n_jobs):
    image = load(folder, "boat", 512)
    noisy = with_noise(image, 25)
    contestants = {
        "denoise": partial(denoise, n_jobs=n_jobs),
        "denoise(adapt=False)": partial(denoise, adapt=False, n_jobs=n_jobs),
        "BM3D": partial(run_bm3d, level=25, n_jobs=n_jobs),
    }
    print_header("boat at noise 25", "dB (seconds)")
    for name, restore in contestants.items():
        restore(noisy[:48, :48])  # Loads the kernels.
        found, seconds = timed(partial(restore, noisy))
        print_scores(name, [(psnr(found, image), seconds)])


def compare_inpainting(folder, n_jobs):
    rng, rows = np.random.default_rng(0), []
    inpaint(np.float32([0, 1, np.nan, 2]))  # Loads the kernels.
    print_header("dB (seconds)", "inpaint", "biharmonic")
    for name in (*STANDARD, *COLOUR):
        image = load(folder, name)
        hidden = rng.random(image.shape) < 0.5
        contestants = [
            partial(inpaint, np.where(hidden, np.nan, image), n_jobs=n_jobs),
            partial(inpaint_biharmonic, image * ~hidden, hidden),
        ]
        rows.append([(psnr(found, image), seconds) for found, seconds in map(timed, contestants)])
        print_scores(name, rows[-1])
    print_scores("mean", np.mean(rows, axis=0))


def time_small_holes(folder, n_jobs):
    print_header("side, with a 5x5 hole", "seconds")
    for side in (64, 512, 2048):
        image = np.tile(load(folder, "camera", 512), (4, 4))[:side, :side]
        image[30:35, 30:35] = np.nan
        print_row(side, timed(partial(inpaint, image, n_jobs=n_jobs), repeats=3)[1])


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


def compare_separations(folder, n_jobs):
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
    parts = {
        "denoise": compare_denoising,
        "colour": partial(compare_denoising, names=COLOUR, levels=[25], grey=False),
        "time": compare_times,
        "inpaint": compare_inpainting,
        "holes": time_small_holes,
        "separate": compare_separations,
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--data", help="the folder that holds images/")
    parser.add_argument("--n-jobs", type=int, default=1)
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments.data, arguments.n_jobs)
