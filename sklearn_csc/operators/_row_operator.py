"""The base of the package's operators: SciPy's protocol, on arrays of any library."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._base.stored import Stored
from .._runtime.arrays import (
    Array,
    has_double,
    is_complex,
    is_host,
    namespace,
    on_gpu_of,
    stays_on_device,
)

Product: TypeAlias = Callable[[Array], Array]


def conjugate(array: Array) -> Array:
    """Return the complex conjugate, or a real array as it is."""
    return namespace(array).conj(array) if is_complex(array) else array


def fft_of(array: Array) -> Any:
    """Return the FFT module for an array. On the CPU, SciPy's is faster than NumPy's."""
    return scipy.fft if is_host(array) else namespace(array).fft


class RowOperator(Stored, LinearOperator):
    """A ``LinearOperator`` defined by its action on a batch of rows.

    Subclasses write ``_forward_rows`` and ``_adjoint_rows`` against the array API. Both take a
    2-D float array, real or complex, keep its precision and never write to it.
    """

    def _forward_rows(self, rows: Array) -> Array:
        raise NotImplementedError

    def _adjoint_rows(self, rows: Array) -> Array:
        raise NotImplementedError

    def _products(self, reference: Array) -> tuple[Product, Product]:
        """Return both products, for repeated use on real rows like ``reference``.

        An operator with large constants overrides this, to move them to the device only once.
        """
        return self._forward_rows, self._adjoint_rows

    def _power_spectrum(self) -> np.ndarray | None:
        """Return a circular convolution that bounds the Gram matrix, if one is known.

        The result holds its eigenvalues, on the real transform's half of ``signal_shape``.
        """
        return None

    def _squared_norm_bound(self) -> float | None:
        """Return a close bound on the squared spectral norm, if one is known."""
        return None

    def matvec(self, x: Array) -> Array:
        """Apply the operator to a vector."""
        return self._apply(x)

    def matmat(self, X: Array) -> Array:
        """Apply the operator to each column of a matrix."""
        return self._apply(X)

    def rmatvec(self, x: Array) -> Array:
        """Apply the adjoint to a vector."""
        return self.H._apply(x)

    def rmatmat(self, X: Array) -> Array:
        """Apply the adjoint to each column of a matrix."""
        return self.H._apply(X)

    def dot(self, x: Any) -> Any:
        """Multiply by a vector, a matrix, a number or another operator."""
        if isinstance(x, LinearOperator) or np.isscalar(x):
            return super().dot(x)
        return self._apply(x)

    _matvec, _matmat, _rmatvec, _rmatmat = matvec, matmat, rmatvec, rmatmat

    def _adjoint(self) -> "RowOperator":
        return _Flipped(self, conjugate=True)

    def _transpose(self) -> "RowOperator":
        return _Flipped(self, conjugate=False)

    def _apply(self, columns: Any) -> Array:
        if scipy.sparse.issparse(columns):
            columns = columns.toarray()
        if np.ma.is_masked(columns):
            raise ValueError(
                "An operator cannot be applied to masked entries. Fill them in, as with filled(0)."
            )
        if not stays_on_device(columns):
            columns = np.asarray(columns)
        if columns.ndim not in (1, 2) or columns.shape[0] != self.shape[1]:
            raise ValueError(
                f"An operator of shape {self.shape} cannot be applied to an array of shape "
                f"{tuple(columns.shape)}. Pass a flat vector of length {self.shape[1]}, such as "
                "image.ravel(), or a matrix with one such vector in each column."
            )
        with on_gpu_of(columns):
            return self._forward_columns(columns)

    def _forward_columns(self, columns: Array) -> Array:
        xp = namespace(columns)
        if not xp.isdtype(columns.dtype, ("real floating", "complex floating")):
            columns = xp.astype(columns, xp.float64 if has_double(columns) else xp.float32)
        elif is_host(columns):  # Half precision and foreign byte orders.
            columns = columns.astype(np.promote_types(columns.dtype, np.float32), copy=False)
        if columns.ndim == 1:
            return self._forward_rows(columns[None, :])[0, :]
        return self._forward_rows(columns.T).T


class _Flipped(RowOperator):
    """The adjoint or the transpose of an operator."""

    def __init__(self, operator: RowOperator, conjugate: bool) -> None:
        super().__init__(operator.dtype, operator.shape[::-1])
        self.operator = operator
        self.is_adjoint = conjugate or operator.dtype.kind != "c"

    def _forward_rows(self, rows: Array) -> Array:
        return self._conjugate(self.operator._adjoint_rows(self._conjugate(rows)))

    def _adjoint_rows(self, rows: Array) -> Array:
        return self._conjugate(self.operator._forward_rows(self._conjugate(rows)))

    def _products(self, reference: Array) -> tuple[Product, Product]:
        forward, adjoint = self.operator._products(reference)
        return (
            lambda rows: self._conjugate(adjoint(self._conjugate(rows))),
            lambda rows: self._conjugate(forward(self._conjugate(rows))),
        )

    def _conjugate(self, rows: Array) -> Array:
        return rows if self.is_adjoint else namespace(rows).conj(rows)
