"""What solvers may ask of a loss on the residuals ``x - D z``, and the squared loss.

``weights`` are factors on the entries' losses, or None.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from ..._runtime.arrays import Array, divide, namespace, precise_inner


class Loss(ABC):
    """A convex loss that is half the squared error near its minimum, and nowhere more curved."""

    is_squared: ClassVar[bool] = False
    has_intercept: ClassVar[bool] = False

    @property
    def limit(self) -> float | None:
        """Where the gradient is clipped, as the working set needs it; None if nowhere."""
        return None

    @abstractmethod
    def value(self, residuals: Array, weights: Array | None) -> Array:
        """Return each sample's loss, in double precision."""

    @abstractmethod
    def gradient(self, residuals: Array, weights: Array | None) -> Array:
        """Differentiate by the residuals."""

    @abstractmethod
    def prox(self, residuals: Array, weights: Array | None, step: float) -> Array:
        """Minimise ``step`` times the loss plus half the squared distance to ``residuals``."""

    @abstractmethod
    def location(self, residuals: Array, weights: Array | None, step: float = 0.0) -> Array:
        """Return the constant for each sample and channel whose removal lowers the loss most.

        With a ``step``, it lowers the minimum that `prox` reaches.
        """

    def centre(self, residuals: Array, weights: Array | None) -> Array:
        """Remove the intercept, if the loss has one."""
        return residuals

    def admit(self, dual: Array, weights: Array | None) -> Array:
        """Return a point near ``dual`` at which the conjugate is finite, as at any gradient."""
        return self.gradient(dual if weights is None else divide(dual, weights), weights)

    def conjugate(self, dual: Array, weights: Array | None) -> Array:
        """Return each sample's convex conjugate at an admitted point, in double precision."""
        return 0.5 * precise_inner(dual, dual if weights is None else divide(dual, weights))

    def dual_norm(self, dual: Array, weights: Array | None) -> Array:
        """Return one over the largest multiple of ``dual`` at which the conjugate is finite."""
        return 0.0


@dataclass(frozen=True)
class SquaredLoss(Loss):
    """Half the squared error."""

    is_squared = True

    def value(self, residuals: Array, weights: Array | None) -> Array:
        return 0.5 * precise_inner(self.gradient(residuals, weights), residuals)

    def gradient(self, residuals: Array, weights: Array | None) -> Array:
        return residuals if weights is None else residuals * weights

    def prox(self, residuals: Array, weights: Array | None, step: float) -> Array:
        return residuals / (1 + step * (1.0 if weights is None else weights))

    def location(self, residuals: Array, weights: Array | None, step: float = 0.0) -> Array:
        weights = envelope_weights(residuals, weights, step)
        mean = divide(channel_sum(weights * residuals), channel_sum(weights))
        return namespace(mean).astype(mean, residuals.dtype)


def envelope_weights(residuals: Array, weights: Array | None, step: float) -> Array:
    """Return the curvature that a squared loss keeps after a proximal step."""
    weights = namespace(residuals).ones_like(residuals) if weights is None else weights
    return weights / (1 + step * weights) if step else weights


def channel_sum(values: Array) -> Array:
    """Sum over the spatial axes, in double precision, and keep them."""
    xp = namespace(values)
    return xp.sum(values, axis=tuple(range(2, values.ndim)), dtype=xp.float64, keepdims=True)
