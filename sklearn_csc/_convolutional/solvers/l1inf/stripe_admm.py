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
from ...._optim.shrinkage import soft_threshold
from ...._optim.solution import Solution, concatenate
from ...._optim.stopping import Certificate, iterate
from ...._runtime.arrays import Array, divide
from ...._runtime.memory import require_memory
from ...model.convolution import Convolution
from ...model.stripes import add_stripes, extract_stripes
from ...objective.problems import DenseData, Lasso, dense_start
from .duality_gap import bracket, survey_dense, whole_stripes

_STRIPE_ARRAYS = 9
_RELAXATION = 1.6
_BISECTIONS = 40
_BALANCE_EVERY, _BALANCE_UNTIL = 10, 2000


class _State(NamedTuple):
    scaled: np.ndarray
    """The codes times their costs."""
    copies: np.ndarray
    duals: np.ndarray
    multipliers: np.ndarray
    rho: np.ndarray


def stripe_admm(
    problem: Lasso, *, tol: float, max_iter: int, start: Array | None = None, n_threads: int = 1
) -> Solution:
    """Solve to a relative duality gap of ``tol``, one sample at a time, in double precision."""
    stripes = whole_stripes(problem)
    require_memory(
        8.0 * _STRIPE_ARRAYS * len(problem.atoms) * math.prod(stripes.widths + stripes.counts),
        "solver='stripe_admm', which stores every stripe,",
        "Use solver='auto', which stores none.",
    )
    solutions = []
    for sample in range(len(problem.signals)):
        rows = slice(sample, sample + 1)
        splitting = _Splitting(problem.select(rows))
        state = splitting.start(None if start is None else start[rows])
        found = iterate(splitting.step, splitting.certify, state, tol=tol, max_iter=max_iter)
        solutions.append(found._replace(estimate=found.estimate.astype(problem.signals.dtype)))
    return concatenate(solutions)


class _Splitting:
    def __init__(self, problem: Lasso) -> None:
        signals, atoms = problem.signals.astype(np.float64), problem.atoms.astype(np.float64)
        self.problem = problem = problem._replace(signals=signals, atoms=atoms)
        self.data, self.stripes, self.n_steps = DenseData.of(problem), whole_stripes(problem), 0
        self.convolution = Convolution(atoms, problem.spatial, problem.boundary)
        self.coverage = self.stripes.spread(np.ones(self.stripes.counts))
        energy = self.convolution.energy.reshape(-1, *[1] * len(problem.spatial))
        self.curvature = energy / self.data.penalties**2

    def start(self, codes: Array | None) -> _State:
        scaled = dense_start(self.problem, codes) * self.data.penalties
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
        if self.n_steps % _BALANCE_EVERY == 0 and self.n_steps <= _BALANCE_UNTIL:
            primal = np.linalg.norm(stripes - copies) * np.linalg.norm(duals)
            dual = np.linalg.norm(copies - state.copies) * np.linalg.norm(stripes)
            factor = np.clip((primal / dual) ** 0.25, 0.5, 2) if dual else 1.0
        return _State(scaled, copies, duals / factor, state.rho * thresholds, state.rho * factor)

    def certify(self, state: _State) -> Certificate:
        """Judge the mean of the copies, which unlike the codes has zeros."""
        data, positive = self.data, self.problem.positive
        codes = add_stripes(state.copies, self.stripes) / self.coverage / data.penalties
        direction = data.weigh(self._residuals(state.scaled))
        survey = survey_dense(self.convolution, codes, data, positive, direction)
        multipliers = state.multipliers.reshape(1, 1, *self.stripes.counts)
        objective, bound = bracket(self.stripes, survey, multipliers)
        return Certificate(codes.reshape(1, -1), objective, np.maximum(objective - bound, 0))

    def _residuals(self, scaled: np.ndarray) -> np.ndarray:
        return self.data.signals - self.convolution.apply(scaled / self.data.penalties)

    def _least_squares(self, state: _State) -> np.ndarray:
        data, shape, pull = self.data, state.scaled.shape, state.rho * self.coverage

        def back_project(residuals: np.ndarray) -> np.ndarray:
            return self.convolution.adjoint(data.weigh(residuals)) / data.penalties

        def apply(row: np.ndarray) -> np.ndarray:
            move = row.reshape(shape)
            image = back_project(self.convolution.apply(move / data.penalties)) + pull * move
            return image.reshape(1, -1)

        anchor = state.rho * add_stripes(state.copies - state.duals, self.stripes)
        downhill = back_project(self._residuals(state.scaled)) + anchor - pull * state.scaled
        diagonal = np.broadcast_to(self.curvature + pull, shape).reshape(1, -1)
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
