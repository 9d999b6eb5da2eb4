"""An unpenalised constant for each sample and channel, as a part of the loss."""

from dataclasses import dataclass

from ..._runtime.arrays import Array
from .loss import Loss


@dataclass(frozen=True)
class WithIntercept(Loss):
    """The least value of another loss over the constants that can be taken off the residuals.

    Its gradient adds up to zero in every channel, and only there is its conjugate finite.
    """

    loss: Loss
    has_intercept = True

    @property
    def limit(self) -> float | None:
        return self.loss.limit

    def centre(self, residuals: Array, weights: Array | None) -> Array:
        return residuals - self.location(residuals, weights)

    def value(self, residuals: Array, weights: Array | None) -> Array:
        return self.loss.value(self.centre(residuals, weights), weights)

    def gradient(self, residuals: Array, weights: Array | None) -> Array:
        return self.loss.gradient(self.centre(residuals, weights), weights)

    def prox(self, residuals: Array, weights: Array | None, step: float) -> Array:
        intercept = self.location(residuals, weights, step)
        return intercept + self.loss.prox(residuals - intercept, weights, step)

    def location(self, residuals: Array, weights: Array | None, step: float = 0.0) -> Array:
        return self.loss.location(residuals, weights, step)

    def dual_norm(self, dual: Array, weights: Array | None) -> Array:
        return self.loss.dual_norm(dual, weights)
