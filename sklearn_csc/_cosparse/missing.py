"""Doing without some measurements: those that are missing, or a few held out to score on."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from .._optim.stopping import take_samples
from .._runtime.arrays import Array, like, namespace, to_host, zeros
from ..operators import PartialFourier
from ..operators._linear_map import LinearMap, Operator, PreparedOperator, is_complex_operator
from ..operators._row_operator import Product, RowOperator

_SHARE = 0.1


def observed_parts(
    measurement: Operator | None, rows: Array, missing: np.ndarray | None
) -> Iterator[tuple[np.ndarray, Operator | None, Array]]:
    """Yield the samples that lack the same measurements, with the operator and rows that remain.

    A sample that lacks them all counts as silent.
    """
    if missing is None or not missing.any():
        yield np.arange(rows.shape[0]), measurement, rows
        return
    groups: dict[bytes, list[int]] = {}
    for index, row in enumerate(np.packbits(missing, axis=1)):
        groups.setdefault(row.tobytes(), []).append(index)
    for samples in map(np.array, groups.values()):
        yield samples, *_leave_out(measurement, take_samples(rows, samples), missing[samples[0]])


def complete_rows(rows: Array, missing: np.ndarray | None) -> Array:
    """Return some rows that lack nothing, or else one of zeros."""
    samples = np.arange(rows.shape[0]) if missing is None else np.flatnonzero(~missing.any(axis=1))
    return take_samples(rows, samples[:8]) if len(samples) else zeros((1, rows.shape[1]), rows)


def _leave_out(
    measurement: Operator | None, rows: Array, missing: np.ndarray
) -> tuple[Operator | None, Array]:
    if not missing.any():
        return measurement, rows
    if missing.all():
        return measurement, namespace(rows).zeros_like(rows)
    kept = np.flatnonzero(~missing)
    rows = namespace(rows).take(rows, like(kept, rows), axis=1)
    if measurement is None:
        measurement = scipy.sparse.eye_array(len(missing), format="csr")
    if not isinstance(measurement, PartialFourier):
        return SomeRows(measurement, missing), rows
    mask = measurement.mask.copy()
    mask[measurement.mask] = ~missing
    return PartialFourier(mask), rows


def hold_out(measurement: Operator | None, rows: Array) -> np.ndarray:
    """Mark a fixed random tenth of the measurements.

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
    return np.isin(groups, chosen)


def _conjugate_groups(fourier: PartialFourier) -> np.ndarray:
    """Give each frequency the same number as its opposite."""
    points = np.argwhere(fourier.mask).T
    numbers = [
        np.ravel_multi_index(tuple(side), fourier.mask.shape, "wrap") for side in (points, -points)
    ]
    return np.min(numbers, axis=0)


class SomeRows(PreparedOperator):
    """An operator without the rows that are ``missing``."""

    def __init__(self, operator: Operator, missing: np.ndarray) -> None:
        dtype = np.complex128 if is_complex_operator(operator) else np.float64
        super().__init__(dtype, (int(np.sum(~missing)), int(operator.shape[1])))
        self.operator, self.missing = operator, missing

    def _squared_norm_bound(self) -> float | None:
        return (
            self.operator._squared_norm_bound() if isinstance(self.operator, RowOperator) else None
        )

    def _products(self, reference: Array) -> tuple[Product, Product]:
        xp, linear = namespace(reference), LinearMap(self.operator, reference)
        kept = like(np.flatnonzero(~self.missing), reference)
        sources = like(np.cumsum(~self.missing) * ~self.missing, reference)

        def adjoint(rows: Array) -> Array:
            padded = xp.concat([zeros((rows.shape[0], 1), rows), rows], axis=1)
            return linear.adjoint(xp.take(padded, sources, axis=1))

        return lambda rows: xp.take(linear.forward(rows), kept, axis=1), adjoint
