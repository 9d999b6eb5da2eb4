"""Soft and hard thresholding, as the local solvers apply and check them.

With the l0 penalty nearly every support is a fixed point of thresholded gradient steps, since a
safe step is short: nothing enters and little leaves. So the search starts from the lasso with the
same entry condition. While that support is refitted, the threshold for staying in it rises from
zero to ``sqrt(2 alpha) / norm(atom)``, under which a coefficient costs more than it explains. Then
the plain iteration has the last word.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._optim.shrinkage import hard_threshold, soft_threshold
from ..._optim.solution import Solution
from ..._optim.stopping import Certificate
from ..._runtime.arrays import Array, divide, namespace, per_sample, sample_max, sample_sum
from ..model.convolution import Convolution
from ..model.geometry import fold_atoms
from ..objective.problems import DenseData, Lasso, certify
from .dual_norm import critical_alpha

_START_TOL = 1e-2
_RISE, _HOLD = 100, 20
"""The iterations for which the threshold rises, and for which it stays at its top."""


class Soft:
    """The l1 penalty."""

    shrink, convex = staticmethod(soft_threshold), True

    def __init__(self, problem: Lasso) -> None:
        self.positive, self.xp = problem.positive, namespace(problem.signals)
        self.convolution = Convolution(problem.atoms, problem.spatial, problem.boundary)
        self._safe_steps = self.convolution.safe_steps()[None, ...]

    @property
    def curvature(self) -> Array:
        """The largest eigenvalue of the global Gram matrix of unit-norm atoms; at least one."""
        xp = self.xp
        step = xp.max(xp.reshape(self._safe_steps, (-1,)) * self.convolution.energy)
        return 1 / xp.where(step > 0, step, xp.ones_like(step))

    def safe_steps(self, data: DenseData) -> Array:
        """Return gradient steps that cannot raise the objective, to broadcast against codes."""
        if data.weights is None:
            return self._safe_steps
        return divide(self._safe_steps, per_sample(sample_max(data.weights), data.signals))

    def next_thresholds(self, codes: Array, steps: Array, data: DenseData) -> Array:
        """Return the thresholds of one more iteration."""
        return steps * data.penalties

    def certify(self, codes: Array, data: DenseData, direction: Array | None = None) -> Certificate:
        """Return the objective and the figure to compare with ``tol`` times it."""
        return certify(self.convolution, codes, data, self.positive, direction)


class Hard(Soft):
    """The l0 penalty. In place of a gap, it measures how far a thresholded step moves the code."""

    shrink, convex = staticmethod(hard_threshold), False
    n_steps = 0

    def next_thresholds(self, codes: Array, steps: Array, data: DenseData) -> Array:
        xp, plain = self.xp, self._thresholds(steps, data)
        self.n_steps += 1
        if self.n_steps > _RISE + _HOLD:
            return plain
        energy = xp.reshape(self.convolution.energy, self._safe_steps.shape)
        top = self._thresholds(divide(xp.ones_like(energy), energy), data)
        rising = top * min(self.n_steps / _RISE, 1)
        return xp.where(codes != 0, rising, xp.maximum(rising, plain))

    def _thresholds(self, steps: Array, data: DenseData) -> Array:
        return self.xp.sqrt(2 * steps) * self.xp.sqrt(data.penalties)

    def certify(self, codes: Array, data: DenseData, direction: Array | None = None) -> Certificate:
        xp, steps = self.xp, self.safe_steps(data)
        residuals = data.signals - self.convolution.apply(codes)
        objective = 0.5 * sample_sum(data.weigh(residuals) * residuals, precise=True)
        objective += sample_sum(data.penalties * xp.abs(xp.sign(codes)), precise=True)
        moved = codes + steps * self.convolution.adjoint(data.weigh(residuals))
        move = hard_threshold(moved, self._thresholds(steps, data), self.positive) - codes
        decrease = 0.5 * sample_sum(divide(move, xp.sqrt(steps)) ** 2, precise=True)
        pending = math.inf if self.n_steps <= _RISE + _HOLD else 0.0
        flat = xp.reshape(codes, (codes.shape[0], -1))
        return Certificate(flat, objective, xp.sqrt(decrease * objective) + pending)


def with_hard_threshold(
    solve: Callable[..., Solution], problem: Lasso, *, tol: float, start: Any = None, **options: Any
) -> Solution:
    """Find a local minimum under the l0 penalty with a local solver, in two runs of it."""
    lasso = _with_same_entry(problem)._replace(alpha=math.sqrt(2 * problem.alpha))
    soft = solve(lasso, tol=max(tol, _START_TOL), start=start, **options)
    hard = solve(problem, tol=tol, start=soft.estimate, rule=Hard, **options)
    return hard._replace(dual_gap=hard.dual_gap * np.nan, n_iter=soft.n_iter + hard.n_iter)


def critical_l0_alpha(problem: Lasso, n_threads: int = 1) -> float:
    """Return the most by which one atom can lower the data term, over its penalty weight."""
    return critical_alpha(_with_same_entry(problem), n_threads) ** 2 / 2


def _with_same_entry(problem: Lasso) -> Lasso:
    """Reweigh so that an atom enters the lasso at ``sqrt(2 alpha)`` just when it repays alpha."""
    xp, weights = namespace(problem.atoms), problem.penalty_weights
    energy = sample_sum(fold_atoms(problem.atoms, problem.spatial, problem.boundary) ** 2)
    energy = per_sample(
        xp.where(energy > 0, energy, xp.ones_like(energy)), problem.atoms[:, 0, ...]
    )
    energy = energy[None, ...]
    return problem._replace(
        penalty_weights=xp.sqrt(energy if weights is None else energy * weights)
    )
