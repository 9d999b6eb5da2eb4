import pickle

import numpy as np
import pytest
import scipy.linalg

from sklearn_csc._runtime.arrays import to_host
from sklearn_csc.operators import Circulant, Toeplitz

KERNEL = np.array([1.0, -2.0, 0.5, 3.0])
CASES = {
    "circulant": (Circulant(KERNEL), scipy.linalg.circulant(KERNEL)),
    "padded": (Circulant(KERNEL, 7), scipy.linalg.circulant(np.pad(KERNEL, (0, 3)))),
    "toeplitz": (Toeplitz(KERNEL, 10), scipy.linalg.convolution_matrix(KERNEL, 10)),
    "long kernel": (Toeplitz(KERNEL, 2), scipy.linalg.convolution_matrix(KERNEL, 2)),
    "scalar": (Circulant([2]), np.array([[2.0]])),
}
cases = pytest.mark.parametrize(("operator", "matrix"), CASES.values(), ids=CASES)


@cases
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
def test_products_match_scipys_matrix(operator, matrix, dtype, rng):
    x, y = (rng.standard_normal((n, 3)).astype(dtype) for n in matrix.shape[::-1])
    if dtype is np.complex128:
        x, y = x + 1j * x[::-1], y - 2j * y[::-1]
    operator = pickle.loads(pickle.dumps(operator))
    atol = 100 * np.finfo(dtype).eps
    np.testing.assert_array_equal(operator.toarray(), matrix)
    np.testing.assert_allclose(operator @ x, matrix @ x, atol=atol)
    np.testing.assert_allclose(operator.H @ y[:, 0], matrix.T @ y[:, 0], atol=atol)
    assert (operator @ x).dtype == dtype


@cases
def test_products_stay_on_the_device(operator, matrix, on_device, rng):
    x, y = (rng.standard_normal(n) for n in matrix.shape[::-1])
    result = operator @ on_device(x)
    assert result.device == on_device(x).device
    np.testing.assert_allclose(to_host(result), matrix @ x, atol=1e-12)
    np.testing.assert_allclose(to_host(operator.rmatvec(on_device(y))), matrix.T @ y, atol=1e-12)


def test_kernel_is_copied():
    kernel = KERNEL.copy()
    operator = Circulant(kernel)
    kernel[:] = 0
    np.testing.assert_array_equal(operator.kernel, KERNEL)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Circulant(np.eye(3)), ValueError, r"kernel has shape \(3, 3\)"),
        (lambda: Circulant([]), ValueError, "kernel has shape"),
        (lambda: Circulant([1, np.nan]), ValueError, "kernel contains NaN"),
        (lambda: Circulant(KERNEL, 3), ValueError, "size=3.*>= 4"),
        (lambda: Toeplitz(KERNEL, 0), ValueError, "size=0"),
        (lambda: Toeplitz(KERNEL, 10**13), MemoryError, "convolution of length"),
    ],
)
def test_bad_arguments_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_operators_refuse_masked_entries():
    with pytest.raises(ValueError, match="masked"):
        Circulant([1.0, 2.0]) @ np.ma.masked_array([1.0, 2.0], [True, False])
