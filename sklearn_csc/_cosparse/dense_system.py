"""Small problems: one factorisation makes both operators diagonal, for all samples."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from .._optim.conjugate_gradients import inner
from .._runtime.arrays import Array, is_host, namespace, zeros
from ..operators._linear_map import LinearMap
from .analysis import Analysis, at_least
from .basis import Basis
from .problem import Data, NewtonSolver, Settings, System

_LEAST_WEIGHT = 1e-13
_LEAST_CHOLESKY_SIZE = 24


class _JointBasis(Basis):
    """Takes gradients to the coordinates of the decomposition, and coordinates to signals."""

    def __init__(self, vectors: Array, energies: Array) -> None:
        self.vectors, self.bound = vectors, energies

    def forward(self, signals: Array) -> Array:
        return signals @ self.vectors.T

    def inverse(self, spectra: Array) -> Array:
        return spectra @ self.vectors


class DenseSystem(System):
    """The generalised singular value decomposition of the pair.

    Signals are ``coordinates @ vectors``. Their measurements are ``gains`` times the first
    ``n_measurements`` coordinates, and the other coordinates are free. Their coefficients are
    ``coordinates @ patterns``, whose rows are orthogonal, with squared norms ``energies``.
    """

    stiffness = 1e6

    def __init__(self, measurement: LinearMap, analysis: Analysis, cutoff: float) -> None:
        self.analysis = analysis
        sensing, matrix = measurement.dense(), analysis.dense()
        xp = namespace(matrix)
        scale, matrix_scale = (float(xp.linalg.vector_norm(m)) or 1.0 for m in (sensing, matrix))
        self.natural_alpha = (measurement.estimate_squared_norm() or 1) / (
            analysis.squared_norm or 1
        )
        stacked = xp.concat([sensing / scale, matrix / matrix_scale], axis=0)
        left, singular, right = xp.linalg.svd(stacked, full_matrices=False)
        seen = int(xp.count_nonzero(singular > cutoff * singular[0]))
        self._is_blind = seen < matrix.shape[1]
        if self._is_blind:
            return
        top = left[: sensing.shape[0], :]
        outputs, cosines, rotation = xp.linalg.svd(top, full_matrices=top.shape[0] < top.shape[1])
        self.n_measurements = rank = int(xp.count_nonzero(cosines > cutoff))
        self.vectors = (rotation / singular) @ right
        self.patterns = self.vectors @ matrix.T
        self.energies = xp.sum(self.patterns**2, axis=1)
        self.basis = _JointBasis(self.vectors, self.energies)
        self.gains = scale * cosines[:rank]
        self.n_free = seen - rank
        self.measurement_bound = self.pad(self.gains[None, :] ** 2)[0, :]
        self._outputs = outputs[:, :rank]
        self._sensing = self._outputs.T @ sensing

    def pad(self, measured: Array) -> Array:
        """Append zeros for the free coordinates."""
        free = zeros((measured.shape[0], self.n_free), measured)
        return namespace(measured).concat([measured, free], axis=1)

    def reduce(self, measurements: Array, settings: Settings) -> Data:
        values = measurements @ self._outputs
        rest = measurements - values @ self._outputs.T
        return Data(values, inner(rest, rest))

    def measure(self, signals: Array) -> Array:
        return signals @ self._sensing.T

    def measure_adjoint(self, values: Array) -> Array:
        return values @ self._sensing

    def pseudo_inverse(self, values: Array) -> Array:
        return (values / self.gains) @ self.vectors[: self.n_measurements, :]

    def descend(self, gradient: Array, values: Array, balance: Array) -> tuple[Array, Array]:
        coordinates = gradient @ self.vectors.T + self.pad(values * self.gains)
        coordinates = coordinates / (self.energies + balance * self.measurement_bound)
        return coordinates @ self.vectors, coordinates[:, : self.n_measurements] * self.gains

    def smoothest(self, data: Data, alpha: Array | None, accuracy: float) -> Array:
        if alpha is None:
            return self.pseudo_inverse(data.values)
        curvatures = alpha * self.energies + self.measurement_bound
        return (self.pad(data.values * self.gains) / curvatures) @ self.vectors

    def least_squares(
        self, weights: Array, alpha: Array | None, values: Array, start: Array, accuracy: float
    ) -> tuple[Array, Array]:
        weights = at_least(weights, _LEAST_WEIGHT)
        basis, patterns = self.unknowns(exact=alpha is None)
        descent = -(weights * self.analysis.forward(start)) @ patterns.T
        if alpha is not None:
            descent += self.pad((values - self.measure(start)) * self.gains) / alpha
        signals = start + factorize(self.hessians(weights, alpha))(descent) @ basis
        return signals, namespace(signals).isfinite(inner(signals, signals))

    def newton_solver(
        self, weights: Array, alpha: Array | None, residual: Array, analysis_dual: Array
    ) -> NewtonSolver:
        """Return a function from ``targets`` to a Newton step of the signals and the multipliers.

        After the step the gradient vanishes. The multipliers change by ``weights`` times the amount
        by which the change of the coefficients exceeds the targets.
        """
        basis, patterns = self.unknowns(exact=alpha is None)
        solve = factorize(self.hessians(weights, alpha))
        gradient = analysis_dual @ patterns.T
        if alpha is not None:
            gradient += self.pad(residual * self.gains) / alpha

        def step(targets: Array) -> tuple[Array, Array]:
            move = solve((weights * targets) @ patterns.T - gradient)
            return move @ basis, weights * (move @ patterns - targets)

        return step

    def unknowns(self, exact: bool) -> tuple[Array, Array]:
        """Return the rows of ``vectors`` and ``patterns`` along which a signal may move."""
        if exact and self.n_free == 0:  # The standard forbids a slice that starts at the end.
            return self.vectors[:0, :], self.patterns[:0, :]
        first = self.n_measurements if exact else 0
        return self.vectors[first:, :], self.patterns[first:, :]

    def hessians(self, weights: Array, alpha: Array | None) -> Array:
        """Return each sample's Hessian of ``least_squares``, over ``alpha``, in the unknowns."""
        xp = namespace(weights)
        rooted = self.unknowns(exact=alpha is None)[1] * xp.sqrt(weights)[:, None, :]
        hessians = rooted @ rooted.mT
        if alpha is None:
            return hessians
        entries = xp.reshape(hessians, (hessians.shape[0], -1))
        entries[:, :: hessians.shape[1] + 1] += self.measurement_bound / alpha
        return xp.reshape(entries, hessians.shape)

    def has_blind_spot(self) -> bool:
        return self._is_blind


def factorize(matrices: Array) -> Callable[[Array], Array]:
    """Return a function that solves one positive definite system for each row."""
    if is_host(matrices) and matrices.shape[1] > _LEAST_CHOLESKY_SIZE:
        factors, failures = zip(
            *(dpotrf(m.T, lower=True, clean=False) for m in matrices), strict=True
        )
        if not any(failures):
            return lambda rows: np.stack(
                [dpotrs(*pair, lower=True)[0] for pair in zip(factors, rows, strict=True)]
            )
    return lambda rows: namespace(rows).linalg.solve(matrices, rows[:, :, None])[:, :, 0]
