"""All patches of a batch of signals as the columns of a matrix, on any array namespace.

A matrix is ``(n_samples, n_channels * prod(widths), n_patches)``, so flat atoms multiply it from
the left and the product has the layout of codes.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..._runtime.arrays import Array, is_host, namespace, zeros
from .windows import Windows, extend


def extract_patches(signals: Array, patches: Windows) -> Array:
    """Return the patch matrix of ``(n_samples, n_channels, *spatial)`` signals."""
    xp = namespace(signals)
    for axis, size in enumerate(_extent(patches), start=2):
        signals = extend(signals, axis, 0, size, patches.circular)
    if is_host(signals):
        axes = tuple(range(2, signals.ndim))
        taps = np.lib.stride_tricks.sliding_window_view(signals, patches.counts, axes).copy()
    else:
        taps = xp.stack([signals[(..., *shifted)] for shifted in _shifts(patches)], axis=2)
    return xp.reshape(taps, (signals.shape[0], -1, math.prod(patches.counts)))


def overlap_add(matrix: Array, patches: Windows) -> Array:
    """The adjoint of `extract_patches`: add each column to the signal where its patch lies."""
    shape = (matrix.shape[0], -1, *patches.widths, *patches.counts)
    signals, n_axes = namespace(matrix).reshape(matrix, shape), len(patches.widths)
    for axis, size in enumerate(_extent(patches)):  # Axis 2 holds this axis's taps.
        taps, shape = signals, (*signals.shape[:2], *signals.shape[3:])
        signals = zeros((*shape[: n_axes + 1], size, *shape[n_axes + 2 :]), matrix)
        for tap in range(patches.widths[axis]):
            shifted = (*[slice(None)] * (n_axes + 1), slice(tap, tap + patches.counts[axis]), ...)
            signals[shifted] += taps[:, :, tap, ...]
    for axis, length in enumerate(patches.lengths, start=2):
        before, excess = (slice(None),) * axis, signals.shape[axis] - length
        if excess:
            signals[(*before, slice(excess), ...)] += signals[(*before, slice(length, None), ...)]
            signals = signals[(*before, slice(length), ...)]
    return signals


def _extent(patches: Windows) -> list[int]:
    return [count + width - 1 for count, width in zip(patches.counts, patches.widths, strict=True)]


def _shifts(patches: Windows) -> Iterator[list[slice]]:
    for tap in np.ndindex(patches.widths):
        yield [slice(at, at + count) for at, count in zip(tap, patches.counts, strict=True)]
