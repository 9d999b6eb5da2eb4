"""The dot test of a user's matrix-free operator."""

import warnings

import numpy as np

from ._linear_map import LinearMap, Operator
from ._real_form import real_form
from ._row_operator import RowOperator

_N_PROBES = 3
_ROUNDING, _USABLE = 1e-3, 0.05


def check_adjoint(name: str, operator: Operator, complex_signal: bool = False) -> None:
    """Refuse an ``rmatvec`` that is not the adjoint of ``matvec``, and warn of a rough one.

    Only real parts of inner products are compared, as suits a real FFT or a conjugation.
    """
    if isinstance(operator, RowOperator) or not hasattr(operator, "matvec"):
        return
    linear, rng = (
        LinearMap(real_form(operator, complex_signal), np.empty(0)),
        np.random.default_rng(0),
    )
    inputs, outputs = (rng.normal(size=(_N_PROBES, length)) for length in linear.shape[::-1])
    images, preimages = linear.forward(inputs), linear.adjoint(outputs)
    if np.iscomplexobj(images) or np.iscomplexobj(preimages):
        raise ValueError(
            f"{name} has the real type {operator.dtype}, but returns complex values. Give it "
            "dtype=complex."
        )
    if not (np.isfinite(images).all() and np.isfinite(preimages).all()):
        raise ValueError(f"{name} returns NaN or infinity. Check its matvec and rmatvec.")
    size = max(np.abs(images).max(), np.abs(preimages).max()) or 1.0
    left, right = (images / size) @ outputs.T, inputs @ (preimages / size).T
    mismatch = np.linalg.norm(left - right) / (max(map(np.linalg.norm, (left, right))) or 1.0)
    message = (
        f"The rmatvec of {name} is not the adjoint of its matvec: for random u and v, the inner "
        f"products of matvec(u) with v and of u with rmatvec(v) differ by {mismatch:.1%}. Check "
        "its scale (an FFT needs norm='ortho'), its conjugation, its borders, and that a "
        "convolution's kernel is flipped; or use operators.Blur or operators.PartialFourier."
    )
    if mismatch > _USABLE:
        raise ValueError(message)
    if mismatch > _ROUNDING:
        warnings.warn(f"{message} Until then the duality gap is no true bound.", stacklevel=2)
