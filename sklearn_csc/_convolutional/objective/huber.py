"""Huber's loss, whose gradient is no larger for a wild entry than for a slightly wrong one."""

from dataclasses import dataclass

from ..._runtime.arrays import Array, divide, is_host, namespace, precise_inner, sample_max, zeros
from .loss import Loss, channel_sum, envelope_weights

_MOST_STEPS, _DEVICE_CHECK_EVERY = 200, 8


@dataclass(frozen=True)
class HuberLoss(Loss):
    """``r^2 / 2`` up to the threshold t, and ``t * |r| - t^2 / 2`` beyond."""

    threshold: float

    @property
    def limit(self) -> float:
        return self.threshold

    def value(self, residuals: Array, weights: Array | None) -> Array:
        clipped = _clip(residuals, self.threshold)
        return precise_inner(self.gradient(clipped, weights), residuals - clipped / 2)

    def gradient(self, residuals: Array, weights: Array | None) -> Array:
        clipped = _clip(residuals, self.threshold)
        return clipped if weights is None else clipped * weights

    def prox(self, residuals: Array, weights: Array | None, step: float) -> Array:
        steps = step * (1.0 if weights is None else weights)
        return residuals - steps * _clip(residuals / (1 + steps), self.threshold)

    def location(self, residuals: Array, weights: Array | None, step: float = 0.0) -> Array:
        """Find the zero of a piecewise linear slope by Newton's method, within a bracket."""
        xp, axes = namespace(residuals), tuple(range(2, residuals.ndim))
        limits = self.threshold * (1 + step * (1.0 if weights is None else weights))
        weights = envelope_weights(residuals, weights, step)
        low, high = (end(residuals, axis=axes, keepdims=True) for end in (xp.min, xp.max))
        centre = xp.minimum(xp.maximum(low, xp.zeros_like(low)), high)
        rounding = 4 * float(xp.finfo(residuals.dtype).eps)
        for count in range(1, _MOST_STEPS + 1):
            clipped = _clip(shifted := residuals - centre, limits)
            slope = channel_sum(weights * clipped)
            curvature = channel_sum(weights * xp.astype(clipped == shifted, weights.dtype))
            low, high = xp.where(slope >= 0, centre, low), xp.where(slope <= 0, centre, high)
            newton = centre + xp.astype(divide(slope, curvature), centre.dtype)
            is_inside = (curvature > 0) & (((low < newton) & (newton < high)) | (newton == centre))
            centre, last = xp.where(is_inside, newton, low / 2 + high / 2), centre
            settled = xp.abs(centre - last) <= rounding * (xp.abs(centre) + self.threshold)
            if (is_host(centre) or count % _DEVICE_CHECK_EVERY == 0) and bool(xp.all(settled)):
                break
        return centre

    def dual_norm(self, dual: Array, weights: Array | None) -> Array:
        xp = namespace(dual)
        largest = sample_max(xp.abs(dual if weights is None else divide(dual, weights)))
        return xp.astype(largest, xp.float64) / self.threshold


def _clip(values: Array, limit: Array) -> Array:
    xp, limit = namespace(values), zeros((), values) + limit
    return xp.minimum(xp.maximum(values, -limit), limit)
