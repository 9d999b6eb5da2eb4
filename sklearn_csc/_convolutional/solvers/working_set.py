"""The convolutional lasso by a working set, on the CPU.

Codes are sparse, so only their support is worked on. Each round

1. correlates the residual with every atom, keeping the strongest violator at each position;
2. stops the samples whose duality gap, which follows from the worst violator, is small enough;
3. runs accelerated coordinate descent on the support and those violators.

The last rounds of a hard solve serve the certificate alone; see `dual_repair`.
Tiles that have settled are left alone, so hard spots do not cost passes over a whole sample.
"""

import numpy as np
import scipy.sparse

from ..._optim.solution import Solution, Status
from ..._optim.stopping import Progress
from ..._runtime.arrays import divide
from ..._runtime.threads import ThreadPool
from ..objective.l1 import L1
from ..objective.problems import PenalizedProblem
from ..working_set.active_set import ActiveSet
from .dual_repair import DualRepair
from .intercept_steps import InterceptSteps

_FIRST_SWEEPS, _MORE_SWEEPS, _MOST_SWEEPS = 6, 4, 300
_LEVEL_DECAY = 0.15
_GOAL = 0.05
"""A round's sweeps aim for this fraction of the worst violation that the scan found."""
_SLACK = 0.3
"""The violation, as a fraction of ``tol``, under which a tile has settled."""
_THIN_ROUNDS = 2
_REPAIR_SWEEPS = 12
_CERTIFY_EVERY = 8
_PATIENCE = 6
"""Periodic checks without a smaller gap, after which rounding is taken to be the limit."""


def working_set(
    problem: PenalizedProblem[L1],
    *,
    tol: float | np.ndarray,
    max_iter: int,
    start: scipy.sparse.csr_array | None = None,
    n_threads: int = 1,
) -> Solution:
    """Solve to a relative duality gap of ``tol`` in at most ``max_iter`` rounds; codes are CSR."""
    state, progress = ActiveSet(problem, start), _Progress(len(problem.signals), tol, max_iter)
    tols, running, repair = progress.tol, progress.running, DualRepair(progress.tol)
    slack = _SLACK * tols
    stale = unsettled = np.ones((len(tols), state.tiles.count), bool)
    with ThreadPool(n_threads) as pool:
        state.refresh(pool)
        state.centre()
        intercept = InterceptSteps(state) if problem.loss.has_intercept else None
        # From zero, the penalty starts high and falls, which keeps the early supports small.
        levels = np.ones(len(tols))
        for n_iter in range(max_iter + 1):
            worst = state.scan(
                pool, stale & running[:, None], levels, thin=start is None and n_iter < _THIN_ROUNDS
            )
            top = worst.max(axis=1)
            periodic = n_iter > 0 and n_iter % _CERTIFY_EVERY == 0
            # The relative gap is close to top - 1, and to certify it costs a sweep.
            due = (top <= 1 + 1.5 * tols) | repair.is_active | periodic | (n_iter == max_iter)
            if (due := due & running).any():
                progress.certify(
                    state, pool, due, top, n_iter, periodic, bool(repair.is_active.any())
                )
            if not running.any():
                break
            if n_iter == 0 and start is None:
                levels = np.maximum(1, top * _LEVEL_DECAY)
            goals = np.maximum(slack, _GOAL * np.minimum(top / levels - 1, 1))
            usual_sweeps = min(_FIRST_SWEEPS + _MORE_SWEEPS * n_iter, _MOST_SWEEPS)
            repair.plan(state, top - 1, progress.least_gap, running & (levels == 1))
            goals = np.where(repair.is_active, slack / 4, goals)
            sweeps = np.where(repair.is_active, _REPAIR_SWEEPS, usual_sweeps)
            redo = (due & ~repair.is_active) | (repair.n_rounds == 1) | problem.loss.has_intercept
            busy = running[:, None] & (unsettled | (worst > 1 + slack[:, None]) | redo[:, None])
            if intercept is not None:
                intercept.push(running & ~repair.is_active)
            unsettled = (
                state.descend(pool, busy, levels, goals, sweeps, repair.held) > slack[:, None]
            )
            unsettled |= (levels > 1)[:, None]
            if intercept is not None:
                intercept.refit(running)
            stale = state.tiles.with_neighbours(busy)
            levels = np.maximum(1, levels * _LEVEL_DECAY)
    return progress.solution(state.codes())


class _Progress(Progress):
    """Also keeps each sample's best lower bound, and notices when its gap has stopped falling."""

    def __init__(self, n_samples: int, tol: float | np.ndarray, max_iter: int) -> None:
        super().__init__(n_samples, tol, max_iter)
        self._bound, self._best_gap = np.zeros(n_samples), np.full(n_samples, np.inf)
        self._stalls, self.least_gap = np.zeros(n_samples, np.int64), np.ones(n_samples)
        """The relative gap that would be left if there were no violators."""

    def certify(
        self,
        state: ActiveSet,
        pool: ThreadPool,
        due: np.ndarray,
        worst: np.ndarray,
        n_iter: int,
        periodic: bool,
        under_repair: bool,
    ) -> None:
        """Bound from the residual that was scanned, but take the objective from a fresh one."""
        chosen = slice(None) if due.all() else due
        terms = state.gap_terms(chosen)
        bound = np.maximum(self._bound[chosen], terms.dual_bound(worst[chosen]))
        self._bound[chosen] = bound
        state.refresh(pool, due)
        objective = state.loss_value(chosen) + state.penalty_value()[chosen]
        self.record(n_iter, chosen, objective, objective - bound)
        if under_repair:
            self.least_gap[chosen] = 1 - divide(terms.dual_bound(np.ones(len(bound))), objective)
        if periodic:
            self._stalls = np.where(self.dual_gap < 0.999 * self._best_gap, 0, self._stalls + 1)
            self._best_gap = np.minimum(self._best_gap, self.dual_gap)
            self.stop(self.running & (self._stalls >= _PATIENCE), Status.STALLED)
