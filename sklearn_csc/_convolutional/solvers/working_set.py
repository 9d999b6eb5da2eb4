"""The convolutional lasso by a working set, on the CPU.

Codes are sparse, so only their support is worked on. Each round

1. correlates the residual with every atom, keeping the strongest violator at each position;
2. stops the samples whose duality gap, which follows from the worst violator, is small enough;
3. runs accelerated coordinate descent on the support and those violators.

Tiles that have settled are left alone, so hard spots do not cost passes over a whole sample.
"""

import numpy as np
import scipy.sparse

from ..._optim.solution import Solution, Status
from ..._optim.stopping import Progress
from ..._runtime.arrays import divide, per_sample, sample_sum
from ..._runtime.threads import ThreadPool
from ..objective.l1 import L1
from ..objective.problems import PenalizedProblem
from ..working_set.active_set import ActiveSet

_FIRST_SWEEPS, _MORE_SWEEPS, _MOST_SWEEPS = 6, 4, 300
_LEVEL_DECAY = 0.15
_GOAL = 0.05
"""A round's sweeps aim for this fraction of the worst violation that the scan found."""
_SLACK = 0.3
"""The violation, as a fraction of ``tol``, under which a tile has settled."""
_MOST_GROWTH, _MOST_GAIN = 2.0, 1e3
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
    tols = progress.tol
    slack = _SLACK * tols[:, None]
    stale = unsettled = np.ones((len(problem.signals), state.tiles.count), bool)
    with ThreadPool(n_threads) as pool:
        state.refresh(pool)
        state.centre()
        intercept = _Intercept(state) if problem.loss.has_intercept else None
        # From zero, the penalty starts high and falls, which keeps the early supports small.
        levels = np.ones(len(problem.signals))
        for n_iter in range(max_iter + 1):
            worst = state.scan(
                pool, stale & progress.running[:, None], levels, thin=start is None and n_iter < 2
            )
            top = worst.max(axis=1)
            periodic = n_iter > 0 and n_iter % _CERTIFY_EVERY == 0
            # The relative gap is close to top - 1, and to certify it costs a sweep.
            due = progress.running & ((top <= 1 + 1.5 * tols) | periodic | (n_iter == max_iter))
            if due.any():
                progress.certify(state, pool, due, top, n_iter, periodic)
            if not progress.running.any():
                break
            if n_iter == 0 and start is None:
                levels = np.maximum(1, top * _LEVEL_DECAY)
            unsettled = unsettled | (worst > 1 + slack) | due[:, None]
            busy = progress.running[:, None] & (unsettled | problem.loss.has_intercept)
            goals = np.maximum(slack[:, 0], _GOAL * np.minimum(top / levels - 1, 1))
            sweeps = min(_FIRST_SWEEPS + _MORE_SWEEPS * n_iter, _MOST_SWEEPS)
            if intercept is not None:
                intercept.push(progress.running)
            unsettled = state.descend(pool, busy, levels, goals, sweeps) > slack
            unsettled |= (levels > 1)[:, None]
            if intercept is not None:
                intercept.refit(progress.running)
            stale = state.tiles.with_neighbours(busy)
            levels = np.maximum(1, levels * _LEVEL_DECAY)
    return progress.solution(state.codes())


class _Intercept:
    """Speeds up the turns that the intercept and the codes take.

    Smooth atoms can nearly stand in for a constant, so refitting either alone moves little. The
    refit's change is a gradient step for the problem with the codes minimised out, and it is
    lengthened by the secant through the last two (Barzilai and Borwein's step).
    """

    def __init__(self, state: ActiveSet) -> None:
        self._state, shape = state, (*state.signals.shape[:2], *[1] * len(state.layout.spatial))
        self._change, self._gains = np.zeros(shape), np.ones((shape[0], *[1] * len(shape[1:])))

    def push(self, running: np.ndarray) -> None:
        """Go on beyond the last refit, whose own residual has served the certificate."""
        self._state.shift_intercept(((self._gains - 1) * self._change)[running], running)

    def refit(self, running: np.ndarray) -> None:
        last, gains, change = (
            self._change[running],
            self._gains[running],
            self._state.centre(running),
        )
        size, fall = sample_sum(last * last), sample_sum(last * (last - change))
        growth = np.where(
            fall * _MOST_GROWTH > size, divide(size, fall), np.where(size > 0, _MOST_GROWTH, 1)
        )
        self._gains[running] = np.clip(gains * per_sample(growth, gains), 1, _MOST_GAIN)
        self._change[running] = change


class _Progress(Progress):
    """Also keeps each sample's best lower bound, and notices when its gap has stopped falling."""

    def __init__(self, n_samples: int, tol: float | np.ndarray, max_iter: int) -> None:
        super().__init__(n_samples, tol, max_iter)
        self._bound, self._best_gap = np.zeros(n_samples), np.full(n_samples, np.inf)
        self._stalls = np.zeros(n_samples, np.int64)

    def certify(
        self,
        state: ActiveSet,
        pool: ThreadPool,
        due: np.ndarray,
        worst: np.ndarray,
        n_iter: int,
        periodic: bool,
    ) -> None:
        """Bound from the residual that was scanned, but take the objective from a fresh one."""
        chosen = slice(None) if due.all() else due
        bound = np.maximum(self._bound[chosen], state.gap_terms(chosen).dual_bound(worst[chosen]))
        self._bound[chosen] = bound
        state.refresh(pool, due)
        objective = state.loss_value(chosen) + state.penalty_value()[chosen]
        self.record(n_iter, chosen, objective, objective - bound)
        if periodic:
            self._stalls = np.where(self.dual_gap < 0.999 * self._best_gap, 0, self._stalls + 1)
            self._best_gap = np.minimum(self._best_gap, self.dual_gap)
            self.stop(self.running & (self._stalls >= _PATIENCE), Status.STALLED)
