"""An analysis operator as the cosparse solvers see it: coefficients, their sizes, their zeros."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._runtime.arrays import Array, divide, namespace, sample_max, sample_sum, zeros
from ..operators._differences import FiniteDifference, GraphDifference
from ..operators._linear_map import LinearMap, Operator
from ..operators._wavelet import UndecimatedWavelet


class Analysis(LinearMap):
    """An analysis operator. If ``isotropic``, the differences at one entry count as one vector."""

    def __init__(self, operator: Operator, reference: Array, isotropic: bool = False) -> None:
        super().__init__(operator, reference)
        self.isotropic = isotropic
        has_spectrum = isinstance(operator, FiniteDifference | UndecimatedWavelet)
        self.grid: tuple[int, ...] | None = operator.signal_shape if has_spectrum else None
        """The grid on which ``operator._power_spectrum()`` bounds the Gram matrix, if any."""
        self.squared_norm = (
            float(operator._power_spectrum().max()) if self.grid else self.estimate_squared_norm()
        )

    def __reduce__(self) -> tuple:
        return Analysis, (self.operator, self._reference, self.isotropic)

    def magnitudes(self, coefficients: Array) -> Array:
        """Return the size of each coefficient, or of the vector that it belongs to."""
        if self.isotropic:
            return self.operator._gradient_lengths(coefficients)
        return namespace(coefficients).abs(coefficients)

    def l1_norm(self, coefficients: Array) -> Array:
        """Return each sample's sum of magnitudes, counting each vector once."""
        magnitudes = self.magnitudes(coefficients)
        return sample_sum(divide(coefficients**2, magnitudes) if self.isotropic else magnitudes)

    def project(self, multipliers: Array) -> Array:
        """Project onto the set in which no magnitude exceeds one."""
        xp = namespace(multipliers)
        if self.isotropic:
            return multipliers / at_least(self.magnitudes(multipliers), 1.0)
        return xp.minimum(at_least(multipliers, -1.0), zeros((), multipliers) + 1)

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
