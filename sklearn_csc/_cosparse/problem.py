"""What every cosparse solver is given: a pair of operators, data, and the settings."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from .._optim.conjugate_gradients import inner
from .._runtime.arrays import Array, divide, is_host, namespace, zeros
from .analysis import Analysis, at_least
from .basis import Basis

NewtonSolver: TypeAlias = Callable[[Array], tuple[Array, Array]]


class Settings(NamedTuple):
    """The estimator's arguments, resolved. With no ``alpha`` or ``max_error`` the fit is exact."""

    alpha: float
    max_error: float
    tol: float
    max_iter: int
    precision: float
    """The relative rounding error of the data as the user passed it."""
    cosparsity: int | None = None
    selection_factor: float | None = None
    rows_per_step: int | None = None
    change_tol: float | None = None
    shrink_factor: float = 0.97

    @property
    def is_exact(self) -> bool:
        return self.alpha == 0 and self.max_error == 0


class Data(NamedTuple):
    """Measurements in a system's own real coordinates."""

    values: Array
    floor: Array
    """A column: the part of the squared error that those coordinates leave out."""


class System(ABC):
    """A measurement and an analysis operator, with the linear algebra that suits the pair.

    Signals are real rows. A number that differs between samples is a column.
    """

    analysis: Analysis
    basis: Basis
    """Where the Gram matrices of both operators have diagonal bounds. It holds the analysis'."""
    measurement_bound: Array
    n_measurements: int
    """The number of independent real measurements, or a bound on it."""
    natural_alpha: float
    """The weight on the squared coefficients that makes the two operators equally strong."""
    stiffness: float
    """How far beyond that balance the solvers may weigh the measurements, at no extra cost."""

    @abstractmethod
    def reduce(self, measurements: Array, settings: Settings) -> Data:
        """Take real rows to the coordinates. For an exact fit, some signal must have the values."""

    @abstractmethod
    def measure(self, signals: Array) -> Array:
        """Apply the measurement operator, in the system's coordinates."""

    @abstractmethod
    def measure_adjoint(self, values: Array) -> Array:
        """Apply its adjoint."""

    @abstractmethod
    def pseudo_inverse(self, values: Array) -> Array:
        """Return signals that have these measurements."""

    def precondition(self, gradient: Array, balance: Array) -> Array:
        """Divide by a bound on ``A'A + balance M'M``, for analysis ``A`` and measurement ``M``."""
        curvatures = self.basis.bound + balance * self.measurement_bound
        return self.basis.inverse(self.basis.forward(gradient) * (1 / curvatures))

    def descend(self, gradient: Array, values: Array, balance: Array) -> tuple[Array, Array]:
        """Precondition ``gradient + M' values``, and return the result with its measurements."""
        step = self.precondition(gradient + self.measure_adjoint(values), balance)
        return step, self.measure(step)

    @abstractmethod
    def least_squares(
        self,
        weights: Array,
        alpha: Array | None,
        values: Array,
        start: Array,
        accuracy: float,
    ) -> tuple[Array, Array]:
        """Minimise ``||values - M x||^2 + alpha * sum(weights * (A x)^2)``, with the successes.

        ``alpha=None`` is the limit of an exact fit, which ``start`` must then have. An iterative
        method improves on ``start`` by about the factor ``accuracy``.
        """

    @abstractmethod
    def has_blind_spot(self) -> bool:
        """Tell whether a non-zero signal was found in the null spaces of both operators."""

    def is_invertible(self) -> bool:
        """Tell whether the pseudo-inverse comes at a bearable cost."""
        return True

    @property
    def in_single_precision(self) -> "System":
        """The same system for iterations on single precision data, if that is faster."""
        return self

    def flattest(self, data: Data) -> Array:
        """Return the constants that fit best if constants have no coefficients, and else zeros."""
        xp, constants = namespace(data.values), self.analysis.free_constants
        signals = zeros((data.values.shape[0], self.analysis.shape[1]), data.values)
        if constants is None:
            return signals
        measured = self.measure(constants)
        return data.values @ xp.linalg.pinv(measured) @ constants

    def smoothest(self, data: Data, alpha: Array | None, accuracy: float) -> Array:
        """Solve the least-squares problem with all weights one, where every solver starts."""
        start = (
            self.pseudo_inverse(data.values)
            if alpha is None
            else 0 * self.measure_adjoint(data.values)
        )
        weights = namespace(start).ones_like(self.analysis.forward(start))
        return self.least_squares(weights, alpha, data.values, start, accuracy)[0]

    def rough_pseudo_inverse(self, values: Array) -> Array:
        """Return signals whose measurements are near these, at a modest cost."""
        return self.pseudo_inverse(values)

    def coefficient_scale(self, data: Data) -> Array:
        """Return the size of a typical coefficient, were signals as rough as they are large."""
        return (
            inner(data.values, data.values) / (self.natural_alpha * self.analysis.shape[0])
        ) ** 0.5

    def squared_error(self, signals: Array, data: Data) -> Array:
        """Return the squared distance to the user's measurements, as a column."""
        residual = self.measure(signals) - data.values
        return inner(residual, residual) + data.floor

    def make_feasible(self, signals: Array, data: Data, settings: Settings) -> Array:
        """Shorten the residual until the fit is exact, or within ``max_error``."""
        if settings.alpha > 0:
            return signals
        residual = self.measure(signals) - data.values
        if settings.is_exact:
            return signals - self.pseudo_inverse(residual)
        excess = at_least(inner(residual, residual) - allowance(data, settings), 0.0)
        if is_host(excess) and not excess.any():
            return signals
        direction = self.rough_pseudo_inverse(residual)
        change = self.measure(direction)
        slope, curvature = inner(residual, change), inner(change, change)
        root = divide(excess, slope + at_least(slope**2 - curvature * excess, 0.0) ** 0.5)
        length = namespace(root).minimum(root, divide(slope, curvature))
        return (
            signals
            - namespace(root).where(allowance(data, settings) > 0, length, 1 + 0 * root) * direction
        )


def allowance(data: Data, settings: Settings) -> Array:
    """Return what is left of ``max_error`` in the system's coordinates."""
    return at_least(settings.max_error - data.floor, 0.0)


def pack(signals: Array, cosupports: Array) -> Array:
    """Join signals and their cosupports into a solution's one ``estimate``."""
    xp = namespace(signals)
    return xp.concat([signals, xp.astype(cosupports, signals.dtype)], axis=1)


def unpack(estimate: Array, n_features: int) -> tuple[Array, Array]:
    """Undo ``pack``."""
    return estimate[:, :n_features], estimate[:, n_features:] > 0
