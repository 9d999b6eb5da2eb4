"""The block soft threshold on the CPU, in one pass over each sample."""

import numpy as np

from .._runtime.jit import lean_kernel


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
    ``thresholds`` is ``(n_samples, n_blocks)``, and ``scratch`` has a number for each column.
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
        limits = thresholds[sample]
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
