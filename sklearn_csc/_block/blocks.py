"""Blocks of unknowns: their inner products, and the block soft threshold.

Block-sparse batches have the shape ``(n_samples, n_vectors, n_columns)``, so that one product
with the measurement operator serves all vectors and the Kronecker product is never formed.
"""

from typing import TypeAlias

import numpy as np

from .._runtime.arrays import (
    Array,
    is_complex,
    is_host,
    like,
    namespace,
    real_product,
    real_view,
    sample_sum,
    zeros,
)
from .._runtime.memory import BATCH_BYTES, batches
from .kernels import step_and_shrink

BlockSize: TypeAlias = int | tuple[int, ...]

_CACHE_BYTES = 2**21
"""On smaller arrays, threads spend their time handing the GIL to each other."""
_FEWEST_ROWS = 64
"""With fewer, a product with a large matrix waits for memory."""


def to_vectors(flat: Array, n_vectors: int) -> Array:
    """Turn rows that flatten ``(length, n_vectors)`` into a view ``(n, n_vectors, length)``."""
    xp = namespace(flat)
    return xp.permute_dims(xp.reshape(flat, (flat.shape[0], -1, n_vectors)), (0, 2, 1))


def to_flat(vectors: Array) -> Array:
    """Undo ``to_vectors``."""
    xp = namespace(vectors)
    return xp.reshape(xp.permute_dims(vectors, (0, 2, 1)), (vectors.shape[0], -1))


def chunks(batch: Array, n_columns: int, *, n_layers: int = 1, n_workers: int = 1) -> list[slice]:
    """Split the samples so that each array stays in the CPU's cache, or all of them fill a GPU."""
    sample_bytes = 8 * batch.shape[1] * max(batch.shape[2], n_columns)
    budget = BATCH_BYTES // (10 * n_layers)
    if is_host(batch):
        budget = min(budget, max(_CACHE_BYTES, _FEWEST_ROWS // batch.shape[1] * sample_bytes))
    return batches(batch.shape[0], sample_bytes, n_workers, budget)


def in_double(values: Array) -> Array:
    """Return real or complex values in double precision."""
    xp = namespace(values)
    return xp.astype(values, xp.complex128 if is_complex(values) else xp.float64, copy=False)


def root_mean_square(values: Array) -> float:
    """Return the typical size of the entries, in any units without overflow or underflow."""
    xp = namespace(values)
    sizes = xp.abs(values)
    largest = float(xp.max(sizes))
    return largest and largest * float(xp.mean((sizes / largest) ** 2)) ** 0.5


def column_inner(first: Array, second: Array) -> Array:
    """Sum the product over the vectors, giving ``(n_samples, n_columns)``.

    Complex entries count as pairs of real ones, so the result is real.
    """
    if not is_host(first):
        return namespace(first).sum(real_product(first, second), axis=1)
    if is_complex(first):
        sums = column_inner(real_view(first), real_view(second))
        return sums[:, ::2] + sums[:, 1::2]
    return np.einsum("nvc,nvc->nc", first, second)  # No temporary array: twice as fast.


def sample_inner(first: Array, second: Array) -> Array:
    """Return the real inner product of each sample."""
    return sample_sum(column_inner(first, second))


def total_inner(first: Array, second: Array) -> Array:
    """Return the real inner product of two whole arrays."""
    xp = namespace(first)
    if is_complex(first):
        return xp.sum(column_inner(first, second))
    return xp.reshape(first, (-1,)) @ xp.reshape(second, (-1,))


class Blocks:
    """Runs of columns, taken across all vectors.

    They have the sizes listed, or else one ``size``, and then the last may be shorter.
    """

    def __init__(self, n_columns: int, size: BlockSize, n_vectors: int, reference: Array) -> None:
        self.n_columns, self._places, self._owners = n_columns, None, None
        if isinstance(size, tuple):
            widths = np.array(size)
        else:
            widths = np.diff(np.arange(0, n_columns, size), append=n_columns)
        self.size, self.count = int(widths.max()), len(widths)
        self.edges = np.cumsum(np.append(0, widths))
        self.n_entries = like(widths * float(n_vectors * (1 + is_complex(reference))), reference)
        """The real numbers in each block."""
        if isinstance(size, tuple):
            is_filled = (np.arange(self.size) < widths[:, None]).ravel()
            self._sources = like(
                np.where(is_filled, np.cumsum(is_filled) - 1, n_columns), reference
            )
            self._places = like(np.flatnonzero(is_filled), reference)
            self._owners = like(np.repeat(np.arange(self.count), widths), reference)

    def split(self, values: Array) -> Array:
        """Reshape the last axis to ``(count, size)``, padding the shorter blocks with zeros."""
        xp, leading = namespace(values), values.shape[:-1]
        if self._places is not None:
            padded = xp.concat([values, zeros((*leading, 1), values)], axis=-1)
            values = xp.take(padded, self._sources, axis=-1)
        elif missing := self.count * self.size - self.n_columns:
            values = xp.concat([values, zeros((*leading, missing), values)], axis=-1)
        return xp.reshape(values, (*leading, self.count, self.size))

    def join(self, values: Array) -> Array:
        """Undo ``split``."""
        xp = namespace(values)
        joined = xp.reshape(values, (*values.shape[:-2], -1))
        if self._places is not None:
            return xp.take(joined, self._places, axis=-1)
        return joined[..., : self.n_columns]

    def total(self, values: Array) -> Array:
        """Add up one value for each column into one for each block."""
        if self._places is not None and is_host(values):
            return np.add.reduceat(values, self.edges[:-1], axis=-1)
        return values if self.size == 1 else namespace(values).sum(self.split(values), axis=-1)

    def inner(self, first: Array, second: Array) -> Array:
        """Return the inner product within each block, of shape ``(n_samples, count)``."""
        return self.total(column_inner(first, second))

    def norms(self, batch: Array) -> Array:
        """Return the Euclidean norm of each block."""
        return namespace(batch).sqrt(self.inner(batch, batch))

    def spread(self, values: Array) -> Array:
        """Shape one value for each block so that it broadcasts against a batch."""
        if self._owners is not None:
            values = namespace(values).take(values, self._owners, axis=-1)
        elif self.size > 1:
            repeated = namespace(values).broadcast_to(values[..., None], (*values.shape, self.size))
            values = self.join(repeated)
        return values[:, None, :]

    def proximal_step(
        self, point: Array, direction: Array, strides: Array, thresholds: Array
    ) -> Array:
        """Shorten each block of ``point + strides * direction`` by its positive threshold.

        That is the proximal map of the l2,1 norm. ``strides`` has a number for each column, and
        ``thresholds`` one for each sample and block.
        """
        if not is_host(point):
            moved = point + strides * direction
            norms = namespace(point).maximum(self.norms(moved), thresholds)
            return moved * self.spread(1 - thresholds / norms)
        n_parts, shrunk = 1 + is_complex(point), np.empty(point.shape, point.dtype)
        strides = np.repeat(strides, n_parts)
        step_and_shrink(
            real_view(point),
            real_view(direction),
            strides,
            thresholds,
            n_parts * self.edges,
            np.empty_like(strides),
            real_view(shrunk),
        )
        return shrunk
