"""``alpha="auto"`` beside the best alpha, which only the true signal can tell.

    python -m benchmarks.auto_alpha {blur,mri,block}

The best alpha is sought in steps of sqrt(2), by the error in dB. "Cost" is the CPU time of ``fit``
and ``transform`` with "auto", over that with the alpha it found. Images have 128 by 128 pixels in
single precision and a peak of one. The Wiener filter is scikit-image's, at its best balance.
"""

import argparse
import time

import numpy as np
import skimage.color
import skimage.data
import skimage.restoration
import skimage.transform
from threadpoolctl import threadpool_limits

from sklearn_csc import BlockLasso, CosparseRecovery, datasets, operators

from benchmarks.common import print_header, print_row

SIDE = 128
COLUMNS = "automatic (dB)", "best (dB)", "loss (dB)", "cost"


def pictures():
    photographs = {
        "camera": skimage.data.camera(),
        "astronaut": skimage.color.rgb2gray(skimage.data.astronaut()),
    }
    resized = {name: skimage.transform.resize(x, (SIDE, SIDE)) for name, x in photographs.items()}
    return resized | {"phantom": datasets.shepp_logan_phantom(SIDE)}


def psnr(estimate, truth):
    return float(-10 * np.log10(np.mean(np.abs(estimate.ravel() - truth.ravel()) ** 2)))


def compare(estimator, X, truth):
    """Return the cells of ``COLUMNS``."""

    def run(alpha):
        start = time.process_time()
        quality = psnr(estimator.set_params(alpha=alpha).fit_transform(X), truth)
        return quality, time.process_time() - start

    chosen, seconds = run("auto")
    alpha = estimator.alpha_
    best, cost = chosen, seconds / run(alpha)[1]
    for factor in (2**0.5, 2**-0.5):
        for power in range(1, 9):
            quality = run(alpha * factor**power)[0]
            is_better, best = quality > best + 0.01, max(best, quality)
            if not is_better:
                break
        if best > chosen + 0.01:
            break
    return f"{chosen:.2f}", f"{best:.2f}", f"{best - chosen:.2f}", f"{cost:.1f}"


def blur(rng):
    """Isotropic total variation. The blurs are circular, as the Wiener filter assumes."""
    rows, columns = np.mgrid[-6:7, -6:7]
    kernels = {
        "Gaussian": np.exp(-(rows**2 + columns**2) / (2 * 1.5**2)),
        "motion": 1.0 * ((rows == columns) & (abs(rows) <= 3)),
        "disc": 1.0 * (rows**2 + columns**2 <= 9),
    }
    print_header("image", "blur", "noise", *COLUMNS, "Wiener (dB)")
    for (name, image), (shape, kernel) in zip(pictures().items(), kernels.items(), strict=True):
        kernel = kernel / kernel.sum()
        operator = operators.Blur(kernel, image.shape, boundary="circular")
        for noise in (0.003, 0.01, 0.05):
            data = (operator @ image.ravel()).reshape(image.shape) + rng.normal(
                0, noise, image.shape
            )
            wiener = max(
                psnr(skimage.restoration.wiener(data, kernel, balance, clip=False), image)
                for balance in np.geomspace(1e-5, 1, 51)
            )
            cells = compare(CosparseRecovery(operator, isotropic=True), np.float32([data]), image)
            print_row(name, shape, noise, *cells, f"{wiener:.2f}")


def mri(rng):
    """Images with a smooth phase. One coil has 30 % of the points, and four 25 % of the lines."""
    frequencies, (u, v) = np.fft.fftfreq(SIDE), np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    points = rng.random((SIDE, SIDE)) < 0.09 / (
        np.hypot(*np.meshgrid(frequencies, frequencies)) + 0.02
    )
    lines = np.tile((rng.random(SIDE) < 0.17) | (abs(frequencies) < 0.05), (SIDE, 1))
    gains = np.array([np.exp(-(abs(u + 1j * v - 1j**k) ** 2) + 1j * k * u) for k in range(4)])
    scans = {
        1: operators.PartialFourier(points),
        4: operators.MultiCoilFourier(lines, gains / np.linalg.norm(gains, axis=0)),
    }
    print_header("image", "coils", "noise", *COLUMNS)
    for name, n_coils in (("camera", 1), ("phantom", 1), ("astronaut", 4)):
        image, operator = pictures()[name] * np.exp(1j * (u + v**2)), scans[n_coils]
        for noise in (0.005, 0.02, 0.08):
            errors = rng.normal(0, noise, (operator.shape[0], 2)) @ [1, 1j]
            X = np.complex64([operator @ image.ravel() + errors])
            print_row(
                name,
                n_coils,
                noise,
                *compare(CosparseRecovery(operator, complex_signal=True), X, image),
            )


def block(rng):
    """Gaussian matrices, and 32 signals with a tenth of their blocks active."""
    print_header("matrix", "blocks", "SNR (dB)", *COLUMNS)
    for shape, options in (((32, 128), {"n_vectors": 15}), ((100, 200), {"block_size": 4})):
        matrix = datasets.make_gaussian_measurement(*shape, random_state=rng)
        for snr in (10, 20, 30):
            X, y = datasets.make_block_sparse_signals(
                32, matrix, snr=snr, random_state=rng, **options
            )
            print_row(shape, options, snr, *compare(BlockLasso(matrix, **options), X, y))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["blur", "mri", "block"])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with threadpool_limits(1):
        globals()[arguments.table](np.random.default_rng(arguments.seed))
