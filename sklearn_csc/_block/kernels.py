"""Steps of block ISTA on the CPU.

With a small real matrix, a few samples at a time take many steps while they are in the cache, and
the GIL is free throughout. Other operators are applied from Python, between calls of
`step_and_shrink`.
"""

import numpy as np

from .._optim.fista import extrapolate_rows
from .._runtime.arrays import Array, is_complex, is_host
from .._runtime.jit import kernel, lean_kernel
from ..operators._linear_map import Operator

_MOST_ENTRIES = 2**16
_GROUP_ROWS = 48


def is_small_matrix(operator: Operator, batch: Array) -> bool:
    """Tell whether `take_steps` suits an operator and a batch of measurements."""
    is_small = isinstance(operator, np.ndarray) and operator.size <= _MOST_ENTRIES
    return is_small and is_host(batch) and not is_complex(batch)


@kernel
def take_steps(
    n_steps: int,
    transposed: np.ndarray,
    weights: np.ndarray,
    strides: np.ndarray,
    thresholds: np.ndarray,
    edges: np.ndarray,
    measurements: np.ndarray,
    estimates: np.ndarray,
    lookaheads: np.ndarray,
    inertias: np.ndarray,
) -> None:
    """Repeat ``x = shrink(x + strides * weights.T (y - matrix x))`` in place, from the lookaheads.

    The first axis of ``weights``, ``strides`` and ``thresholds`` runs over the steps, or has length
    one. Samples have FISTA's momentum, unless ``inertias`` is empty.
    """
    (n_samples, n_vectors, n_columns), size = estimates.shape, 1 + _GROUP_ROWS // estimates.shape[1]
    scratch = np.empty(n_columns, estimates.dtype)
    for first in range(0, n_samples, size):
        stop = min(first + size, n_samples)
        old, ahead = estimates[first:stop], lookaheads[first:stop]
        data = measurements[first:stop].reshape(-1)
        residuals = np.empty((len(old) * n_vectors, transposed.shape[1]), old.dtype)
        new, directions, flat = np.empty_like(old), np.empty_like(old), residuals.reshape(-1)
        for step in range(n_steps):
            np.dot(ahead.reshape(-1, n_columns), transposed, residuals)
            for i in range(len(flat)):
                flat[i] = data[i] - flat[i]
            np.dot(residuals, weights[step % len(weights)], directions.reshape(-1, n_columns))
            stride, limits = strides[step % len(strides)], thresholds[step % len(thresholds)]
            limits = limits[first:stop] if len(limits) > 1 else limits
            step_and_shrink(ahead, directions, stride, limits, edges, scratch, new)
            if len(inertias):
                shape = (len(old), -1)
                rows = ahead.reshape(shape)
                extrapolate_rows(new.reshape(shape), old.reshape(shape), rows, inertias[first:stop])
            else:
                ahead = new
            old, new = new, old
        _copy(ahead.reshape(-1), lookaheads[first:stop].reshape(-1))
        _copy(old.reshape(-1), estimates[first:stop].reshape(-1))


@lean_kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@lean_kernel
def step_and_shrink(
    points: np.ndarray,
    directions: np.ndarray,
    strides: np.ndarray,
    thresholds: np.ndarray,
    edges: np.ndarray,
    scratch: np.ndarray,
    shrunk: np.ndarray,
) -> None:
    """Shorten each block of ``points + strides * directions`` by its threshold.

    Batches are real, ``(n_samples, n_vectors, n_columns)``, and blocks lie between ``edges``.
    ``thresholds`` is ``(n_samples or 1, n_blocks)``, and ``scratch`` has a number for each column.
    """
    n_samples, n_vectors, n_columns = points.shape
    one, is_single = np.float32(1), len(edges) == n_columns + 1
    for sample in range(n_samples):
        for column in range(n_columns):
            scratch[column] = 0
        for vector in range(n_vectors):
            point, direction = points[sample, vector], directions[sample, vector]
            moved = shrunk[sample, vector]
            for column in range(n_columns):
                moved[column] = point[column] + strides[column] * direction[column]
                scratch[column] += moved[column] * moved[column]
        limits = thresholds[sample % len(thresholds)]
        if is_single:  # This loop runs in vector registers, and the other does not.
            for column in range(n_columns):
                scratch[column] = one - min(limits[column] / np.sqrt(scratch[column]), one)
        else:
            for block in range(len(limits)):
                first, stop = edges[block], edges[block + 1]
                energy = scratch[first]
                for column in range(first + 1, stop):
                    energy += scratch[np.uint64(column)]
                gain = one - min(limits[block] / np.sqrt(energy), one)
                for column in range(first, stop):
                    scratch[np.uint64(column)] = gain
        for vector in range(n_vectors):
            moved = shrunk[sample, vector]
            for column in range(n_columns):
                moved[column] *= scratch[column]
