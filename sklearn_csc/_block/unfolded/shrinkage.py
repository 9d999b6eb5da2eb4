"""The block denoisers of the unfolded networks, with their exact derivatives.

Each block is multiplied by ``gain * max(0, 1 - (cutoff / norm) ** sharpness)``. The soft threshold
has a gain and a sharpness of one and a fixed cutoff. The learned shrinkage trains all three, and
its cutoff is relative to the noise. A sharp one leaves strong blocks nearly unbiased.
"""

from collections.abc import Mapping
from typing import NamedTuple

from ..._runtime.arrays import Array, namespace

TINY = 1e-30
"""Added to energies, which are of order one, so that silent blocks have a logarithm."""


class Gains(NamedTuple):
    """The factor of each block, and its derivative by ``excess``."""

    value: Array
    slope: Array
    excess: Array | None
    """``log(norm / cutoff)`` where positive; the soft threshold has no use for it."""


def soft_gains(energies: Array, scalars: Mapping[str, Array]) -> Gains:
    """Return the gains of the block soft threshold, from the blocks' squared norms."""
    xp = namespace(energies)
    ratio = scalars["threshold"] / xp.sqrt(energies)
    is_active = xp.astype(ratio < 1, ratio.dtype)
    slope = ratio * is_active
    return Gains(is_active - slope, slope, None)


def learned_gains(energies: Array, noise_energies: Array, scalars: Mapping[str, Array]) -> Gains:
    """Return the gains for a cutoff of ``threshold`` times the norm of the noise in a block."""
    xp = namespace(energies)
    excess = 0.5 * (xp.log(energies) - xp.log(noise_energies * scalars["threshold"] ** 2))
    is_active = xp.astype(excess > 0, excess.dtype)
    excess *= is_active
    loss = xp.exp(-scalars["sharpness"] * excess)
    slope = (scalars["gain"] * scalars["sharpness"]) * loss * is_active
    return Gains(scalars["gain"] * (1 - loss), slope, excess)


def gains_backward(
    gains: Gains, scalars: Mapping[str, Array], by_value: Array, by_slope: Array | float
) -> tuple[Array, dict[str, Array]]:
    """Turn derivatives by the gains and slopes into ones by ``excess`` and by the scalars."""
    xp = namespace(by_value)
    by_excess = gains.slope * (by_value - scalars.get("sharpness", 1.0) * by_slope)
    by_scalars = {"threshold": -xp.sum(by_excess) / scalars["threshold"]}
    if gains.excess is not None:
        through_slope = xp.sum(by_slope * gains.slope)
        by_scalars["gain"] = (xp.sum(by_value * gains.value) + through_slope) / scalars["gain"]
        stretch = xp.sum(by_excess * gains.excess) + through_slope
        by_scalars["sharpness"] = stretch / scalars["sharpness"]
    return by_excess, by_scalars
