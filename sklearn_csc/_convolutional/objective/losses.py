"""The losses on the residuals ``x - D z``. ``weights`` are factors on their entries, or None."""

from dataclasses import dataclass
from typing import TypeAlias

from ..._runtime.arrays import Array, divide, namespace, precise_inner


@dataclass(frozen=True)
class SquaredLoss:
    """Half the squared error."""

    def value(self, residuals: Array, weights: Array | None) -> Array:
        """Return each sample's loss, in double precision."""
        return 0.5 * precise_inner(self.gradient(residuals, weights), residuals)

    def gradient(self, residuals: Array, weights: Array | None) -> Array:
        """Differentiate by the residuals. The curvature is at most the weights."""
        return residuals if weights is None else residuals * weights

    def prox(self, residuals: Array, weights: Array | None, step: float) -> Array:
        """Minimise ``step`` times the loss plus half the squared distance to ``residuals``."""
        return residuals / (1 + step * (1.0 if weights is None else weights))

    def admit(self, dual: Array, weights: Array | None) -> Array:
        """Return a point near ``dual`` at which the conjugate is finite."""
        return dual if weights is None else dual * namespace(dual).sign(weights)

    def conjugate(self, dual: Array, weights: Array | None) -> Array:
        """Return each sample's convex conjugate at an admitted point, in double precision."""
        return 0.5 * precise_inner(dual, dual if weights is None else divide(dual, weights))


Loss: TypeAlias = SquaredLoss
