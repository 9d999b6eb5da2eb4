"""Gaussian elimination with partial pivoting, for a batch of band matrices.

SciPy's wrappers of LAPACK hold the GIL, and on narrow bands spend most of their time in calls.
With ``width`` diagonals on either side, entry ``(i, j)`` of a matrix is ``[j, 2 * width + i - j]``,
and the first ``width`` places of each column are zeros that pivoting may fill.
"""

import numpy as np

from .._runtime.jit import lean_kernel


@lean_kernel
def factorize(matrices: np.ndarray, pivots: np.ndarray) -> None:
    """Overwrite matrices by their factors, and note how far below each diagonal its pivot lay."""
    n_samples, size, height = matrices.shape
    width, diagonal = height // 3, 2 * (height // 3)
    for sample in range(n_samples):
        columns, reach = matrices[sample], 0
        for j in range(size):
            below, pivot = columns[j, diagonal : diagonal + min(width + 1, size - j)], 0
            for i in range(1, len(below)):
                pivot = i if abs(below[i]) > abs(below[pivot]) else pivot
            pivots[sample, j], reach = pivot, max(reach, min(j + width + pivot, size - 1))
            below[0], below[pivot] = below[pivot], below[0]
            for i in range(1, len(below)):
                below[i] /= below[0]
            for later in range(j + 1, reach + 1):
                entries = columns[later, diagonal + j - later :]
                top, entries[pivot] = entries[pivot], entries[0]
                entries[0] = top
                for i in range(1, len(below) if top else 0):
                    entries[np.uint64(i)] -= top * below[np.uint64(i)]


@lean_kernel
def substitute(factors: np.ndarray, pivots: np.ndarray, sides: np.ndarray) -> None:
    """Overwrite each sample's right-hand side by its solution."""
    n_samples, size, height = factors.shape
    width, diagonal = height // 3, 2 * (height // 3)
    for sample in range(n_samples):
        columns, side = factors[sample], sides[sample]
        for j in range(size):
            rest, below, pivot = side[j:], columns[j, diagonal:], pivots[sample, j]
            top, rest[pivot] = rest[pivot], rest[0]
            rest[0] = top
            for i in range(1, min(width + 1, size - j)):
                rest[np.uint64(i)] -= top * below[np.uint64(i)]
        for j in range(size - 1, -1, -1):
            count = min(diagonal, j)
            rest, above = side[j - count :], columns[j, diagonal - count :]
            side[j] = value = side[j] / columns[j, diagonal]
            for i in range(count):
                rest[i] -= value * above[i]
