"""The patch-constrained problem with theta = 0 on the CPU, by ascent on the patches' multipliers.

For fixed multipliers the codes solve a lasso whose data weights are a box filter of them. A few
sweeps of the working set on that lasso alternate with a step, with momentum, on the logarithms of
the multipliers, which follow each patch's error over its limit. That can oscillate, so a sample
that has not settled in good time is finished by ADMM, unless its dense code would be too large.
"""

import math
from functools import partial

import numpy as np
import scipy.sparse

from ...._optim.solution import Solution, Status, concatenate
from ...._optim.stopping import Progress, take_samples
from ...._runtime.arrays import divide, per_sample, sample_max, sample_sum
from ...._runtime.threads import ThreadPool
from ...model.codes import as_csr
from ...model.windows import patch_windows
from ...objective.l1 import L1
from ...objective.problems import PatchProblem, PenalizedProblem
from ...working_set.active_set import ActiveSet
from .admm import patch_admm
from .duality_gap import FIRST_MARGIN, PatchTerms, dual_bound, gap_if_feasible

_FIRST_THRESHOLD = 3.0
"""The first lasso's alpha, in units of the allowed root mean squared error."""
_RATE, _MOMENTUM = 0.5, 0.8
_STEADY_STEPS, _BRAKE = 30, 0.75
"""Momentum can keep multipliers cycling, so it fades with time, and where it has overshot."""
_LOG_RANGE = 14.0
"""How far a multiplier may move from its start, either way."""
_SWEEPS, _GOAL = 5, 1e-4
_EFFORT_EVERY, _MOST_EFFORT = 40, 20
"""Codes that lag behind the multipliers make them oscillate, so the sweeps grow with time."""
_CHECK_EVERY = 3
_ROUNDS_BEFORE_ADMM, _LARGEST_DENSE_CODE = 200, 2**25
_PATIENCE = 20
"""Checks with a multiplier at its ceiling and no progress, after which a sample is given up."""


def patch_multipliers(
    problem: PatchProblem,
    *,
    tol: float,
    max_iter: int,
    start: scipy.sparse.csr_array | None = None,
    n_threads: int = 1,
) -> Solution:
    """Meet every limit with a relative duality gap of ``tol``; codes are CSR."""
    has_fallback = math.prod(problem.code_shape) <= _LARGEST_DENSE_CODE
    n_rounds = min(max_iter, _ROUNDS_BEFORE_ADMM) if has_fallback else max_iter
    found = _ascend(problem, tol, n_rounds, start, n_threads)
    if n_rounds == max_iter or found.converged.all():
        return found
    parts = []
    for sample, converged in enumerate(found.converged):
        rows = slice(sample, sample + 1)
        part = take_samples(found, rows)
        if not converged:
            rest = partial(patch_admm, tol=tol, max_iter=max_iter - n_rounds, n_threads=n_threads)
            last = rest(problem.select(rows), start=part.estimate)
            part = last._replace(estimate=as_csr(last.estimate), n_iter=part.n_iter + last.n_iter)
        parts.append(part)
    return concatenate(parts)


