"""Measuring signals over atom-sized stretches, on a grid of blocks a quarter of an atom long."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.ndimage

from ..._runtime.arrays import Array, divide, to_host
from ..._runtime.memory import batches
from ..._runtime.threads import ThreadPool
from ..model.peaks import Coefficients
from .shards import cut_patch

_BLOCKS_PER_ATOM = 4
_LONG = 5
_LEVEL = 0.7
"""The share of a plateau's energy that lies in its mean."""
_CHUNK = 2**18
"""Entries that are measured at a time."""
_FEW_BLOCKS = 2**16

_Blocks: TypeAlias = tuple[slice, slice]


class Stretches:
    """A stretch is centred on each block. Measures are ``(n_samples, *blocks)``, on the host."""

    def __init__(self, signals: Array, atom_shape: tuple[int, ...], n_threads: int) -> None:
        self._n_threads = n_threads
        self.signals, self.spatial = signals, tuple(signals.shape[2:])
        lengths = tuple(map(min, atom_shape, self.spatial))
        self.block = tuple(-(-m // _BLOCKS_PER_ATOM) for m in lengths)
        self.shape = (signals.shape[0], *np.ceil(np.divide(self.spatial, self.block)).astype(int))
        self._span = (1, *(m // b | 1 for m, b in zip(lengths, self.block, strict=True)))
        self.n_blocks = math.prod(map(min, self._span, self.shape))
        """In one stretch."""
        self.n_entries = self.n_blocks * math.prod(self.block) * signals.shape[1]
        self.loudness = self.loudness_of(signals)

    def loudness_of(self, signals: Array) -> np.ndarray:
        """Stack each stretch's mean square, its largest, and the mean over several stretches.

        NaN is passed over.
        """
        sums, peaks, counts = np.zeros((3, *self.shape))

        def measure(blocks: _Blocks) -> None:
            squares = np.square(self._values(signals, blocks), dtype=np.float64)
            seen = ~np.isnan(squares)
            squares[~seen] = 0
            sums[blocks] = self._by_block(squares.sum(axis=1))
            peaks[blocks] = self._by_block(squares.max(axis=1), np.maximum)
            counts[blocks] = self._by_block(seen.sum(axis=1))

        self.map(measure, self._chunks())
        peaks = scipy.ndimage.maximum_filter(peaks, np.minimum(self._span, 3), mode="constant")
        short, long = self.map(
            lambda spans: divide(self._total(sums, spans), self._total(counts, spans)),
            [self._span, [_LONG * n for n in self._span]],
        )
        # The long mean would otherwise mark the quiet stretches far around an artefact.
        return np.stack([short, peaks, np.minimum(long, short)])

    def map(self, function: Callable[..., Any], *items: Iterable[Any]) -> list[Any]:
        """Run tasks that each go through the blocks, on threads if there are many blocks."""
        with ThreadPool(self._n_threads if math.prod(self.shape) > _FEW_BLOCKS else 1) as pool:
            return pool.map(function, *items)

    def plateaus(self) -> np.ndarray:
        """Return the mean square where the signals are level for two atoms' lengths, else zero."""
        sums = np.zeros((self.signals.shape[1], *self.shape))
        energy, sizes = np.zeros((2, *self.shape))
        for blocks in self._chunks():
            values = np.nan_to_num(self._values(self.signals, blocks).astype(np.float64))
            sums[:, *blocks] = self._by_block(values).swapaxes(0, 1)
            energy[blocks] = self._by_block(np.square(values).sum(axis=1))
            sizes[blocks] = self._by_block(np.ones_like(values[:, 0]))
        span, level = [2 * n - 1 for n in self._span], np.zeros(self.shape)
        sizes = self._total(sizes, span)
        for channel in sums:
            level += self._total(channel, span) ** 2 / sizes
        level *= level > _LEVEL * self._total(energy, span)
        return scipy.ndimage.maximum_filter(level / (sizes * len(sums)), span, mode="constant")

    def code_l1_norms(self, found: Coefficients) -> np.ndarray:
        """Return the sum of the magnitudes of the coefficients in each stretch."""
        sums = np.zeros(self.shape)
        np.add.at(sums, self.blocks_of(found), np.abs(found.value))
        return self._total(sums, self._span)

    def blocks_of(self, found: Coefficients) -> tuple[np.ndarray, ...]:
        """Return the index of the block that is nearest to each coefficient."""
        inside = np.clip(found.position, 0, np.subtract(self.spatial, 1))
        return found.sample, *(inside // self.block).T

    def patches(self, blocks: np.ndarray) -> np.ndarray:
        """Return the signals in the stretches of some flat block indices, with zeros for NaN."""
        samples, *index = np.unravel_index(blocks, self.shape)
        corners = (
            np.maximum(0, np.transpose(index) - np.floor_divide(self._span[1:], 2)) * self.block
        )
        lengths = tuple(np.minimum(np.multiply(self._span[1:], self.block), self.spatial).tolist())
        places = zip(samples, corners, strict=True)
        cut = [to_host(cut_patch(self.signals, *place, lengths)) for place in places]
        return np.nan_to_num(np.array(cut, np.float64))

    def on_points(self, mask: np.ndarray) -> np.ndarray:
        """Spread a mask of the blocks over the samples' points."""
        for axis, (size, length) in enumerate(zip(self.block, self.spatial, strict=True), start=1):
            mask = np.take(mask, np.arange(length) // size, axis)
        return mask

    def _chunks(self) -> Iterator[_Blocks]:
        """Yield the index of a part of the blocks at a time."""
        n_samples, n_channels, _, *rest = self.signals.shape
        row = n_channels * self.block[0] * math.prod(rest)
        for samples in batches(n_samples, row * self.shape[1], budget=_CHUNK):
            yield from ((samples, rows) for rows in batches(self.shape[1], row, budget=_CHUNK))

    def _values(self, signals: Array, blocks: _Blocks) -> np.ndarray:
        (samples, rows), size = blocks, self.block[0]
        span = slice(rows.start * size, min(rows.stop * size, self.spatial[0]))
        return to_host(signals[samples, :, span, ...])

    def _by_block(self, values: np.ndarray, join: np.ufunc = np.add) -> np.ndarray:
        for axis, size in enumerate(self.block, start=-len(self.block)):
            values = join.reduceat(values, np.arange(0, values.shape[axis], size), axis)
        return values

    def _total(self, sums: np.ndarray, spans: Sequence[int]) -> np.ndarray:
        """Add up the blocks round each one. An artefact would spoil a running sum."""
        for axis, span in enumerate(spans[1:], start=1):
            sums = scipy.ndimage.correlate1d(sums, np.ones(span), axis, mode="constant")
        return sums
