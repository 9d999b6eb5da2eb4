"""Any chosen patches of a ``(n_channels, *spatial)`` signal: reading them, and averaging them.

A patch is named by its *start*, the flat position of its first entry.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.ndimage

from .._runtime.jit import lean_kernel
from .._runtime.threads import ThreadPool

Estimates = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Starts ``(n,)``, their patches ``(n_channels, n, size)``, and weights ``(n_channels, n)``."""

_TASK_ENTRIES = 2**18
_TASKS_PER_THREAD = 8


class Patches:
    """The boxes of one shape that lie inside signals of one shape."""

    def __init__(self, spatial: Sequence[int], shape: Sequence[int], pool: ThreadPool) -> None:
        self.spatial, self.shape, self.pool = tuple(spatial), tuple(shape), pool
        self.size = math.prod(shape)
        self.counts = tuple(n - m + 1 for n, m in zip(spatial, shape, strict=True))
        self.runs = self.starts([*map(np.arange, shape[:-1]), np.arange(1)])
        """The offsets at which a patch's runs along the last axis begin."""

    def starts(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """Return the starts on a grid, given its positions along each axis."""
        return np.ravel_multi_index(np.ix_(*positions), self.spatial).ravel()

    def touching(self, entries: np.ndarray) -> np.ndarray:
        """Return the starts of the patches that hold an entry of a spatial mask."""
        origin = [-(m // 2) for m in self.shape]
        touches = scipy.ndimage.maximum_filter(entries, self.shape, mode="constant", origin=origin)
        return np.ravel_multi_index(touches[tuple(map(slice, self.counts))].nonzero(), self.spatial)

    def sample(self, most: int) -> np.ndarray:
        """Return starts at random, the same every time."""
        total = math.prod(self.counts)
        chosen = np.sort(np.random.default_rng(0).choice(total, min(total, most), replace=False))
        return np.ravel_multi_index(np.unravel_index(chosen, self.counts), self.spatial)

    def read(self, signal: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Return ``(n_channels, len(starts), size)``."""
        patches = np.empty((len(signal), len(starts), self.size), signal.dtype)
        _read(signal.reshape(len(signal), -1), starts, self.runs, patches)
        return patches

    def batches(self, starts: np.ndarray, n_channels: int) -> list[np.ndarray]:
        """Cut starts into tasks. They follow from the shapes, and not from the threads."""
        step = max(1, _TASK_ENTRIES // (n_channels * self.size))
        return [starts[first : first + step] for first in range(0, len(starts), step)]

    def in_order(self, function: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[Any]:
        """Yield the tasks' results, and hold only a few for each thread at a time."""
        step = _TASKS_PER_THREAD * self.pool.n_threads if self.pool.n_threads > 1 else 1
        for first in range(0, len(tasks), step):
            yield from self.pool.map(function, tasks[first : first + step])

    def average(
        self,
        estimate: Callable[[Any], Estimates],
        tasks: Sequence[Any],
        like: np.ndarray,
        at: Any = ...,
    ) -> np.ndarray:
        """Return the weighted mean of all tasks' patches, or only its entries at an index."""
        sums, totals = (np.zeros(like.shape, like.dtype) for _ in range(2))
        flat = sums.reshape(len(like), -1), totals.reshape(len(like), -1)
        for starts, *arrays in self.in_order(estimate, tasks):
            patches, weights = (np.ascontiguousarray(each, like.dtype) for each in arrays)
            _add(*flat, starts, self.runs, patches, weights)
        return sums[at] / totals[at]


def mirrored(signal: np.ndarray, shape: Sequence[int]) -> tuple[np.ndarray, tuple[slice, ...]]:
    """Pad a signal so that every entry is in as many patches. Also return where it lies."""
    padded = np.pad(signal, [(0, 0), *((m - 1, m - 1) for m in shape)], "symmetric")
    inside = (slice(m - 1, m - 1 + n) for n, m in zip(signal.shape[1:], shape, strict=True))
    return np.ascontiguousarray(padded), (slice(None), *inside)


# Unsigned indices spare the test for negative ones, which would keep the loops from vectorising.
@lean_kernel
def _read(signal: np.ndarray, starts: np.ndarray, rows: np.ndarray, patches: np.ndarray) -> None:
    width = patches.shape[2] // len(rows)
    for channel in range(len(signal)):
        for patch in range(len(starts)):
            for row in range(len(rows)):
                source, target = np.uint64(starts[patch] + rows[row]), np.uint64(row * width)
                for tap in range(np.uint64(width)):
                    patches[channel, patch, target + tap] = signal[channel, source + tap]


@lean_kernel
def _add(
    sums: np.ndarray,
    totals: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    patches: np.ndarray,
    weights: np.ndarray,
) -> None:
    width = patches.shape[2] // len(rows)
    for channel in range(len(sums)):
        for patch in range(len(starts)):
            weight = weights[channel, patch]
            for row in range(len(rows)):
                target, source = np.uint64(starts[patch] + rows[row]), np.uint64(row * width)
                for tap in range(np.uint64(width)):
                    sums[channel, target + tap] += weight * patches[channel, patch, source + tap]
                    totals[channel, target + tap] += weight
