"""Users' linear operators: checked once, then applied to batches of rows on any device."""

import sys
from functools import partial
from typing import Any, TypeAlias

import array_api_compat
import numpy as np
import scipy.sparse

from .._base.conversion import as_float_array
from .._runtime.arrays import (
    Array,
    complex_dtype,
    device_of,
    divide,
    is_complex,
    is_gpu_sparse,
    is_host,
    like,
    namespace,
    real_dtype,
    to_host,
    zeros,
)
from .._runtime.devices import to_device, to_gpu_sparse
from .._runtime.memory import require_memory
from ._row_operator import Product, RowOperator, conjugate

Operator: TypeAlias = Any
"""A dense array, a CSR array, or an object with SciPy's ``LinearOperator`` protocol."""

_POWER_ITERATIONS = 40


def check_operator(
    name: str, value: Any, *, allow_complex: bool = False, cure: str = "Pass a real operator."
) -> Operator:
    """Validate a user's operator. The result is fit to be stored on an estimator.

    Dense and sparse arrays are copied; matrix-free operators are returned as they are.
    """
    if hasattr(value, "matvec"):
        operator = _check_protocol(name, value)
    elif scipy.sparse.issparse(value) or is_gpu_sparse(value):
        operator = scipy.sparse.csr_array(to_host(value), copy=True)
        operator.data = as_float_array(name, operator.data, allow_complex=True)
    else:
        operator = as_float_array(name, value, allow_complex=True)
        operator = namespace(operator).asarray(operator, copy=True)
    if len(operator.shape) != 2 or 0 in operator.shape:
        raise ValueError(
            f"{name} has shape {tuple(operator.shape)}. Pass a matrix or a linear operator with "
            "at least one row and one column."
        )
    if is_complex_operator(operator) and not allow_complex:
        raise ValueError(f"{name} has the complex type {operator.dtype}. {cure}")
    return operator


def place_operator(operator: Operator | None, reference: Array) -> Operator | None:
    """Move a dense operator to the device of ``reference``, in its own precision."""
    if not array_api_compat.is_array_api_obj(operator):
        return operator
    xp, is_single = namespace(reference), real_dtype(operator) == namespace(operator).float32
    return like(operator, like(np.empty(0), reference, xp.float32 if is_single else xp.float64))


def is_complex_operator(operator: Operator) -> bool:
    """Tell whether a checked operator has complex entries."""
    if hasattr(operator, "matvec"):
        return np.dtype(getattr(operator, "dtype", None)).kind == "c"
    return is_complex(operator)


class LinearMap:
    """A checked operator, made ready for rows with the device and precision of ``reference``.

    Estimators store the operator, never this. A matrix-free operator that only knows NumPy is
    written out once for other devices, so that no product goes through the host. One that only
    knows CuPy gets the host's rows by way of the GPU.
    """

    def __init__(self, operator: Operator, reference: Array) -> None:
        self.operator = operator
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))
        self.is_complex = is_complex_operator(operator)
        self._reference = zeros((0,), reference, real_dtype(reference))
        self._forward, self._adjoint = _products(operator, self._reference)

    def __reduce__(self) -> tuple[Any, ...]:
        return LinearMap, (self.operator, self._reference)

    def forward(self, rows: Array) -> Array:
        """Map ``(n_samples, shape[1])`` to ``(n_samples, shape[0])``."""
        return self._apply(self._forward, rows)

    def adjoint(self, rows: Array) -> Array:
        """Map ``(n_samples, shape[0])`` to ``(n_samples, shape[1])``, by the conjugate."""
        return self._apply(self._adjoint, rows)

    def dense(self) -> Array:
        """Return the operator's matrix on the device. Never write to it."""
        require_memory(
            24.0 * self.shape[0] * self.shape[1], f"An operator of shape {self.shape} as a matrix"
        )
        if scipy.sparse.issparse(self.operator):
            return like(self.operator.toarray(), self._reference)
        if not hasattr(self.operator, "matvec"):
            return like(self.operator, self._reference)
        xp, reference = namespace(self._reference), self._reference
        # A user's complex operator may be linear over the reals only. Its adjoint then hides rows.
        is_linear = isinstance(self.operator, RowOperator) or not self.is_complex
        by_rows = is_linear and self.shape[0] < self.shape[1]
        size = self.shape[0 if by_rows else 1]
        identity = xp.eye(size, dtype=reference.dtype, device=device_of(reference))
        if by_rows:
            return conjugate(self.adjoint(identity))
        return self.forward(identity).T

    def probe(self) -> Array:
        """Return one row of Gaussian noise to apply the operator to, the same every time."""
        return like(np.random.default_rng(0).normal(size=(1, self.shape[1])), self._reference)

    def estimate_squared_norm(self) -> float:
        """Return the squared spectral norm, by power iteration: a few per cent low at worst."""
        if isinstance(self.operator, RowOperator) and (
            bound := self.operator._squared_norm_bound()
        ):
            return bound
        vector = self.probe()
        xp = namespace(vector)
        for _ in range(_POWER_ITERATIONS):
            vector = self.adjoint(self.forward(divide(vector, xp.linalg.vector_norm(vector))))
        return float(xp.linalg.vector_norm(vector))

    def _apply(self, product: Product, rows: Array) -> Array:
        xp = namespace(rows)
        if self.is_complex:
            dtype = complex_dtype(rows)  # The adjoint of a real FFT returns real values.
            return xp.astype(product(xp.astype(rows, dtype, copy=False)), dtype, copy=False)
        if is_complex(rows):  # Real operators may drop or refuse an imaginary part.
            real, imaginary = (
                xp.astype(product(part), rows.dtype) for part in (xp.real(rows), xp.imag(rows))
            )
            return real + 1j * imaginary
        return product(rows)


