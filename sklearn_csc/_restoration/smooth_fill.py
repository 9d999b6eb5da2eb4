"""Filling holes with a slightly taut thin plate, at a cost that follows the holes."""

import numpy as np
import scipy.sparse

from .._optim.conjugate_gradients import conjugate_gradients
from .._runtime.arrays import divide

_TENSION = 0.02
_ACCURACY, _N_STEPS = 1e-3, 30


def smooth_fill(signal: np.ndarray) -> np.ndarray:
    """Fill the NaN of ``(n_channels, *spatial)``, from coarse to fine for the wide holes' sake."""
    missing = np.isnan(signal)
    if not missing.any() or signal[0].size == 1:
        return np.nan_to_num(signal)
    channels, *positions = where = missing.nonzero()
    filled = signal.copy()
    filled[where] = smooth_fill(_halve(signal))[(channels, *(each // 2 for each in positions))]
    entries = filled.reshape(len(signal), -1)
    holes = np.flatnonzero(missing.any(axis=0))
    near = np.zeros(signal[0].size, bool)
    near[holes] = near[_neighbours(holes, signal.shape[1:])] = True
    centres = np.flatnonzero(near)
    laplacian = _minus_laplacian(centres, signal.shape[1:], signal.dtype)
    of_holes, own = laplacian[:, holes], np.searchsorted(centres, holes)
    is_free = missing.reshape(entries.shape)[:, holes]

    def force(bend: np.ndarray) -> np.ndarray:
        return is_free * (of_holes.T @ bend + _TENSION * bend[own]).T

    move, _ = conjugate_gradients(
        lambda rows: force(of_holes @ rows.T),
        np.copy,
        -force(laplacian @ entries.T),
        _ACCURACY,
        _N_STEPS,
    )
    entries[:, holes] += move
    return filled


def _neighbours(entries: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a row of flat neighbours for each flat entry, which is its own beyond a border."""
    columns, stride = [], 1
    for length in reversed(shape):
        position = entries // stride % length
        columns += [entries - stride * (position > 0), entries + stride * (position < length - 1)]
        stride *= length
    return np.stack(columns, axis=1)


def _minus_laplacian(
    centres: np.ndarray, shape: tuple[int, ...], dtype: np.dtype
) -> scipy.sparse.csr_array:
    """Return the rows of the operator at some flat entries."""
    columns = np.column_stack([centres, _neighbours(centres, shape)])
    stencil = np.array([2 * len(shape), *[-1] * 2 * len(shape)], dtype)
    starts = np.arange(0, columns.size + 1, len(stencil))
    values = np.tile(stencil, len(centres))
    return scipy.sparse.csr_array((values, columns.ravel(), starts), (len(centres), np.prod(shape)))


def _halve(signal: np.ndarray) -> np.ndarray:
    """Average the observed entries of each block of two along every axis."""
    sums, counts = np.nan_to_num(signal), (~np.isnan(signal)).astype(signal.dtype)
    for axis in range(1, signal.ndim):
        starts = np.arange(0, signal.shape[axis], 2)
        sums, counts = (np.add.reduceat(part, starts, axis) for part in (sums, counts))
    return np.where(counts > 0, divide(sums, counts), np.nan)
