"""The banded elimination against a dense solve."""

import numpy as np
import pytest

from sklearn_csc._cosparse.banded_lu import factorize, substitute


@pytest.mark.parametrize(("size", "width"), [(1, 0), (5, 0), (2, 1), (30, 1), (30, 4), (6, 9)])
def test_solutions_are_those_of_the_dense_matrices(size, width, rng):
    rows, columns = np.nonzero(abs(np.subtract.outer(range(size), range(size))) <= width)
    entries, dense = rng.normal(size=(3, len(rows))), np.zeros((3, size, size))
    if width:
        entries[0, rows == columns] = 0  # Elimination without pivoting would divide by these.
    bands, sides = np.zeros((3, size, 3 * width + 1)), rng.normal(size=(3, size))
    dense[:, rows, columns] = bands[:, columns, 2 * width + rows - columns] = entries
    expected, pivots = np.linalg.solve(dense, sides[..., None]), np.empty((3, size), np.int64)
    factorize(bands, pivots)
    substitute(bands, pivots, sides)
    np.testing.assert_allclose(sides, expected[..., 0], rtol=1e-8)
