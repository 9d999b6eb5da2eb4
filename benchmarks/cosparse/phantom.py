"""Piecewise-constant images from radial lines of their Fourier transform.

records  the fewest lines that each solver needs for the phantom, with times
curve    SNR against the number of lines, drawn to output/cosparse_lines.png
others   other piecewise-constant images, and the phantom at 512 by 512
large    the phantom at 512 by 512, by GAP on the paper's mask of 14 lines
"""

import argparse
import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from skimage import data, draw, transform
from sklearn.exceptions import ConvergenceWarning

from sklearn_csc import CosparseRecovery, guarantees
from sklearn_csc.datasets import shepp_logan_phantom
from sklearn_csc.operators import FiniteDifference, PartialFourier, radial_lines

from benchmarks.common import output_path, print_header, print_row, timed

SOLVERS = ("l1", "gap", "reweighted")
RECORDS = [
    (True, 16, {"solver": "l1"}),
    (True, 14, {"solver": "gap"}),
    (True, 12, {"solver": "reweighted"}),
    (True, 10, {"solver": "reweighted", "shrink_factor": 0.997}),
    (False, 12, {"solver": "gap"}),
    (False, 9, {"solver": "reweighted"}),
]
# A pursuit that succeeds does so well within these; one that fails would go on for a minute.
PATIENCE = {"l1": 2000, "gap": 130, "reweighted": 250}


def snr(image, estimate):
    return -20 * np.log10(np.linalg.norm(estimate.ravel() - image.ravel()) / np.linalg.norm(image))


def recover(image, n_lines, symmetric=True, **options):
    fourier = PartialFourier(radial_lines(len(image), n_lines, symmetric=symmetric))
    return CosparseRecovery(fourier, **options).fit_transform([fourier @ image.ravel()])


def snr_with_patience(image, n_lines, solver):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        options = {"solver": solver, "transform_max_iter": PATIENCE[solver]}
        return snr(image, recover(image, n_lines, **options))


def records():
    image = shepp_logan_phantom()
    print_header("mask", "lines", "real measurements", "arguments", "SNR (dB)", "seconds")
    for symmetric, n_lines, options in RECORDS:
        mask = radial_lines(256, n_lines, symmetric=symmetric)
        n_real = (mask | np.roll(mask[::-1, ::-1], 1, axis=(0, 1))).sum()
        estimate, seconds = timed(partial(recover, image, n_lines, symmetric, **options))
        kind = "symmetric" if symmetric else "asymmetric"
        print_row(kind, n_lines, n_real, options, snr(image, estimate), seconds)


def curve():
    image, counts, table = shepp_logan_phantom(), [10, 11, 12, 13, 14, 15, 16, 20], []
    print_header("lines", *SOLVERS, "back-projection")
    for n_lines in counts:
        fourier = PartialFourier(radial_lines(256, n_lines))
        back = snr(image, (fourier.H @ (fourier @ image.ravel())).real)
        table.append([*(snr_with_patience(image, n_lines, solver) for solver in SOLVERS), back])
        print_row(n_lines, *table[-1])
    _, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    ax.plot(counts, table, "o-", label=[*SOLVERS, "back-projection"])
    ax.set(xlabel="radial lines", ylabel="SNR (dB)", xticks=counts, title="256 x 256 phantom")
    ax.legend(loc="center right")
    plt.savefig(output_path("cosparse_lines.png"), dpi=100)


def others():
    shapes, _ = draw.random_shapes(
        (256, 256),
        8,
        min_shapes=8,
        min_size=30,
        max_size=110,
        channel_axis=None,
        allow_overlap=True,
        rng=0,
    )
    images = {
        "eight random shapes": (shapes.astype(float), 10),
        "horse silhouette": (transform.resize(data.horse(), (256, 256), order=0).astype(float), 14),
        "phantom, 512": (shepp_logan_phantom(512), 14),
    }
    print_header("image", "non-zero differences", "lines", *SOLVERS)
    for name, (image, n_lines) in images.items():
        n_edges = (~guarantees.cosupport(FiniteDifference(image.shape), image)).sum()
        print_row(name, n_edges, n_lines, *(snr_with_patience(image, n_lines, s) for s in SOLVERS))


def large():
    image = shepp_logan_phantom(512)
    estimate, seconds = timed(partial(recover, image, 14, symmetric=False, solver="gap"))
    print_header("points", "SNR (dB)", "seconds")
    print_row(radial_lines(512, 14, symmetric=False).sum(), snr(image, estimate), seconds)


if __name__ == "__main__":
    parts = {"records": records, "curve": curve, "others": others, "large": large}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
