"""Blocks of unknowns: their inner products, and the block soft threshold.

Block-sparse batches have the shape ``(n_samples, n_vectors, n_columns)``, so that one product
with the measurement operator serves all vectors and the Kronecker product is never formed.
"""

import numpy as np

from .._runtime.arrays import Array, is_host, like, namespace, zeros
from .._runtime.memory import batches

_CACHE_BYTES = 2**19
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


def chunks(batch: Array, n_columns: int, *, n_layers: int = 1, at_least: int = 1) -> list[slice]:
    """Split the samples so that each array stays in the CPU's cache, or all of them fill a GPU."""
    sample_bytes = 8 * batch.shape[1] * max(batch.shape[2], n_columns)
    if is_host(batch):
        n_cached = max(_CACHE_BYTES // sample_bytes, _FEWEST_ROWS // batch.shape[1], 1)
        at_least = max(at_least, -(-batch.shape[0] // n_cached))
    return batches(batch.shape[0], 10 * n_layers * sample_bytes, at_least)


def root_mean_square(values: Array) -> float:
    """Return the typical size of the entries, in any units without overflow or underflow."""
    xp = namespace(values)
    largest = float(xp.max(xp.abs(values)))
    return largest and largest * float(xp.mean((values / largest) ** 2)) ** 0.5


def column_inner(first: Array, second: Array) -> Array:
    """Sum the product over the vectors, giving ``(n_samples, n_columns)``."""
    if is_host(first):
        return np.einsum("nvc,nvc->nc", first, second)  # No temporary array: twice as fast.
    return namespace(first).sum(first * second, axis=1)


class Blocks:
    """Runs of ``size`` columns, taken across all vectors. The last run may be shorter."""

    def __init__(self, n_columns: int, size: int, n_vectors: int, reference: Array) -> None:
        self.n_columns = n_columns
        self.size = min(size, n_columns)
        self.count = -(-n_columns // self.size)
        widths = np.minimum(self.size, n_columns - self.size * np.arange(self.count))
        self.n_entries = like(widths * float(n_vectors), reference)

    def split(self, values: Array) -> Array:
        """Reshape the last axis to ``(count, size)``, padding the last block with zeros."""
        xp, leading = namespace(values), values.shape[:-1]
        if missing := self.count * self.size - self.n_columns:
            values = xp.concat([values, zeros((*leading, missing), values)], axis=-1)
        return xp.reshape(values, (*leading, self.count, self.size))

    def join(self, values: Array) -> Array:
        """Undo ``split``."""
        joined = namespace(values).reshape(values, (*values.shape[:-2], -1))
        return joined[..., : self.n_columns]

    def total(self, values: Array) -> Array:
        """Add up one value for each column into one for each block."""
        return values if self.size == 1 else namespace(values).sum(self.split(values), axis=-1)

    def inner(self, first: Array, second: Array) -> Array:
        """Return the inner product within each block, of shape ``(n_samples, count)``."""
        return self.total(column_inner(first, second))

    def norms(self, batch: Array) -> Array:
        """Return the Euclidean norm of each block."""
        return namespace(batch).sqrt(self.inner(batch, batch))

    def spread(self, values: Array) -> Array:
        """Shape one value for each block so that it broadcasts against a batch."""
        if self.size > 1:
            repeated = namespace(values).broadcast_to(values[..., None], (*values.shape, self.size))
            values = self.join(repeated)
        return values[:, None, :]

    def soft_threshold(self, batch: Array, threshold: Array) -> Array:
        """Shorten each block by a positive ``threshold``: the proximal map of the l2,1 norm."""
        return batch * self.spread(
            1 - threshold / namespace(batch).maximum(self.norms(batch), threshold)
        )