def host_matrix(operator: Operator) -> np.ndarray:
    """Return a checked operator's matrix on the host, in double precision. Never write to it."""
    return LinearMap(operator, np.empty(0)).dense()


class PreparedOperator(RowOperator):
    """An operator with constants to prepare for a device. It writes ``_products`` alone."""

    def _forward_rows(self, rows: Array) -> Array:
        return LinearMap(self, rows).forward(rows)

    def _adjoint_rows(self, rows: Array) -> Array:
        return LinearMap(self, rows).adjoint(rows)


def _check_protocol(name: str, operator: Any) -> Operator:
    cure = "Give it shape, matvec and rmatvec, as scipy.sparse.linalg.LinearOperator has."
    if len(getattr(operator, "shape", ())) != 2 or not hasattr(operator, "rmatvec"):
        raise ValueError(f"{name}={operator!r} is not a complete linear operator. {cure}")
    if isinstance(operator, scipy.sparse.linalg.LinearOperator):
        require_memory(16.0 * max(operator.shape), f"One product with {name}")
        try:
            LinearMap(operator, np.empty(0)).adjoint(np.zeros((1, operator.shape[0])))
        except NotImplementedError as error:
            raise ValueError(f"{name}={operator!r} has no adjoint. {cure}") from error
    return operator


def needs_matrix(operator: Operator, reference: Array) -> bool:
    """Tell whether a matrix-free operator must be written out to act on arrays like these."""
    if isinstance(operator, RowOperator) or not hasattr(operator, "matvec"):
        return False
    return not (is_host(reference) or _accepts_cupy(operator, reference))


def _products(operator: Operator, reference: Array) -> tuple[Product, Product]:
    if isinstance(operator, RowOperator):
        return operator._products(reference)
    if scipy.sparse.issparse(operator):
        return _sparse_product(operator, reference), _sparse_product(operator.conj().T, reference)
    if hasattr(operator, "matvec"):
        if is_host(reference) and _needs_cupy(operator):
            return partial(_through_gpu, operator.matvec), partial(_through_gpu, operator.rmatvec)
        if not needs_matrix(operator, reference):
            matvec = operator.matvec
            if is_complex_operator(operator) and _refuses_complex(operator, reference):
                matvec = partial(_on_real_part, matvec)
            return partial(_row_by_row, matvec), partial(_row_by_row, operator.rmatvec)
        operator = host_matrix(operator)
    matrix = like(operator, reference)
    conjugated = conjugate(matrix)
    return (lambda rows: rows @ matrix.T), (lambda rows: rows @ conjugated)


def _accepts(operator: Operator, reference: Array) -> bool:
    """Tell whether both products of a matrix-free operator work on arrays like ``reference``."""
    n_rows, n_columns = operator.shape
    try:
        images = (
            operator.matvec(zeros((n_columns,), reference)),
            operator.rmatvec(zeros((n_rows,), reference)),
        )
    except Exception:  # Each library has its own error for a foreign array.
        return False
    return all(is_host(image) == is_host(reference) for image in images)


def _refuses_complex(operator: Operator, reference: Array) -> bool:
    """Tell whether ``matvec`` takes real vectors only, as one built on ``rfft`` does."""
    try:
        operator.matvec(zeros((operator.shape[1],), reference, complex_dtype(reference)))
    except TypeError:
        return True
    return False


def _on_real_part(matvec: Product, vector: Array) -> Array:
    return matvec(namespace(vector).real(vector))


def _accepts_cupy(operator: Operator, reference: Array) -> bool:
    return array_api_compat.is_cupy_array(reference) and _accepts(operator, reference)


def _needs_cupy(operator: Operator) -> bool:
    cupy = sys.modules.get("cupy")
    if cupy is None or _accepts(operator, np.empty(0)) or not cupy.is_available():
        return False
    return _accepts(operator, to_device(np.empty(0), "cuda"))


def _through_gpu(matvec: Product, rows: np.ndarray) -> np.ndarray:
    return to_host(_row_by_row(matvec, to_device(rows, "cuda")))


def _row_by_row(matvec: Product, rows: Array) -> Array:
    """Use only vector products: a user's ``matvec`` may not expect the columns of ``matmat``."""
    xp = namespace(rows)
    results = xp.stack([xp.reshape(matvec(xp.asarray(row, copy=True)), (-1,)) for row in rows])
    return like(results, rows)


def _sparse_product(matrix: Any, reference: Array) -> Product:
    dtype = np.float32 if reference.dtype == namespace(reference).float32 else np.float64
    matrix = scipy.sparse.csr_array(
        matrix, dtype=np.promote_types(dtype, np.complex64) if is_complex(matrix) else dtype
    )
    if array_api_compat.is_cupy_array(reference):
        matrix = to_gpu_sparse(matrix, "pass device='cpu'")
    elif not is_host(reference):
        return _gathering_product(matrix, reference)
    return lambda rows: (matrix @ rows.T).T


def _gathering_product(matrix: scipy.sparse.csr_array, reference: Array) -> Product:
    """Without sparse arrays, add up each row's first entries, then its second ones, and so on."""
    lengths = np.diff(matrix.indptr)
    width = max(int(lengths.max()), 1)
    require_memory(32.0 * width * len(lengths), f"A sparse operator of shape {matrix.shape}")
    filled = np.arange(width) < lengths[:, None]
    columns, values = np.zeros(filled.shape, np.int64), np.zeros(filled.shape, matrix.dtype)
    columns[filled], values[filled] = matrix.indices, matrix.data
    slots = [
        (like(columns[:, slot], reference), like(values[:, slot], reference))
        for slot in range(width)
    ]
    xp = namespace(reference)
    return lambda rows: sum(xp.take(rows, index, axis=1) * value for index, value in slots)
