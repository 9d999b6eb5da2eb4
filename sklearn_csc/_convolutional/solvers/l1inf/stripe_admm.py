"""The l1,inf problem by the ADMM of Rey-Otero, Sulam and Elad, with a copy of every stripe.

A reference for small problems. Each iteration

1. solves for the codes by conjugate gradients, their (9);
2. projects every stripe onto an l1 ball, with a bisection for the common radius, (10) to (13);
3. updates the duals, (8).

Their (13) lacks the factor rho / 2, and their sum of stripe operators is a multiple of the
identity only with a circular boundary. Here the codes are scaled by their costs, which absorbs
alpha and the penalty weights, and rho follows the residuals.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._optim.conjugate_gradients import conjugate_gradients
from ...._optim.rho import rho_factor, rho_may_move
from ...._optim.shrinkage import soft_threshold
from ...._optim.solution import Solution, concatenate
from ...._optim.stopping import Certificate, iterate
from ...._runtime.arrays import Array, divide
from ...._runtime.memory import require_memory
from ...model.convolution import Convolution
from ...model.stripes import add_stripes, extract_stripes
from ...objective.duality_gap import DenseData, dense_start, gap_terms
from ...objective.l1inf import L1Inf, whole_stripes
from ...objective.problems import PenalizedProblem

_STRIPE_ARRAYS = 9
_RELAXATION = 1.6
_BISECTIONS = 40
_BALANCE_EVERY = 10


class _State(NamedTuple):
    scaled: np.ndarray
    """The codes times their costs."""
    copies: np.ndarray
    duals: np.ndarray
    multipliers: np.ndarray
    rho: np.ndarray


def stripe_admm(
    problem: PenalizedProblem[L1Inf],
    *,
    tol: float,
    max_iter: int,
    start: Array | None = None,
    n_threads: int = 1,
) -> Solution:
    """Solve to a relative duality gap of ``tol``, one sample at a time, in double precision."""
    stripes = whole_stripes(problem)
    require_memory(
        8.0 * _STRIPE_ARRAYS * len(problem.atoms) * math.prod(stripes.widths + stripes.counts),
        "solver='stripe_admm', which stores every stripe,",
        "Use solver='auto', which stores none.",
    )
    solutions = []
    for row, sample in enumerate(problem.samples()):
        splitting = _Splitting(sample.in_double())
        state = splitting.start(None if start is None else start[row : row + 1])
        found = iterate(splitting.step, splitting.certify, state, tol=tol, max_iter=max_iter)
        solutions.append(found._replace(estimate=found.estimate.astype(problem.signals.dtype)))
    return concatenate(solutions)


class _Splitting:
    def __init__(self, problem: PenalizedProblem[L1Inf]) -> None:
        self.problem = problem
        self.data, self.stripes, self.n_steps = DenseData.of(problem), whole_stripes(problem), 0
        self.convolution = Convolution(problem.atoms, problem.spatial, problem.boundary)
        self.coverage = self.stripes.spread(np.ones(self.stripes.counts))
        self.costs = problem.penalty.weigh(self.data.alphas)
        self.curvature = problem.atom_energies() / self.costs**2

    def start(self, codes: Array | None) -> _State:
        scaled = dense_start(self.problem, codes) * self.costs
        copies = extract_stripes(scaled, self.stripes)
        rho = np.array([self.curvature.mean() / self.coverage.mean() or 1.0])
        return _State(scaled, copies, np.zeros_like(copies), np.zeros(copies[:, 0].shape), rho)

    def step(self, state: _State) -> _State:
        scaled = self._least_squares(state)
        stripes = extract_stripes(scaled, self.stripes)
        pushed = state.copies + _RELAXATION * (stripes - state.copies) + state.duals
        sizes = np.maximum(pushed, 0) if self.problem.positive else np.abs(pushed)
        thresholds = _ball_thresholds(sizes[0], budget=1 / state.rho[0])[None]
        copies = soft_threshold(pushed, thresholds, self.problem.positive)
        self.n_steps += 1
        duals, factor = pushed - copies, 1.0
        if rho_may_move(self.n_steps, _BALANCE_EVERY):
            primal = np.linalg.norm(stripes - copies) * np.linalg.norm(duals)
            dual = np.linalg.norm(copies - state.copies) * np.linalg.norm(stripes)
            factor = float(rho_factor(primal, dual))
        return _State(scaled, copies, duals / factor, state.rho * thresholds, state.rho * factor)

    def certify(self, state: _State) -> Certificate:
        """Certify the mean of the copies, which unlike the codes has zeros."""
        data, loss, penalty = self.data, self.problem.loss, self.problem.penalty
        codes = add_stripes(state.copies, self.stripes) / self.coverage / self.costs
        dual = loss.gradient(self._residuals(state.scaled), data.weights)
        terms = penalty.gap_terms(
            *gap_terms(loss, self.convolution, codes, data, dual), codes, data.alphas
        )
        multipliers = state.multipliers.reshape(1, 1, *self.stripes.counts)
        objective = terms.of_loss.loss + penalty.value(self.stripes, terms.group_norms)
        bound = penalty.dual_bound(self.stripes, terms, multipliers)
        return Certificate(codes.reshape(1, -1), objective, objective - bound)

    def _residuals(self, scaled: np.ndarray) -> np.ndarray:
        return self.data.signals - self.convolution.apply(scaled / self.costs)

    def _least_squares(self, state: _State) -> np.ndarray:
        data, shape, stiffness = self.data, state.scaled.shape, state.rho * self.coverage

        def back_project(residuals: np.ndarray) -> np.ndarray:
            return (
                self.convolution.adjoint(self.problem.loss.gradient(residuals, data.weights))
                / self.costs
            )

        def apply(row: np.ndarray) -> np.ndarray:
            move = row.reshape(shape)
            image = back_project(self.convolution.apply(move / self.costs)) + stiffness * move
            return image.reshape(1, -1)

        anchor = state.rho * add_stripes(state.copies - state.duals, self.stripes)
        downhill = back_project(self._residuals(state.scaled)) + anchor - stiffness * state.scaled
        diagonal = np.broadcast_to(self.curvature + stiffness, shape).reshape(1, -1)
        move, _ = conjugate_gradients(
            apply, lambda row: divide(row, diagonal), downhill.reshape(1, -1), 0.05, 50
        )
        return state.scaled + move.reshape(shape)


def _ball_thresholds(sizes: np.ndarray, budget: float) -> np.ndarray:
    """Return the thresholds that project the columns onto the l1 ball of the best radius.

    They are the slopes of the squared distances in the radius, so they add up to ``budget``.
    """
    largest_sums = np.cumsum(np.sort(sizes, axis=0)[::-1], axis=0)
    counts = np.arange(1, len(sizes) + 1)[:, None]
    low, high = 0.0, largest_sums[-1].max()
    for _ in range(_BISECTIONS):
        thresholds = np.maximum((largest_sums - (low + high) / 2) / counts, 0).max(axis=0)
        low, high = (
            ((low + high) / 2, high) if thresholds.sum() > budget else (low, (low + high) / 2)
        )
    return np.maximum((largest_sums - low) / counts, 0).max(axis=0)
