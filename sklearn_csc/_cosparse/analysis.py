"""An analysis operator as the cosparse solvers see it: coefficients, their sizes, their zeros."""

from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._runtime.arrays import Array, divide, like, namespace, sample_max, sample_sum, zeros
from ..operators._differences import FiniteDifference, GraphDifference
from ..operators._linear_map import LinearMap, Operator
from ..operators._real_form import real_form
from ..operators._row_operator import RowOperator


class Analysis(LinearMap):
    """An analysis operator ``source``, on real rows.

    A complex signal has two parts, and a coefficient's two parts count as one vector. If
    ``isotropic``, so do the differences at one entry.
    """

    def __init__(
        self, source: Operator, reference: Array, isotropic: bool = False, n_parts: int = 1
    ) -> None:
        super().__init__(real_form(source, n_parts == 2), reference)
        self.source, self.n_parts, self.reference = source, n_parts, self._reference
        self.isotropic = isotropic and len(source.signal_shape) > 1
        self.is_grouped = self.isotropic or n_parts == 2
        spectrum = source._power_spectrum() if isinstance(source, RowOperator) else None
        self.grid: tuple[int, ...] | None = None if spectrum is None else source.signal_shape
        """The grid on which ``power_spectrum()`` bounds the Gram matrix, if any."""
        self.squared_norm = (
            self.estimate_squared_norm() if spectrum is None else float(spectrum.max())
        )

    def __reduce__(self) -> tuple:
        return Analysis, (self.source, self.reference, self.isotropic, self.n_parts)

    def power_spectrum(self) -> np.ndarray:
        """Return that bound, on the real transform's half of the grid."""
        return self.source._power_spectrum()

    @cached_property
    def free_constants(self) -> Array | None:
        """A constant for each part of the signal, if the operator takes constants to zero."""
        xp = namespace(self.reference)
        constants = like(
            np.kron(np.eye(self.n_parts), np.ones(self.source.shape[1])), self.reference
        )
        response = float(xp.max(xp.abs(self.forward(constants))))
        return constants if response <= 1e-10 * self.squared_norm**0.5 else None

    def magnitudes(self, coefficients: Array) -> Array:
        """Return the size of each coefficient, or of the vector that it belongs to."""
        xp = namespace(coefficients)
        if not self.is_grouped:
            return xp.abs(coefficients)
        lengths = self._lengths(coefficients)
        return lengths if self.n_parts == 1 else xp.concat([lengths, lengths], axis=1)

    def _lengths(self, coefficients: Array) -> Array:
        """Return the magnitudes of grouped coefficients, for one part."""
        energies, n_rows = coefficients * coefficients, self.source.shape[0]
        if self.n_parts == 2:
            energies = energies[:, :n_rows] + energies[:, n_rows:]
        if self.isotropic:
            return self.source._gradient_lengths(energies)
        return namespace(energies).sqrt(energies)

    def l1_norm(self, coefficients: Array) -> Array:
        """Return each sample's sum of magnitudes, counting each vector once."""
        magnitudes = self.magnitudes(coefficients)
        if self.isotropic:
            return sample_sum(divide(coefficients**2, magnitudes))
        return sample_sum(magnitudes) / self.n_parts

    def project(self, multipliers: Array) -> Array:
        """Project onto the set in which no magnitude exceeds one."""
        xp = namespace(multipliers)
        if not self.is_grouped:
            return xp.minimum(at_least(multipliers, -1.0), zeros((), multipliers) + 1)
        parts = xp.reshape(multipliers, (multipliers.shape[0], self.n_parts, -1))
        parts = parts / at_least(self._lengths(multipliers), 1.0)[:, None, :]
        return xp.reshape(parts, multipliers.shape)

    def rounding(self, signals: Array, precision: float) -> Array:
        """Return the size of the coefficients that rounding alone would give each signal."""
        return precision * self.squared_norm**0.5 * sample_max(namespace(signals).abs(signals))

    def vanishing(self, signals: Array, tol: float, precision: float) -> Array:
        """Mark the coefficients that are negligible beside each signal's largest."""
        magnitudes = self.magnitudes(self.forward(signals))
        limits = tol * sample_max(magnitudes) + self.rounding(signals, precision)
        return magnitudes <= limits[:, None]


def at_least(values: Array, bound: float) -> Array:
    """Clip from below; several times faster than the compatibility layer's ``clip``."""
    return namespace(values).maximum(values, zeros((), values) + bound)


def is_difference(operator: Operator) -> bool:
    """Tell whether each row compares two entries."""
    return isinstance(operator, FiniteDifference | GraphDifference)


def connected_regions(operator: Operator, cosupport: np.ndarray) -> np.ndarray:
    """Number the regions on which a signal is constant if the given differences vanish."""
    edges, n_nodes = operator._edges()[cosupport], operator.shape[1]
    graph = scipy.sparse.coo_matrix((np.ones(len(edges)), tuple(edges.T)), (n_nodes, n_nodes))
    return connected_components(graph, directed=False)[1]


def check_same_signals(measurement: Operator, analysis: Operator) -> None:
    """Require two operators to act on signals of one length."""
    if measurement.shape[1] != analysis.shape[1]:
        raise ValueError(
            f"measurement has shape {tuple(measurement.shape)} and analysis has shape "
            f"{tuple(analysis.shape)}. Give both one column for each entry of the signal."
        )
