"""Every kind of operator acts as its explicit matrix does."""

import numpy as np
import pylops
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sklearn_csc._runtime.arrays import device_of, to_host
from sklearn_csc.operators._linear_map import LinearMap, check_operator

KINDS = {
    "array": np.asarray,
    "list": np.ndarray.tolist,
    "sparse": scipy.sparse.coo_matrix,
    "scipy": aslinearoperator,
    "pylops": lambda matrix: pylops.MatrixMult(matrix, dtype=matrix.dtype),
}


def draw(rng, shape, is_complex):
    values = rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)
    return values * (rng.random(shape) < 0.7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("complex_matrix", [False, True])
@pytest.mark.parametrize("complex_rows", [False, True])
def test_products_match_the_matrix(kind, complex_matrix, complex_rows, rng, on_device):
    matrix = draw(rng, (4, 6), complex_matrix)
    operator = check_operator("measurement", KINDS[kind](matrix), allow_complex=True)
    right, left = draw(rng, (3, 6), complex_rows), draw(rng, (3, 4), complex_rows)
    for move in (np.asarray, on_device):
        linear = LinearMap(operator, move(right))
        results = linear.forward(move(right)), linear.adjoint(move(left)), linear.dense()
        expected = right @ matrix.T, left @ matrix.conj(), matrix
        for result, values in zip(results, expected, strict=True):
            assert device_of(result) == device_of(move(right))
            np.testing.assert_allclose(to_host(result), values, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_single_precision_is_kept(kind, rng):
    rows = np.ones((2, 3), dtype=np.float32)
    linear = LinearMap(check_operator("measurement", KINDS[kind](rng.normal(size=(5, 3)))), rows)
    assert linear.adjoint(linear.forward(rows)).dtype == linear.dense().dtype == np.float32


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.ones(3), r"measurement has shape \(3,\)"),
        (np.ones((0, 3)), "at least one row"),
        (1j * np.eye(2), "complex"),
        (scipy.sparse.csr_array([[np.nan]]), "measurement contains NaN"),
        (LinearOperator((2, 2), matvec=lambda x: x), "no adjoint"),
    ],
)
def test_bad_operators_are_named(value, message):
    with pytest.raises(ValueError, match=message):
        check_operator("measurement", value)
