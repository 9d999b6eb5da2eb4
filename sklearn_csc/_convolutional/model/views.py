"""Filtered copies of signals at the scales 1, 2, 4, ..., from an undecimated binomial pyramid.

Each scale is the one before it smoothed by ``[1, 2, 1] / 4``, with the taps that scale apart, so
every scale costs the same. Scale ``s`` is close to a Gaussian blur of ``0.4 * s`` entries.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_SLOPES = ("slope", "normslope")
_SIZE_FLOOR, _LEAST_SIZE = 0.03, 1e-6
"""Added to a view's local size, so that flat stretches are not blown up: a fraction of its mean
size in the sample, and a constant."""


class Views(NamedTuple):
    """What the dictionaries of one scale choose their signals from."""

    scale: int
    values: np.ndarray
    """``(n_samples, n_views, n_channels, n_entries)``, in the order of `view_names`."""
    seen: np.ndarray
    """``(n_samples, n_entries)``: whether an observed entry is within about two scales."""


def view_names(n_axes: int) -> list[str]:
    """Name the views. Those that differentiate come once for each axis."""
    axes = [""] if n_axes == 1 else range(n_axes)
    return ["level", "band", "normband", *(f"{kind}{axis}" for kind in _SLOPES for axis in axes)]


def views_by_scale(signals: np.ndarray, largest: int) -> Iterator[Views]:
    """Yield the views of signals of about unit size, which may hold NaN, up to a scale."""
    observed = ~np.isnan(signals)
    seen, has_gaps = observed.any(axis=1, keepdims=True), not observed.all()
    level = _fill_gaps(signals, observed) if has_gaps else signals
    coarser, scale = _blur(level, 1), 1
    while scale <= largest:
        if has_gaps:
            seen = _blur(seen.astype(np.float32), scale) > 0
        coarsest = _blur(coarser, 2 * scale)
        slopes = [
            _shift(level, (scale + 1) // 2, axis) - _shift(level, -(scale // 2), axis)
            for axis in range(2, level.ndim)
        ]
        band = level - coarsest
        views = [level, band, *_normalize([band], scale, seen)]
        views += [*slopes, *_normalize(slopes, scale, seen)]
        values = np.stack(views, axis=1, dtype=np.float32, casting="same_kind")
        yield Views(scale, values.reshape(*values.shape[:3], -1), seen.reshape(len(seen), -1))
        level, coarser, scale = coarser, coarsest, 2 * scale


def _normalize(parts: list[np.ndarray], scale: int, seen: np.ndarray) -> list[np.ndarray]:
    """Divide the parts of a view by their joint local size, which keeps shape, not amplitude."""
    energy = sum(map(np.square, parts[1:]), np.square(parts[0]))
    mean = np.sqrt(energy).mean(axis=tuple(range(2, energy.ndim)), keepdims=True, where=seen)
    size = np.sqrt(_blur(_blur(energy, scale), 2 * scale)) + (_SIZE_FLOOR * mean + _LEAST_SIZE)
    return [part / size for part in parts]


def _fill_gaps(signals: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Give each missing entry the local mean at the finest scale that reaches an observed one."""
    sums, weights = np.where(observed, signals, 0), observed.astype(signals.dtype)
    filled, axes = sums.copy(), tuple(range(2, signals.ndim))
    missing = ~observed & observed.any(axis=axes, keepdims=True)
    for octave in range(math.ceil(math.log2(max(signals.shape[2:])))):
        if not missing.any():
            break
        sums, weights = _blur(sums, 2**octave), _blur(weights, 2**octave)
        np.divide(sums, weights, out=filled, where=missing & (weights > 0))
        missing &= weights == 0
    return filled


def _blur(signals: np.ndarray, spacing: int) -> np.ndarray:
    for axis in range(2, signals.ndim):
        blurred = _shift(signals, spacing, axis)
        blurred += _shift(signals, -spacing, axis)
        blurred *= 0.5
        blurred += signals
        blurred *= 0.5
        signals = blurred
    return signals


def _shift(signals: np.ndarray, step: int, axis: int) -> np.ndarray:
    """Read ``step`` entries further on, repeating the entries at the ends."""
    return signals.take(np.arange(step, signals.shape[axis] + step), axis, mode="clip")