def _ascend(
    problem: PatchProblem,
    tol: float,
    max_iter: int,
    start: scipy.sparse.csr_array | None,
    n_threads: int,
) -> Solution:
    n_samples = len(problem.signals)
    progress, bound, stalls = (
        Progress(n_samples, tol, max_iter),
        np.zeros(n_samples),
        np.zeros(n_samples, int),
    )
    closest, margin = np.full(n_samples, np.inf), np.full(n_samples, FIRST_MARGIN)
    with ThreadPool(n_threads) as pool:
        running = progress.running
        ascent = _Ascent(problem, start, pool, running)
        for n_iter in range(1, max_iter + 1):
            ascent.descend(effort=min(1 + n_iter // _EFFORT_EVERY, _MOST_EFFORT))
            if n_iter % _CHECK_EVERY == 0 or n_iter < 3 * _CHECK_EVERY or n_iter == max_iter:
                terms = ascent.scan()
                lower, margin = dual_bound(terms, problem.signals, tol)
                bound = np.maximum(bound, lower)
                gap = gap_if_feasible(terms, bound)
                progress.record(n_iter, running.copy(), terms.size[running], gap[running])
                stuck = ascent.at_ceiling & (terms.fullest > 0.99 * closest)
                stalls, closest = (stalls + 1) * stuck, np.where(stuck, closest, terms.fullest)
                progress.stop(running & (stalls >= _PATIENCE), Status.INFEASIBLE)
                if not running.any():
                    break
                ascent.wake(terms)
            ascent.step(margin)
    return progress.solution(ascent.model.codes())


class _Ascent:
    """The multipliers, and the lasso that they pose for the samples that are ``running``."""

    def __init__(
        self,
        problem: PatchProblem,
        start: scipy.sparse.csr_array | None,
        pool: ThreadPool,
        running: np.ndarray,
    ) -> None:
        lasso = problem.recast(PenalizedProblem, penalty=L1(), alpha=1.0)
        self.model, self.running = ActiveSet(lasso, start), running
        self._pool, self._observed, self._n_steps = pool, np.asarray(problem.data_weights), 0
        self._ones = np.ones(len(problem.signals))
        self._patches = patch_windows(problem.spatial, problem.atoms.shape[2:], problem.boundary)
        self._limits = self._patches.sums(self._observed.sum(axis=1, keepdims=True))
        overlap = math.prod(map(min, self._patches.widths, self._patches.counts))
        self._first = np.sign(self._limits) / (_FIRST_THRESHOLD * overlap)
        self._logs, self._velocity = np.zeros_like(self._limits), np.zeros_like(self._limits)
        self.model.refresh(pool)
        self._measure()
        self._reweigh()
        self.model.scan(pool, self._cells(), self._ones)

    @property
    def at_ceiling(self) -> np.ndarray:
        return sample_max(self._logs) >= _LOG_RANGE

    def descend(self, effort: int) -> None:
        goals = self._ones * _GOAL / effort**2
        self.model.descend(self._pool, self._cells(), self._ones, goals, _SWEEPS * effort)
        self._measure()

    def scan(self) -> PatchTerms:
        """Certify from fresh residuals, and propose violators."""
        model = self.model
        model.refresh(self._pool, self.running)
        self._measure()
        return PatchTerms(
            model.penalty_value(self._pool),
            sample_max(divide(self._errors, self._limits)),
            model.gap_terms(self._pool).alignment * self.running,
            sample_sum(self._multipliers * np.sqrt(self._errors * self._limits), precise=True),
            model.scan(self._pool, self._cells(), self._ones).max(axis=1),
        )

    def wake(self, terms: PatchTerms) -> None:
        """Raise at once the multipliers of a code that is still zero, to where an atom enters."""
        asleep = (terms.size == 0) & (terms.worst > 0)
        rise = -np.log(np.where(asleep, np.minimum(terms.worst, 1), 1))
        self._logs += per_sample(rise, self._logs)

    def step(self, margin: np.ndarray) -> None:
        aims = self._limits * per_sample((1 - margin).astype(self._errors.dtype), self._errors)
        pressure = np.log(np.clip(divide(self._errors, aims), 1 / math.e, math.e))
        momentum = min(_MOMENTUM, self._n_steps / (self._n_steps + 4))
        kept = momentum * min(1.0, _STEADY_STEPS / (self._n_steps + 1)) ** 0.25 * self._velocity
        kept[pressure * kept < 0] *= _BRAKE
        self._velocity = np.clip(kept + _RATE * pressure, -1, 1)
        self._logs = np.clip(self._logs + self._velocity, -_LOG_RANGE, _LOG_RANGE)
        self._n_steps += 1
        self._reweigh()

    def _cells(self) -> np.ndarray:
        return np.repeat(self.running[:, None], self.model.tiles.count, axis=1)

    def _measure(self) -> None:
        model, interior = self.model, self.model.layout.interior
        self._residuals = divide(interior(model.residuals), interior(model.weights))
        self._errors = self._patches.sums(np.square(self._residuals).sum(axis=1, keepdims=True))

    def _reweigh(self) -> None:
        model, self._multipliers = self.model, self._first * np.exp(self._logs)
        weights = self._observed * self._patches.spread(self._multipliers)
        model.layout.interior(model.weights)[...] = weights
        model.layout.interior(model.residuals)[...] = weights * self._residuals
