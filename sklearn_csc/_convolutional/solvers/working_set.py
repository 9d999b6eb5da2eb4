"""The convolutional lasso by a working set, on the CPU.

Codes are sparse, so only their support is worked on. Each round

1. correlates the residual with every atom, keeping the strongest violator at each position;
2. stops the samples whose duality gap, which follows from the worst violator, is small enough;
3. runs accelerated coordinate descent on the support and those violators.

Tiles that have settled are left alone, so hard spots do not cost passes over a whole sample.
"""

import numpy as np
import scipy.sparse

from ..._optim.solution import Solution
from ..._runtime.tasks import report_gap
from ..._runtime.threads import Team
from ..objective.problems import Lasso, dual_bound
from ..working_set.active_set import ActiveSet

_FIRST_SWEEPS, _MORE_SWEEPS, _MOST_SWEEPS = 6, 4, 300
_LEVEL_DECAY = 0.15
_GOAL = 0.05
"""A round's sweeps aim for this fraction of the worst violation that the scan found."""
_SLACK = 0.3
"""The violation, as a fraction of ``tol``, under which a tile has settled."""
_CERTIFY_EVERY = 8
_PATIENCE = 6
"""Periodic checks without a smaller gap, after which rounding is taken to be the limit."""


def working_set(
    problem: Lasso,
    *,
    tol: float,
    max_iter: int,
    start: scipy.sparse.csr_array | None = None,
    n_threads: int = 1,
) -> Solution:
    """Solve to a relative duality gap of ``tol`` in at most ``max_iter`` rounds; codes are CSR."""
    state, progress = ActiveSet(problem, start), _Progress(len(problem.signals), tol)
    slack = _SLACK * tol
    stale = unsettled = np.ones((len(problem.signals), state.tiles.count), bool)
    with Team(n_threads) as team:
        state.refresh(team)
        # From zero, the penalty starts high and falls, which keeps the early supports small.
        levels = np.ones(len(problem.signals))
        for n_iter in range(max_iter + 1):
            worst = state.scan(
                team, stale & progress.running[:, None], levels, thin=start is None and n_iter < 2
            )
            top = worst.max(axis=1)
            periodic = n_iter > 0 and n_iter % _CERTIFY_EVERY == 0
            # The relative gap is close to top - 1, and to certify it costs a sweep.
            due = progress.running & ((top <= 1 + 1.5 * tol) | periodic | (n_iter == max_iter))
            if due.any():
                progress.certify(state, team, due, top, n_iter, periodic)
            if not progress.running.any() or n_iter == max_iter:
                break
            if n_iter == 0 and start is None:
                levels = np.maximum(1, top * _LEVEL_DECAY)
            busy = progress.running[:, None] & (unsettled | (worst > 1 + slack) | due[:, None])
            goals = np.maximum(slack, _GOAL * np.minimum(top / levels - 1, 1))
            sweeps = min(_FIRST_SWEEPS + _MORE_SWEEPS * n_iter, _MOST_SWEEPS)
            unsettled = state.descend(team, busy, levels, goals, sweeps) > slack
            unsettled |= (levels > 1)[:, None]
            stale = state.tiles.with_neighbours(busy)
            levels = np.maximum(1, levels * _LEVEL_DECAY)
    return progress.solution(state.codes())


class _Progress:
    """Each sample's certificate, and whether it is still being solved."""

    def __init__(self, n_samples: int, tol: float) -> None:
        self.tol, self.running = tol, np.ones(n_samples, bool)
        self.objective, self.bound = np.zeros(n_samples), np.zeros(n_samples)
        self.n_iter, self.stalls = np.zeros(n_samples, np.int64), np.zeros(n_samples, np.int64)
        self.best_gap = np.full(n_samples, np.inf)

    @property
    def gap(self) -> np.ndarray:
        return np.maximum(self.objective - self.bound, 0)

    def certify(
        self,
        state: ActiveSet,
        team: Team,
        due: np.ndarray,
        worst: np.ndarray,
        n_iter: int,
        periodic: bool,
    ) -> None:
        """Bound from the residual that was scanned, but take the objective from a fresh one."""
        chosen = slice(None) if due.all() else due
        bound = dual_bound(state.alignment(chosen), state.misfit(chosen), worst[chosen])
        self.bound[chosen] = np.maximum(self.bound[chosen], bound)
        state.refresh(team, due)
        self.objective[chosen] = 0.5 * state.misfit(chosen) + state.penalty_value()[chosen]
        self.n_iter[chosen] = n_iter
        if periodic:
            self.stalls = np.where(self.gap < 0.999 * self.best_gap, 0, self.stalls + 1)
            self.best_gap = np.minimum(self.best_gap, self.gap)
        self.running &= ~due | (self.gap > self.tol * self.objective) & (self.stalls < _PATIENCE)
        report_gap(n_iter, self.objective, self.gap)

    def solution(self, codes: scipy.sparse.csr_array) -> Solution:
        return Solution(
            codes, self.objective, self.gap, self.n_iter, self.gap <= self.tol * self.objective
        )
