"""Long series, whose operators link only nearby entries: every solve takes linear time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._optim.conjugate_gradients import inner
from .._runtime.arrays import Array
from ..operators._linear_map import LinearMap
from .analysis import Analysis
from .banded_lu import factorize, substitute
from .matrix_free_system import GeneralSystem
from .problem import NewtonSolver

_MOST_TAPS = 32
_MOST_BANDWIDTH = 100


class BandedOperators(NamedTuple):
    """Two operators as sparse matrices, and an order in which their saddle point is banded."""

    gram: scipy.sparse.coo_array
    """That of the measurements."""
    analysis: scipy.sparse.coo_array
    places: np.ndarray
    """Where each entry of the signal goes, and then each row of the analysis."""
    width: int


def find_bands(measurement: LinearMap, analysis: Analysis) -> BandedOperators | None:
    """Return the bands of two operators on the host, or ``None`` if they are not narrow."""
    if (rows := _as_sparse(analysis)) is None or (sensing := _as_sparse(measurement)) is None:
        return None
    gram = (sensing.T @ sensing).tocoo()
    pattern = scipy.sparse.block_array([[gram, rows.T], [rows, None]], format="csr")
    places = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    first, second = pattern.nonzero()
    width = int(np.abs(places[first] - places[second]).max(initial=0))
    return BandedOperators(gram, rows, places, width) if width <= _MOST_BANDWIDTH else None


def _as_sparse(linear: LinearMap) -> scipy.sparse.coo_array | None:
    """Read off an operator whose rows are short, from its products with combs.

    A short row meets one tooth of a comb. Teeth whose heights are their numbers tell which.
    """
    columns = np.arange(linear.shape[1])
    combs = 1.0 * (columns % _MOST_TAPS == np.arange(_MOST_TAPS)[:, None])
    values, numbered = linear.forward(combs), linear.forward(combs * (columns // _MOST_TAPS))
    comb, row = np.nonzero(np.abs(values) > 1e-12 * np.abs(values).max())
    teeth = np.rint(numbered[comb, row] / values[comb, row])
    column = np.clip(comb + _MOST_TAPS * teeth, 0, len(columns) - 1).astype(np.int64)
    matrix = scipy.sparse.coo_array((values[comb, row], (row, column)), linear.shape)
    probe = linear.probe()
    expected = linear.forward(probe)[0]
    error = np.linalg.norm(matrix @ probe[0] - expected)
    return matrix if error < 1e-9 * np.linalg.norm(expected) else None


class BandedSystem(GeneralSystem):
    """Least squares by a banded factorisation of the saddle-point matrix, on the host.

    The normal equations would square a condition number that, for second differences, already
    grows with the square of the length.
    """

    def __init__(
        self, measurement: LinearMap, analysis: Analysis, cutoff: float, bands: BandedOperators
    ) -> None:
        super().__init__(measurement, analysis, cutoff)
        self._bands = bands

    def precondition(self, gradient: np.ndarray, balance: np.ndarray) -> np.ndarray:
        weights = np.ones((len(gradient), self.analysis.shape[0]))
        return self._factorize(weights, 1 / balance)(gradient, 0 * weights)[0]

    def least_squares(
        self,
        weights: np.ndarray,
        alpha: np.ndarray | None,
        values: np.ndarray,
        start: np.ndarray,
        accuracy: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        if alpha is None:
            return super().least_squares(weights, alpha, values, start, accuracy)
        weights = np.maximum(weights, 1e-30)
        solve = self.newton_solver(weights, alpha, self.measure(start) - values, 0 * weights)
        signals = start + solve(-self.analysis.forward(start))[0]
        return signals, np.isfinite(inner(signals, signals))

    def newton_solver(
        self,
        weights: np.ndarray,
        alpha: Array,
        residual: np.ndarray,
        analysis_dual: np.ndarray,
    ) -> NewtonSolver:
        """See ``DenseSystem.newton_solver``. The fit is never exact."""
        gradient = self.analysis.adjoint(analysis_dual) + self.measure_adjoint(residual) / alpha
        solve = self._factorize(weights, alpha)
        return lambda targets: solve(-gradient, targets)

    def _factorize(self, weights: np.ndarray, alpha: np.ndarray) -> Callable:
        """Prepare to solve ``M'M x / alpha + A'u = top`` and ``A x - u / weights = bottom``."""
        gram, rows, places, width = self._bands
        n_features, gain, norm = gram.shape[0], self._gain, self.analysis.squared_norm**0.5
        # With both operators at norm one, and no entry above it, pivoting is sound.
        stiffness = weights * (alpha * norm**2 / gain)
        scales = np.sqrt(np.minimum(stiffness, 1.0)) / norm
        below, beside, diagonal = (
            places[n_features + rows.row],
            places[rows.col],
            places[n_features:],
        )
        factors, links = np.zeros((len(scales), len(places), 3 * width + 1)), scales[:, rows.row]
        for first, second, entries in (
            (places[gram.row], places[gram.col], gram.data / gain),
            (below, beside, rows.data * links),
            (beside, below, rows.data * links),
            (diagonal, diagonal, -1 / np.maximum(stiffness, 1.0)),
        ):
            factors[:, second, 2 * width + first - second] = entries
        pivots = np.empty(factors.shape[:2], np.int64)
        factorize(factors, pivots)

        def solve(top: np.ndarray, bottom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            sides = np.empty((len(top), len(places)))
            sides[:, places] = np.hstack([top * (alpha / gain), bottom * scales])
            substitute(factors, pivots, sides)
            sides = sides[:, places]
            return sides[:, :n_features], sides[:, n_features:] * scales * (gain / alpha)

        return solve
