"""Complex vectors as real ones of twice the length: the real parts, then the imaginary parts."""

import numpy as np

from .._runtime.arrays import Array, complex_dtype, is_complex, is_host, namespace
from ._linear_map import (
    LinearMap,
    Operator,
    PreparedOperator,
    host_matrix,
    is_complex_operator,
    needs_matrix,
)
from ._row_operator import Product, RowOperator


def as_real(rows: Array, has_two_parts: bool = True) -> Array:
    """Put the imaginary parts after the real parts or, unless ``has_two_parts``, drop them."""
    xp = namespace(rows)
    if not has_two_parts:
        return xp.real(rows) if is_complex(rows) else rows
    parts = (xp.real(rows), xp.imag(rows)) if is_complex(rows) else (rows, xp.zeros_like(rows))
    return xp.concat(parts, axis=1)


def as_complex(rows: Array, has_two_parts: bool = True) -> Array:
    """Undo ``as_real``."""
    if not has_two_parts:
        return rows
    xp, half = namespace(rows), rows.shape[1] // 2
    joined = xp.astype(rows[:, :half], complex_dtype(rows))
    if is_host(rows):
        joined.imag = rows[:, half:]
        return joined
    return joined + 1j * xp.astype(rows[:, half:], joined.dtype)


class RealForm(PreparedOperator):
    """An operator between such real vectors. It need only be linear over the reals."""

    def __init__(self, operator: Operator, complex_input: bool) -> None:
        self.operator, self.complex_input = operator, complex_input
        self.complex_output = complex_input or is_complex_operator(operator)
        n_rows, n_columns = map(int, operator.shape)
        shape = n_rows * (1 + self.complex_output), n_columns * (1 + complex_input)
        super().__init__(np.float64, shape)

    def _squared_norm_bound(self) -> float | None:
        is_ours = isinstance(self.operator, RowOperator)
        return self.operator._squared_norm_bound() if is_ours else None

    def _products(self, reference: Array) -> tuple[Product, Product]:
        if needs_matrix(self.operator, reference):
            written_out = LinearMap(host_matrix(self), reference)
            return written_out.forward, written_out.adjoint
        linear = LinearMap(self.operator, reference)
        if self.complex_input and not linear.is_complex:
            return _on_both_parts(linear.forward), _on_both_parts(linear.adjoint)
        inward, outward = self.complex_input, self.complex_output
        return (
            lambda rows: as_real(linear.forward(as_complex(rows, inward)), outward),
            lambda rows: as_real(linear.adjoint(as_complex(rows, outward)), inward),
        )


def real_form(operator: Operator, complex_input: bool) -> Operator:
    """Return ``RealForm``, or the operator itself if nothing is complex."""
    if complex_input or is_complex_operator(operator):
        return RealForm(operator, complex_input)
    return operator


def _on_both_parts(product: Product) -> Product:
    def apply(rows: Array) -> Array:
        xp, n_samples = namespace(rows), rows.shape[0]
        return xp.reshape(product(xp.reshape(rows, (2 * n_samples, -1))), (n_samples, -1))

    return apply
