"""Inpainting by iterated hard thresholding of every patch, from a smooth first guess."""

import numpy as np
import scipy.ndimage

from .._optim.conjugate_gradients import conjugate_gradients
from .._runtime.arrays import divide
from .._runtime.threads import ThreadPool
from .patch_shrinkage import PatchShrinkage

_N_STEPS = 20
_FIRST_THRESHOLD, _LAST_THRESHOLD = 3.0, 0.1
"""In units of the root mean square difference of neighbours."""
_RELAXATION = 1.9
_ADAPT_AT = (6, 12)
_TRAINING_THRESHOLD, _TRAINING_STEPS = 1.0, 15
_TENSION = 0.02
_SMOOTHING_STEPS = 30


def fill_holes(signal: np.ndarray, atoms: np.ndarray, adapt: bool, pool: ThreadPool) -> np.ndarray:
    """Fill the NaN of a ``(n_channels, *spatial)`` signal, given orthonormal atoms."""
    missing, estimate = np.isnan(signal), smooth_fill(signal)
    steps = (np.diff(estimate, axis=axis) for axis in range(1, signal.ndim))
    roughness = max(float(np.sqrt(np.sum(step**2) / signal.size)) for step in steps)
    coder = PatchShrinkage(estimate, atoms, pool)
    for n_step, threshold in enumerate(np.geomspace(_FIRST_THRESHOLD, _LAST_THRESHOLD, _N_STEPS)):
        if adapt and n_step in _ADAPT_AT:
            coder.adapt(estimate, _TRAINING_THRESHOLD * roughness, _TRAINING_STEPS)
        change = coder.shrink(estimate, float(threshold) * roughness) - estimate
        relaxation = _RELAXATION if n_step + 1 < _N_STEPS else 1.0
        estimate += np.where(missing, relaxation * change, 0)
    return estimate


def smooth_fill(signal: np.ndarray) -> np.ndarray:
    """Fill the NaN with a slightly taut thin plate, solved from coarse to fine for wide holes."""
    missing, axes = np.isnan(signal), tuple(range(1, signal.ndim))
    if not missing.any() or signal[0].size == 1:
        return np.nan_to_num(signal)
    guess = smooth_fill(_halve(signal))
    for axis in axes:
        guess = guess.take(np.arange(signal.shape[axis]) // 2, axis)
    guess = np.where(missing, guess, signal)

    def minus_laplacian(array: np.ndarray) -> np.ndarray:
        return np.sum(
            [scipy.ndimage.correlate1d(array, [-1, 2, -1], axis) for axis in axes], axis=0
        )

    def force(rows: np.ndarray) -> np.ndarray:
        bend = minus_laplacian(rows.reshape(signal.shape))
        return (missing * (minus_laplacian(bend) + _TENSION * bend)).reshape(len(signal), -1)

    move, _ = conjugate_gradients(force, np.copy, -force(guess), 1e-3, _SMOOTHING_STEPS)
    return guess + move.reshape(signal.shape)


def _halve(signal: np.ndarray) -> np.ndarray:
    """Average the observed entries of each block of two along every axis."""
    sums, counts = np.nan_to_num(signal), (~np.isnan(signal)).astype(signal.dtype)
    for axis in range(1, signal.ndim):
        starts = np.arange(0, signal.shape[axis], 2)
        sums, counts = (np.add.reduceat(part, starts, axis) for part in (sums, counts))
    return np.where(counts > 0, divide(sums, counts), np.nan)
