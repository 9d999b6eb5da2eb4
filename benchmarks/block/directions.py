"""Direction finding: three sources, and 16 sensors half a wavelength apart, at 15 dB SNR.

    python -m benchmarks.block.directions [--trials N]

The sources lie anywhere within 60 degrees of broadside, off the one-degree grid and at least 8
degrees apart. A method's three highest peaks are its answer, and the table gives the share of the
sources with one of them within a degree. Only MUSIC uses the number of sources before that.
"""

import argparse

import numpy as np
from scipy.signal import find_peaks
from threadpoolctl import threadpool_limits

from sklearn_csc import BlockLasso, UnfoldedBISTA

from benchmarks.common import print_header, print_row

GRID = np.arange(-90, 91)
N_SENSORS, N_SOURCES, SNR = 16, 3, 15


def steering(angles):
    return np.exp(1j * np.pi * np.outer(np.arange(N_SENSORS), np.sin(np.deg2rad(angles)))) / 4


def draw(n_trials, n_snapshots, correlation, rng):
    """Return the snapshots, the sources moved to the grid, and their true angles."""

    def gaussian(*shape):
        return rng.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]

    angles = np.sort(rng.uniform(-60, 60, (20 * n_trials, N_SOURCES)))
    angles = angles[np.diff(angles).min(axis=1) >= 8][:n_trials]
    shared = gaussian(n_trials, 1, n_snapshots) * np.exp(
        2j * np.pi * rng.random((*angles.shape, 1))
    )
    waves = correlation**0.5 * shared + (1 - correlation) ** 0.5 * gaussian(*shared.shape)
    X = np.array([steering(each) @ wave for each, wave in zip(angles, waves, strict=True)])
    X += (N_SOURCES / N_SENSORS / 10 ** (SNR / 10)) ** 0.5 * gaussian(*X.shape)
    y = np.zeros((n_trials, len(GRID), n_snapshots), np.complex64)
    y[np.arange(n_trials)[:, None], np.rint(angles - GRID[0]).astype(int)] = waves
    return X.astype(np.complex64), y, angles


def music(X):
    noise_space = np.linalg.svd(X)[0][:, :, min(N_SOURCES, X.shape[2]) :]
    return 1 / np.linalg.norm(noise_space.conj().mT @ steering(GRID), axis=1)


def share_found(spectra, angles):
    n_found = 0
    for spectrum, truth in zip(spectra, angles, strict=True):
        peaks = find_peaks(spectrum)[0]
        answer = GRID[peaks[np.argsort(-spectrum[peaks])[:N_SOURCES]]]
        n_found += np.sum(abs(answer[:, None] - truth).min(axis=0, initial=90) <= 1)
    return f"{100 * n_found / angles.size:.1f}"


def main(n_trials):
    print_header(
        "snapshots",
        "correlation",
        "BlockLasso",
        "automatic alpha",
        "network",
        "learned shrinkage",
        "MUSIC",
    )
    for n_snapshots, correlation in ((16, 0), (4, 0), (2, 0), (16, 0.9), (16, 1)):
        rng, options = np.random.default_rng(0), {"n_vectors": n_snapshots, "complex_signal": True}
        pairs, (X, _, angles) = (
            draw(200, n_snapshots, 0, rng)[:2],
            draw(n_trials, n_snapshots, correlation, rng),
        )
        estimators = [BlockLasso(steering(GRID), alpha=a, **options).fit(X) for a in (None, "auto")]
        estimators += [
            UnfoldedBISTA(steering(GRID), shrinkage=shrinkage, random_state=0, **options).fit(
                *pairs
            )
            for shrinkage in ("soft", "learned")
        ]
        spectra = [np.linalg.norm(each.predict(X), axis=2) for each in estimators] + [music(X)]
        print_row(n_snapshots, correlation, *(share_found(each, angles) for each in spectra))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    with threadpool_limits(1):
        main(parser.parse_args().trials)
