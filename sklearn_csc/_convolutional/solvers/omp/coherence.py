"""What the search needs to keep a bound for each atom of a tile, which pays for long atoms.

A long atom overlaps many tiles, but it correlates with few of the atoms in them: a low tone says
nothing about a high one. The tables here are only bounds, so the pursuit stays exact.
"""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from ...._runtime.threads import check_cancelled
from .search_kernel import TILE_LENGTH, Grid

_LEAST_LENGTH = 96
_LARGEST_TABLE = 2**25
_FRAME_IN_ATOMS = 4
_ROUNDING = 1e-12
"""Covers an FFT's error, as a part of the product of its two inputs' norms."""


def coherence_table(grid: Grid) -> np.ndarray:
    """Return `Grid.coherence`, which is empty unless the atoms are long and the series longer."""
    n_atoms, reach = len(grid.atoms), -(-grid.width // TILE_LENGTH)
    if (
        grid.width < _LEAST_LENGTH
        or grid.lengths[2] < n_atoms * grid.width // 8
        or n_atoms**2 * (2 * reach + 1) > _LARGEST_TABLE
    ):
        return np.empty((0, 0))
    length = scipy.fft.next_fast_len(2 * reach + 2, real=True) * TILE_LENGTH
    spectra = scipy.fft.rfft(grid.atoms.reshape(n_atoms, -1, grid.width), length)
    table, lags = np.empty((n_atoms, 2 * reach + 1, n_atoms)), np.arange(-reach, reach + 1)
    for atom, spectrum in enumerate(spectra):
        peaks = _tile_peaks(spectrum, spectra.conj(), length).T
        table[atom] = np.maximum(peaks[lags - 1], peaks[lags])  # It may lie anywhere in its tile.
    return table.reshape(n_atoms, -1)


def first_bounds(grid: Grid, residual: np.ndarray) -> np.ndarray:
    """Bound each atom's correlations in each tile, as ``(n_tiles, n_atoms)``, by overlap-save."""
    n_atoms, n_tiles = len(grid.atoms), -(-len(grid.corners) // TILE_LENGTH)
    overlap, atoms = -(-grid.width // TILE_LENGTH), grid.atoms.reshape(n_atoms, -1, grid.width)
    frame = scipy.fft.next_fast_len(min(_FRAME_IN_ATOMS * overlap, n_tiles + overlap), real=True)
    hop, length = frame - overlap, frame * TILE_LENGTH
    padded = residual[grid.source].reshape(atoms.shape[1], -1)
    padded = np.pad(padded, [(0, 0), (0, length + TILE_LENGTH)])
    frames = sliding_window_view(padded, length, axis=1)[:, :: hop * TILE_LENGTH]
    frames = frames[:, : -(-n_tiles // hop)].swapaxes(0, 1)
    spectra, errors = scipy.fft.rfft(frames), _ROUNDING * np.linalg.norm(frames, axis=(1, 2))
    bounds = np.empty((n_tiles, n_atoms))
    for atom, spectrum in enumerate(scipy.fft.rfft(atoms, length).conj()):
        peaks = _tile_peaks(spectrum, spectra, length)[:, :hop] + errors[:, None] * grid.norms[atom]
        bounds[:, atom] = peaks.ravel()[:n_tiles]
    return bounds


def _tile_peaks(spectrum: np.ndarray, spectra: np.ndarray, length: int) -> np.ndarray:
    """Multiply spectra, sum their channels, and return each result's peak in each tile."""
    check_cancelled()
    sizes = np.abs(scipy.fft.irfft(np.einsum("cf,ncf->nf", spectrum, spectra), length))
    return np.maximum.reduceat(sizes, np.arange(0, length, TILE_LENGTH), axis=1)
