"""The half of the l1,inf ADMM that sees only the map of group norms.

The norms are split from a copy, and the copy's stripe sums from another. The box filter between
them is inverted by FFT: multiplier updates that only apply it take thousands of iterations, since
neighbouring stripes are nearly the same constraint.
"""

import math

import numpy as np
import scipy.fft

from ...._runtime.arrays import Array, is_host, like, namespace, sample_max, sample_sum, zeros
from ...model.geometry import crop, pad_end
from ...model.windows import Windows
from .coupling_kernel import NEWTON_STEPS, RELAXATION, push, reconcile

_STIFFNESS = 1.5
"""The stripe sums' rho over that of the group norms, times the size of a stripe."""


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
        self._gain = like(RELAXATION / (1 + self._stiffness * np.abs(box) ** 2), group_norms)
        self._boxes = stripes._replace(lengths=self.grid, counts=self.grid, circular=True)
        copy = pad_end(group_norms, self.grid)
        overflow = pad_end(multipliers / (rho * self._stiffness), self.grid)
        norm_dual = self._stiffness * self._boxes.spread(overflow)
        self._state = self.xp.stack([copy, self._boxes.sums(copy), norm_dual, overflow, overflow])
        """The norms' copy, its sums, the dual of each, and what the last clipping took off."""
        self.level = zeros(rho.shape, group_norms)

    @property
    def allowance(self) -> Array:
        """The group norms above which the codes' step pays ``0.5 * rho * excess^2``."""
        return crop(self._state[0, ...] - self._state[2, ...], self.stripes.lengths)

    @property
    def multipliers(self) -> Array:
        return crop(self._state[4, ...], self.stripes.counts) * (self.rho * self._stiffness)

    def update(self, group_norms: Array, level: float | None = None) -> None:
        """Take the new group norms, clip the stripe sums at a level, and reconcile the two."""
        xp, nothing = self.xp, zeros((), group_norms)
        copy, sums, norm_dual, sum_dual = (self._state[part, ...] for part in range(4))
        excess = xp.maximum(pad_end(group_norms, self.grid) - (copy - norm_dual), nothing)
        pushed = crop(sums + sum_dual, self.stripes.counts)
        overflow = xp.maximum(pushed - (level or self._proximal_level(pushed)), nothing)
        overflow = pad_end(overflow, self.grid)
        move = self._solve(excess - self._stiffness * self._boxes.spread(overflow))
        new_sums = self._boxes.sums(copy + move)
        norm_dual = norm_dual + RELAXATION * (excess - norm_dual) - move
        sum_dual = sum_dual + RELAXATION * (overflow - sum_dual) + (new_sums - sums)
        self._state = xp.stack([copy + move, new_sums, norm_dual, sum_dual, overflow])

    def widen(self, wanted: Array, level: Array) -> None:
        """Raise the allowance by up to ``wanted``, as far as the stripes have room below ``level``.

        A stripe with room to spare binds nothing, yet it slows a smooth rise of its norms by a
        factor of its size. This jump takes the place of those steps.
        """
        xp, stripes, nothing = self.xp, self.stripes, zeros((), wanted)
        sums = xp.maximum(crop(self._state[1, ...], stripes.counts), nothing)
        room = xp.maximum(level - stripes.largest_around(sums), nothing)
        rise = pad_end(xp.minimum(wanted, room / math.prod(stripes.widths)), self.grid)
        self._state[0, ...] += rise
        self._state[1, ...] += self._boxes.sums(rise)

    def scale_rho(self, factor: Array) -> None:
        """Multiply each sample's rho, keeping the multipliers as they are."""
        self.rho = self.rho * factor
        self._state[2:, ...] /= factor

    def _proximal_level(self, pushed: Array) -> Array:
        """Follow, by Newton's method, the level at which the multipliers add up to one."""
        xp, shape, budget = self.xp, self.rho.shape, 1 / (self.rho * self._stiffness)
        highest = xp.reshape(sample_max(pushed), shape) - budget / math.prod(self.stripes.counts)
        level = xp.minimum(self.level, highest)
        for _ in range(NEWTON_STEPS):
            above = xp.maximum(pushed - level, zeros((), pushed))
            count = xp.reshape(sample_sum(xp.astype(pushed >= level, pushed.dtype)), shape)
            step = (xp.reshape(sample_sum(above), shape) - budget) / count
            level = xp.minimum(level + step, highest)
        self.level = level
        return level

    def _solve(self, imbalance: Array) -> Array:
        spectrum = self._fft.rfftn(imbalance, axes=self.axes)
        spectrum *= self._gain
        return self._fft.irfftn(spectrum, s=self.grid, axes=self.axes)


class CompiledCoupling(Coupling):
    """The same for NumPy arrays, updated in place."""

    def __init__(
        self, stripes: Windows, group_norms: Array, multipliers: Array, rho: Array
    ) -> None:
        super().__init__(stripes, group_norms, multipliers, rho)
        size, self._state = math.prod(self.grid), np.ascontiguousarray(self._state)
        self._levels = np.zeros(len(rho))
        self._is_stripe = pad_end(np.ones(stripes.counts, bool), self.grid).ravel()
        boxes = np.column_stack([self.grid, stripes.widths])
        scratch = np.empty((2, size), self._state.dtype)
        self._filter = (boxes, scratch, np.empty(size // self.grid[0]))

    def update(self, group_norms: Array, level: float | None = None) -> None:
        n_samples, budgets = len(group_norms), 1 / (self.rho.ravel() * np.float64(self._stiffness))
        if level:
            self._levels[:], budgets[:] = level, 0
        state, maps = self._state.reshape(5, n_samples, -1), np.zeros_like(self._state[0])
        crop(maps, self.stripes.lengths)[...] = group_norms
        clipping = (self._is_stripe, self._levels, budgets, self._stiffness)
        push(state, maps.reshape(n_samples, -1), *clipping, *self._filter)
        reconcile(state, self._solve(maps).reshape(n_samples, -1), *self._filter)


def couple(stripes: Windows, group_norms: Array, multipliers: Array, rho: Array) -> Coupling:
    """Return the coupling that suits the arrays' library."""
    kind = CompiledCoupling if is_host(group_norms) else Coupling
    return kind(stripes, group_norms, multipliers, rho)
