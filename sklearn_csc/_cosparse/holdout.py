"""Setting some measurements aside, to score a recovery on them."""

import math

import numpy as np
import scipy.sparse

from .._runtime.arrays import Array, like, namespace, to_host, zeros
from ..operators import PartialFourier
from ..operators._linear_map import LinearMap, Operator
from ..operators._row_operator import RowOperator

_SHARE = 0.1


def hold_out(measurement: Operator | None, rows: Array) -> tuple[Operator, Array, np.ndarray]:
    """Return an operator and measurements that lack a fixed random tenth, and that tenth's mask.

    The measurement that sees most of a constant signal always stays, since differences do not see
    one. A Fourier sample leaves together with its conjugate, which would give it away.
    """
    xp, count = namespace(rows), rows.shape[1]
    if measurement is None:
        measurement = scipy.sparse.eye_array(count, format="csr")
    linear = LinearMap(measurement, zeros((0,), rows, xp.float64))
    groups = (
        _conjugate_groups(measurement)
        if isinstance(measurement, PartialFourier)
        else np.arange(count)
    )
    constant = np.abs(to_host(linear.forward(xp.ones_like(linear.probe()))))
    candidates = np.setdiff1d(groups, groups[constant.argmax()])
    if len(candidates) == 0:
        raise ValueError(
            f"score needs measurements to hold out, and X has only {count} feature(s)."
        )
    chosen = np.random.default_rng(0).permutation(candidates)[: math.ceil(_SHARE * len(candidates))]
    held = np.isin(groups, chosen)
    if not isinstance(measurement, PartialFourier):
        return _Silenced(linear, held), rows * like(1.0 - held, rows), held
    mask = measurement.mask.copy()
    mask[measurement.mask] = ~held
    return PartialFourier(mask), xp.take(rows, like(np.flatnonzero(~held), rows), axis=1), held


def _conjugate_groups(fourier: PartialFourier) -> np.ndarray:
    """Give each frequency the same number as its opposite."""
    points = np.argwhere(fourier.mask).T
    numbers = [
        np.ravel_multi_index(tuple(side), fourier.mask.shape, "wrap") for side in (points, -points)
    ]
    return np.min(numbers, axis=0)


class _Silenced(RowOperator):
    """An operator with some of its rows set to zero."""

    def __init__(self, linear: LinearMap, silent: np.ndarray) -> None:
        super().__init__(np.complex128 if linear.is_complex else np.float64, linear.shape)
        self.linear, self.gains = linear, like(1.0 - silent, linear.probe())

    def _forward_rows(self, rows: Array) -> Array:
        return self.linear.forward(rows) * self.gains

    def _adjoint_rows(self, rows: Array) -> Array:
        return self.linear.adjoint(rows * self.gains)
