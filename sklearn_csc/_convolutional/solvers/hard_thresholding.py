"""Iterative hard thresholding for the l0 penalty, on top of either local solver.

Under that penalty nearly every support is a fixed point of thresholded gradient steps, since a
safe step is short: nothing enters and little leaves. So the search starts from the lasso with the
same entry condition. While that support is refitted, the threshold for staying in it rises from
zero to ``sqrt(2 alpha) / norm(atom)``, under which a coefficient costs more than it explains. Then
the plain iteration has the last word.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._optim.solution import Solution
from ..._optim.stopping import Certificate
from ..._runtime.arrays import Array, divide, sample_sum
from ..objective.duality_gap import DenseData, gap_terms
from ..objective.l0 import L0
from ..objective.problems import PenalizedProblem
from .proximal_gradient import ProximalGradient

_START_TOL = 1e-2
_RISE, _HOLD = 100, 20
"""The iterations for which the threshold rises, and for which it stays at its top."""


class _HardThresholding(ProximalGradient):
    """In place of a gap, it measures how far a thresholded step moves the code."""

    n_steps = 0

    def next_alphas(self, codes: Array, steps: Array, data: DenseData) -> Array:
        self.n_steps += 1
        if self.n_steps > _RISE + _HOLD:
            return data.alphas
        energy = self.xp.reshape(self.convolution.energy, self._safe_steps.shape)
        rising = divide(data.alphas, energy * steps) * min(self.n_steps / _RISE, 1) ** 2
        return self.xp.where(codes != 0, rising, self.xp.maximum(rising, data.alphas))

    def certify(self, codes: Array, data: DenseData, dual: Array | None = None) -> Certificate:
        xp, penalty, steps = self.xp, self.problem.penalty, self.safe_steps(data)
        terms, correlations = gap_terms(self.problem.loss, self.convolution, codes, data)
        objective = terms.loss + sample_sum(data.alphas, precise=True) * penalty.value(codes)
        move = penalty.prox(codes + steps * correlations, steps * data.alphas) - codes
        decrease = 0.5 * sample_sum(divide(move, xp.sqrt(steps)) ** 2, precise=True)
        pending = math.inf if self.n_steps <= _RISE + _HOLD else 0.0
        flat = xp.reshape(codes, (codes.shape[0], -1))
        return Certificate(flat, objective, xp.sqrt(decrease * objective) + pending)


def hard_thresholding(
    solve: Callable[..., Solution],
    problem: PenalizedProblem[L0],
    *,
    tol: float,
    start: Any = None,
    **options: Any,
) -> Solution:
    """Find a local minimum with a local solver, in two runs of it."""
    relaxation = problem.penalty.relaxation(problem.atom_energies())
    lasso = problem.replace(penalty=relaxation, alpha=math.sqrt(2 * problem.alpha))
    soft = solve(lasso, tol=max(tol, _START_TOL), start=start, **options)
    hard = solve(problem, tol=tol, start=soft.estimate, make_rule=_HardThresholding, **options)
    return hard._replace(dual_gap=hard.dual_gap * np.nan, n_iter=soft.n_iter + hard.n_iter)
