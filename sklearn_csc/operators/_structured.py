"""Convolutions as operators, applied by FFT."""

from typing import Any

import numpy as np

from .._base.arguments import check_number
from .._base.conversion import as_float_array
from .._runtime.arrays import Array, like, to_host
from .._runtime.memory import require_memory
from ._linear_map import LinearMap, Operator, PreparedOperator
from ._row_operator import Product
from ._weight_maps import CyclicMap, MatrixMap, WeightMap


class _Convolution(PreparedOperator):
    """The first columns of the circulant matrix of a kernel padded with zeros."""

    def __init__(self, kernel: np.ndarray, shape: tuple[int, int]) -> None:
        require_memory(64.0 * shape[0], f"A convolution of length {shape[0]}")
        super().__init__(kernel.dtype, shape)
        self.kernel = kernel

    def toarray(self) -> np.ndarray:
        """Return the operator as a NumPy matrix."""
        return self._map(self.kernel).dense()

    def _map(self, reference: Array) -> CyclicMap:
        column = np.pad(self.kernel, (0, self.shape[0] - len(self.kernel)))
        return CyclicMap(like(column, reference, reference.dtype), self.shape)

    def _products(self, reference: Array) -> tuple[Product, Product]:
        cyclic = self._map(reference)
        return cyclic.forward, cyclic.adjoint


class Circulant(_Convolution):
    """Circular convolution with a real kernel: the matrix ``scipy.linalg.circulant(kernel)``.

    Parameters
    ----------
    kernel : array-like of shape (kernel_length,)
        The first column of the matrix.
    size : int, default=None
        The length of the signal and of the result, to which the kernel is padded with zeros.
        By default it is the kernel's length.

    Attributes
    ----------
    kernel : ndarray of shape (kernel_length,)

    Examples
    --------
    >>> from sklearn_csc.operators import Circulant
    >>> (Circulant([1, 2], 4) @ [1, 1, 1, 4]).round(6)
    array([9., 3., 3., 6.])
    """

    def __init__(self, kernel: Any, size: int | None = None) -> None:
        kernel = _check_kernel(kernel)
        check_number("size", size, at_least=len(kernel), integer=True, optional=True)
        length = len(kernel) if size is None else int(size)
        super().__init__(kernel, (length, length))


class Toeplitz(_Convolution):
    """Full convolution with a real kernel, as in ``numpy.convolve(kernel, signal)``.

    Its shape is ``(size + kernel_length - 1, size)``.

    Parameters
    ----------
    kernel : array-like of shape (kernel_length,)
        The first column of the matrix, without its trailing zeros.
    size : int
        The length of the signal.

    Attributes
    ----------
    kernel : ndarray of shape (kernel_length,)

    Examples
    --------
    >>> from sklearn_csc.operators import Toeplitz
    >>> (Toeplitz([1, 2], 4) @ [1, 1, 1, 4]).round(6)
    array([1., 3., 3., 6., 8.])
    """

    def __init__(self, kernel: Any, size: int) -> None:
        kernel = _check_kernel(kernel)
        check_number("size", size, at_least=1, integer=True)
        super().__init__(kernel, (int(size) + len(kernel) - 1, int(size)))


def as_weight_map(operator: Operator, reference: Array) -> WeightMap:
    """Return a checked operator as a kernel if it is a convolution, and else as a matrix.

    It takes the type of ``reference``, real or complex.
    """
    if isinstance(operator, _Convolution):
        return operator._map(reference)
    return MatrixMap(like(LinearMap(operator, reference).dense(), reference, reference.dtype))


def as_map(operator: Operator, reference: Array) -> CyclicMap | LinearMap:
    """Make a checked operator ready for rows, transforming a convolution's kernel only once."""
    if isinstance(operator, _Convolution):
        return operator._map(reference)
    return LinearMap(operator, reference)


def _check_kernel(kernel: Any) -> np.ndarray:
    kernel = np.array(to_host(as_float_array("kernel", kernel)))
    if kernel.ndim != 1 or kernel.size == 0:
        raise ValueError(
            f"kernel has shape {kernel.shape}. Pass a 1-D array with at least one entry."
        )
    return kernel
