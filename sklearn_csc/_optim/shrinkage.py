"""Proximal maps of the coefficient-wise penalties."""

from .._runtime.arrays import Array, namespace


def soft_threshold(values: Array, threshold: Array, positive: bool = False) -> Array:
    """The proximal map of the l1 norm, over non-negative values if ``positive``."""
    xp = namespace(values)
    clipped = xp.minimum(values, threshold)
    return values - (clipped if positive else xp.maximum(clipped, -threshold))


def hard_threshold(values: Array, threshold: Array, positive: bool = False) -> Array:
    """The proximal map of ``threshold^2 / 2`` for each non-zero, likewise."""
    xp = namespace(values)
    kept = (values if positive else xp.abs(values)) > threshold
    return xp.where(kept, values, xp.zeros_like(values))
