"""The convolutional lasso by a working set, on the CPU.

Codes are sparse, so only their support is worked on. Each round

1. correlates the residual with every atom, keeping the strongest violator at each position;
2. stops the samples whose duality gap, which follows from the worst violator, is small enough;
3. runs accelerated coordinate descent on the support and those violators, as `round_plans` says.

Tiles that have settled are left alone, so hard spots do not cost passes over a whole sample.
"""

import numpy as np
import scipy.sparse

from ..._optim.solution import Solution, Status
from ..._optim.stopping import Progress
from ..._runtime.threads import ThreadPool
from ..objective.l1 import L1
from ..objective.problems import PenalizedProblem
from ..working_set.active_set import ActiveSet
from ..working_set.kernels.descent import PLAN
from .intercept_steps import InterceptSteps
from .round_plans import COURSE, LEVEL_DECAY, plan_round, review

_LONG_ATOM, _MOST_FILLED = 256, 0.75
_THIN_ROUNDS = 2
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
    state = ActiveSet(_without_faint_tails(problem), start)
    progress = _Progress(len(problem.signals), tol, max_iter)
    running, from_zero, shape = progress.running, start is None, state.tiles.shape
    courses, plans = np.zeros(len(running), COURSE), np.zeros(len(running), PLAN)
    due, busy, stale = np.empty(len(running), bool), np.ones(shape, bool), np.ones(shape, bool)
    levels = np.ones(len(running))
    with ThreadPool(n_threads) as pool:
        state.refresh(pool)
        state.centre()
        intercept = InterceptSteps(state) if problem.loss.has_intercept else None
        for n_iter in range(max_iter + 1):
            thin, share = (
                from_zero and n_iter < _THIN_ROUNDS,
                LEVEL_DECAY if from_zero and not n_iter else 0.0,
            )
            worst = state.scan(pool, stale, levels, thin, share)
            known = (courses, running, progress.tol, worst)
            periodic = n_iter > 0 and n_iter % _CERTIFY_EVERY == 0
            is_checked = review(*known, *state.sums(pool, stale), due)
            if periodic or n_iter == max_iter:
                is_checked, due[:] = True, running
            if is_checked:
                progress.certify(state, pool, due, courses["bound"], n_iter, periodic)
                if not running.any():
                    break
            plan_round(n_iter, from_zero, *known, state.outcomes, plans, busy, levels)
            if intercept is not None:
                busy[running] = True
                intercept.push(running & (plans["held"] == 0))
            state.follow(pool, busy, plans)
            if intercept is not None:
                intercept.refit(running)
            stale = state.tiles.with_neighbours(busy)
            if is_checked:
                stale[due & running] = True
    return progress.solution(state.codes())


def _without_faint_tails(problem: PenalizedProblem[L1]) -> PenalizedProblem[L1]:
    """Treat long atoms that die away, such as gammatones, as ending where rounding hides them."""
    atoms = problem.atoms
    if atoms.ndim > 3 or atoms.shape[2] < _LONG_ATOM:
        return problem
    tails = np.square(atoms[..., ::-1], dtype=np.float64).sum(axis=1).cumsum(axis=1)
    lengths = np.sum(tails > tails[:, -1:] * float(np.finfo(atoms.dtype).eps) ** 2 / 4, axis=1)
    if lengths.mean() > _MOST_FILLED * atoms.shape[2]:
        return problem
    return problem.replace(atom_shapes=np.maximum(lengths, 1)[:, None])


class _Progress(Progress):
    """Also notices when a sample's gap has stopped falling."""

    def __init__(self, n_samples: int, tol: float | np.ndarray, max_iter: int) -> None:
        super().__init__(n_samples, tol, max_iter)
        self._best_gap: np.ndarray | float = np.inf
        self._stalls: np.ndarray | int = 0

    def certify(
        self,
        state: ActiveSet,
        pool: ThreadPool,
        due: np.ndarray,
        bounds: np.ndarray,
        n_iter: int,
        periodic: bool,
    ) -> None:
        """Take the objective from a fresh residual, which has none of the updates' rounding."""
        state.refresh(pool, due)
        objective = state.objective(pool, due)[due]
        self.record(n_iter, due, objective, objective - bounds[due])
        if periodic:
            self._stalls = np.where(self.dual_gap < 0.999 * self._best_gap, 0, self._stalls + 1)
            self._best_gap = np.minimum(self._best_gap, self.dual_gap)
            self.stop(self.running & (self._stalls >= _PATIENCE), Status.STALLED)
