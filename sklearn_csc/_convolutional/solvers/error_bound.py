"""The least penalty under a bound on the squared error, by a search for each sample's alpha.

The error of the penalised problem rises with alpha, so a secant method on their logarithms finds
where it meets the bound. Each stage starts from the last, and is solved only as well as its
distance from the bound deserves. If ``bound`` is below a stage's optimum, every admissible code has
a penalty of at least ``(bound - max_error / 2) / alpha``. A stage's code is scaled to meet the
bound exactly, which near the right alpha costs only a second-order term.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..._optim.solution import Solution, Status, join
from ..._optim.stopping import Progress
from ..._runtime.arrays import Array, divide, precise_inner
from ..model.codes import as_csr
from ..objective.l1 import L1
from ..objective.problems import BoundedProblem, SparseProblem
from ..working_set.synthesis import reconstruct

_MOST_STAGES = 40
_FIRST_TOL, _TIGHTENING = 0.3, 0.6
_FIRST_SLOPE, _STEEPEST, _FLATTENING = 1.0, 2.0, 0.25
"""Of the error against alpha, on logarithmic axes. On one support the slope is at most two."""
_LONGEST_STEP, _SHORTEST_SECANT = math.log(5), 0.02
_ABSURD = 100.0
"""A bound that only codes of this many times the present penalty could meet counts as unmet."""


@dataclass(frozen=True)
class AlphaSearch:
    """Turns a penalised solver into one for an error bound above zero."""

    solve: Callable[..., Solution]
    critical_alpha: Callable[[SparseProblem, int], np.ndarray]

    def __call__(
        self,
        problem: BoundedProblem[L1],
        *,
        tol: float,
        max_iter: int,
        start: Array | None = None,
        n_threads: int = 1,
    ) -> Solution:
        """Return CSR codes, with the penalty as the objective. ``max_iter`` is for each stage."""
        search = _Search(problem.on_host(), self.critical_alpha(problem, n_threads), tol)
        running = search.progress.running
        codes = None if start is None else as_csr(start)[np.flatnonzero(running)]
        while len(batch := np.flatnonzero(running)):
            stage = self.solve(
                problem.select(batch).penalized(search.alphas[batch]),
                tol=search.tols[batch] * search.penalty_shares[batch],
                max_iter=max_iter,
                start=codes,
                n_threads=n_threads,
            )
            codes = as_csr(stage.estimate)
            search.record(batch, stage._replace(estimate=codes))
            codes = codes[np.flatnonzero(running[batch])]
        return search.solution()


class _Search:
    """Each sample's next alpha and tolerance, and the answers of those that have stopped."""

    def __init__(self, problem: BoundedProblem[L1], critical: np.ndarray, tol: float) -> None:
        signals, limit = (
            problem.loss.centre(problem.signals, problem.data_weights),
            problem.max_error,
        )
        self._problem, self._critical, self._n_stages = (
            problem.replace(signals=signals),
            critical,
            0,
        )
        errors, n_samples = 2 * problem.loss.value(signals, problem.data_weights), len(signals)
        self.alphas = critical * np.sqrt(limit / np.maximum(errors, limit))
        self.tols, self.penalty_shares = np.full(n_samples, _FIRST_TOL), np.ones(n_samples)
        self._slopes, self._n_iter = np.full(n_samples, _FIRST_SLOPE), np.zeros(n_samples, np.int64)
        self._bounds, self._last_step, self._last_excess = np.zeros((3, n_samples))
        self.progress = progress = Progress(n_samples, tol, _MOST_STAGES)
        progress.stop(errors <= limit, Status.CONVERGED)
        progress.dual_gap[progress.running] = np.inf
        progress.stop(progress.running & (critical == 0), Status.INFEASIBLE)
        self._finished = [np.flatnonzero(~progress.running)]
        shape = (len(self._finished[0]), math.prod(problem.code_shape))
        self._answers = [scipy.sparse.csr_array(shape, dtype=signals.dtype)]

    def record(self, batch: np.ndarray, stage: Solution) -> None:
        """Certify a stage's scaled codes, and prepare the next stage of those that go on."""
        part, progress, self._n_stages = (
            self._problem.select(batch),
            self.progress,
            self._n_stages + 1,
        )
        self._n_iter[batch] += stage.n_iter
        lower = (stage.objective - stage.dual_gap - part.max_error / 2) / self.alphas[batch]
        self._bounds[batch] = bounds = np.maximum(self._bounds[batch], lower)
        codes, errors, is_feasible = _scaled_to_bound(part, stage.estimate)
        penalties = part.penalty.sparse_value(codes, part.code_shape)
        gaps = np.where(is_feasible, penalties - bounds, np.inf)
        progress.record(self._n_stages, batch, penalties, gaps)
        is_absurd = (bounds > _ABSURD * penalties) & (penalties > 0)
        hopeless = ~is_feasible & (is_absurd | (stage.status == Status.STALLED))
        reasons = np.where(hopeless, Status.INFEASIBLE, stage.status)
        failed = progress.running[batch] & (reasons != Status.CONVERGED)
        progress.stop(batch[failed], reasons[failed])
        stopped = np.flatnonzero(~progress.running[batch])
        self._finished.append(batch[stopped])
        self._answers.append(codes[stopped])
        # The loss stays in a stage's objective, and must not loosen its gap.
        self.penalty_shares[batch] = np.clip(1 - divide(errors / 2, stage.objective), 1e-3, 1)
        self._step(batch, np.log(np.maximum(errors / part.max_error, 1e-12)))

    def solution(self) -> Solution:
        codes = join(self._answers)[np.argsort(np.concatenate(self._finished))]
        return self.progress.solution(codes)._replace(n_iter=self._n_iter)

    def _step(self, batch: np.ndarray, excess: np.ndarray) -> None:
        """A rough stage may hardly move its error, so the slope is trusted to fall only slowly."""
        slopes, last_step, alphas = self._slopes[batch], self._last_step[batch], self.alphas[batch]
        secants = divide(excess - self._last_excess[batch], last_step)
        is_clear = (np.abs(last_step) > _SHORTEST_SECANT) & (secants != 0)
        slopes = np.where(is_clear, np.clip(secants, _FLATTENING * slopes, _STEEPEST), slopes)
        step = np.clip(-excess / slopes, -_LONGEST_STEP, _LONGEST_STEP)
        self.alphas[batch] = np.minimum(alphas * np.exp(step), (alphas + self._critical[batch]) / 2)
        self._slopes[batch], self._last_excess[batch] = slopes, excess
        self._last_step[batch] = np.log(self.alphas[batch] / alphas)
        deserved = np.maximum(step**2, self.progress.tol[batch]) / 2
        self.tols[batch] = np.minimum(deserved, _TIGHTENING * self.tols[batch])


def _scaled_to_bound(
    problem: BoundedProblem, codes: scipy.sparse.csr_array
) -> tuple[scipy.sparse.csr_array, np.ndarray, np.ndarray]:
    """Return the least multiples that meet the bound, the errors before, and where there is one."""
    loss, weights = problem.loss, problem.data_weights
    model = reconstruct(codes, problem.atoms, problem.spatial, problem.boundary)
    residuals, gradient = problem.signals - model, loss.gradient(model, weights)
    errors = 2 * loss.value(residuals, weights)
    slope, curvature = precise_inner(gradient, residuals), precise_inner(gradient, model)
    rounding = 4 * np.finfo(codes.dtype).eps * (np.sqrt(curvature * errors) + errors)
    excess = errors + rounding - problem.max_error
    room = slope**2 - curvature * excess
    is_feasible = (room >= 0) & (curvature > 0)
    factors = 1 + is_feasible * divide(slope - np.sqrt(np.abs(room)), curvature)
    scaled = codes.copy()
    scaled.data *= np.repeat(np.maximum(factors, 0), np.diff(codes.indptr)).astype(codes.dtype)
    return scaled, errors, is_feasible
