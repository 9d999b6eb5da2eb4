"""The half of the l1,inf ADMM that sees only the map of group norms.

The norms are split from a copy, and the copy's stripe sums from another. The box filter between
them is inverted by FFT: multiplier updates that only apply it take thousands of iterations, since
neighbouring stripes are nearly the same constraint.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft

from ...._runtime.arrays import Array, is_host, like, namespace, sample_max, sample_sum, zeros
from ...model.geometry import crop, pad_end
from ...model.windows import Windows

_RELAXATION = 1.8
_STIFFNESS = 1.5
"""The stripe sums' rho over that of the group norms, times the size of a stripe."""
_NEWTON_STEPS = 2


class Coupling:
    """Copies and scaled duals on a periodic grid, of which the maps fill the leading corner."""

    def __init__(
        self, stripes: Windows, group_norms: Array, multipliers: Array, rho: Array
    ) -> None:
        self.stripes, self.rho, self.xp = stripes, rho, namespace(group_norms)
        self.axes = tuple(range(2, group_norms.ndim))
        self.grid = stripes.lengths
        if not stripes.circular:
            self.grid = tuple(scipy.fft.next_fast_len(n, real=True) for n in self.grid)
        self._fft = scipy.fft if is_host(group_norms) else self.xp.fft
        self._stiffness = _STIFFNESS / math.prod(stripes.widths)
        box = scipy.fft.rfftn(np.ones(stripes.widths), self.grid)
        gain = 1 / (1 + self._stiffness * np.abs(box) ** 2)
        self._from_norms, self._from_sums, self._to_sums = (
            like(part, group_norms)
            for part in (gain + 0j, self._stiffness * gain * box, box.conj())
        )
        self.copy = pad_end(group_norms, self.grid)
        self.sums = self._inverse(self._forward(self.copy) * self._to_sums)
        self.norm_dual = pad_end(stripes.spread(multipliers) / rho, self.grid)
        self.overflow = multipliers / (rho * self._stiffness)
        self.sum_dual = pad_end(self.overflow, self.grid)
        self.level = zeros(rho.shape, group_norms)

    @property
    def allowance(self) -> Array:
        """The group norms above which the codes' step pays ``0.5 * rho * excess^2``."""
        return crop(self.copy - self.norm_dual, self.stripes.lengths)

    @property
    def multipliers(self) -> Array:
        return self.overflow * (self.rho * self._stiffness)

    def update(self, group_norms: Array, level_of: Callable[[Array], Array] | None = None) -> None:
        """Take the new group norms, clip the stripe sums at a level, and reconcile the two."""
        xp, nothing = self.xp, zeros((), group_norms)
        group_norms = xp.maximum(pad_end(group_norms, self.grid), self.copy - self.norm_dual)
        pushed = crop(self.sums + self.sum_dual, self.stripes.counts)
        self.overflow = xp.maximum(pushed - (level_of or self._proximal_level)(pushed), nothing)
        pushed_norms = self.copy + _RELAXATION * (group_norms - self.copy) + self.norm_dual
        pushed_sums = self.sums + (_RELAXATION - 1) * self.sum_dual
        pushed_sums -= _RELAXATION * pad_end(self.overflow, self.grid)
        spectrum = self._forward(pushed_norms) * self._from_norms
        spectrum += self._forward(pushed_sums) * self._from_sums
        self.copy, self.sums = self._inverse(spectrum), self._inverse(spectrum * self._to_sums)
        self.norm_dual, self.sum_dual = pushed_norms - self.copy, self.sums - pushed_sums

    def scale_rho(self, factor: Array) -> None:
        """Multiply each sample's rho, keeping the multipliers as they are."""
        self.rho = self.rho * factor
        self.norm_dual, self.sum_dual = self.norm_dual / factor, self.sum_dual / factor
        self.overflow = self.overflow / factor

    def _proximal_level(self, pushed: Array) -> Array:
        """Follow, by Newton's method, the level at which the multipliers add up to one."""
        xp, shape, budget = self.xp, self.rho.shape, 1 / (self.rho * self._stiffness)
        highest = xp.reshape(sample_max(pushed), shape) - budget / math.prod(self.stripes.counts)
        level = xp.minimum(self.level, highest)
        for _ in range(_NEWTON_STEPS):
            above = xp.maximum(pushed - level, zeros((), pushed))
            count = xp.reshape(sample_sum(xp.astype(pushed >= level, pushed.dtype)), shape)
            step = (xp.reshape(sample_sum(above), shape) - budget) / count
            level = xp.minimum(level + step, highest)
        self.level = level
        return level

    def _forward(self, array: Array) -> Array:
        return self._fft.rfftn(array, s=self.grid, axes=self.axes)

    def _inverse(self, spectrum: Array) -> Array:
        return self._fft.irfftn(spectrum, s=self.grid, axes=self.axes)
