"""The half of the l1,inf ADMM that sees the codes, on a working set or on any device.

A step lowers the loss plus ``0.5 * rho * max(group_norms - allowance, 0)^2``.
"""

import numpy as np
import scipy.sparse

from ...._runtime.arrays import Array, divide, like, namespace, per_sample, zeros
from ...._runtime.threads import ThreadPool
from ...model.geometry import crop, pad_end
from ...objective.duality_gap import gap_terms
from ...objective.l1 import L1
from ...objective.l1inf import L1Inf, StripeTerms
from ...objective.problems import PenalizedProblem
from ...working_set.active_set import ActiveSet
from ...working_set.kernels.group_norms import SLOT, measure, sweep
from ...working_set.kernels.patches import Entries
from ..admm import Splitting

FEW_POSITIONS = 1000
"""A sample with fewer is *small*: its sweeps cost less than the call, so none is cut short."""
_SMALL_SWEEPS, _FEWEST_SWEEPS, _MOST_SWEEPS = 2, 3, 20
_STEPS_PER_SWEEP = 100
"""Codes that lag behind the allowance can keep ADMM ringing, so a long solve adds sweeps."""
_RESTLESS = 3.0
"""The lag sits in a few nearly parallel atoms, so only the coefficients that move this many times
as much as the mean are swept more than once."""
_ZEROS_EVERY = 3
"""Zeros seldom move, so most steps pass over them."""
_WORK_PER_STEP = 6
"""In single passes over the coefficients: a few sweeps, which both read and write."""
_NEWTON_STEPS = 3


def as_lasso(problem: PenalizedProblem[L1Inf]) -> PenalizedProblem[L1]:
    """Return the lasso in which every position has the weight one."""
    lasso: PenalizedProblem = problem
    return lasso.replace(penalty=L1(problem.penalty.weights, problem.positive))


class SparseSteps(ActiveSet):
    """Coordinate descent on the support and on the violators that were last admitted."""

    def __init__(
        self,
        problem: PenalizedProblem[L1Inf],
        start: scipy.sparse.csr_array | None,
        pool: ThreadPool,
    ) -> None:
        super().__init__(as_lasso(problem), start)
        self._pool, self._costs = pool, self.thresholds
        self._n_steps = 0
        self._running = np.ones((len(problem.signals), self.tiles.count), bool)

    def measure(self, position_weights: np.ndarray, level: float = 1.0) -> StripeTerms:
        """Admit the correlations above ``level * position_weights``; the others may read low."""
        pool, layout, costs, n_samples = self._pool, self.layout, self._costs, len(self.signals)
        inverse = layout.on_positions(1 / position_weights)
        if costs.inverse_weights.size:
            inverse = inverse * costs.inverse_weights
        self.thresholds = costs._replace(inverse_weights=inverse)
        self.refresh(pool, self._running[:, 0])
        self.scan(pool, self._running, np.full(n_samples, level))
        self._admit(pool, self._running.ravel())
        self._slots, self._measured_at = np.empty(len(self.entries.value), SLOT), self._n_steps
        self._n_moving = self.entries.stop - self.entries.start
        cells = self.tiles.cells.reshape(self._running.shape)[self._running[:, 0]]
        parities = range(min(2, self.tiles.count))
        halves = (cells[:, parity::2].flatten() for parity in parities)
        self._rounds = [pool.share(half, _WORK_PER_STEP * self._work(half)) for half in halves]
        maps = np.zeros((2, n_samples, layout.n_positions), layout.dtype)
        state = (self.tiles.count, self.residuals, self.weights, self.entries, self.packed)
        cells = np.flatnonzero(self._running)
        pool.deal(measure, cells, self._work(cells), *state, costs, self._slots, *maps)
        self._group_norms = self._as_maps(maps[0])
        return StripeTerms(self.gap_terms(pool), self._group_norms, self._as_maps(maps[1]))

    def step(self, allowance: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """Return the new group norms."""
        prune = (self._n_steps - self._measured_at) % _ZEROS_EVERY == 0
        n_sweeps = min(_FEWEST_SWEEPS + self._n_steps // _STEPS_PER_SWEEP, _MOST_SWEEPS)
        plan = (prune, n_sweeps, _RESTLESS)
        if self.layout.n_positions < FEW_POSITIONS:
            plan = (False, _SMALL_SWEEPS, 0.0)
        excess = self.layout.on_positions(self._group_norms - allowance)[:, 0]
        state = (self.tiles.count, self.residuals, self.weights, self.entries, self.packed)
        slots = (self._slots, self._n_moving, *plan)
        penalty = (self._costs.positive, excess, rho.ravel().astype(np.float64))
        for tasks in self._rounds:
            self._pool.map(lambda cells: sweep(cells, *state, *slots, *penalty), tasks)
        self._n_steps += 1
        self._group_norms = self._as_maps(excess) + allowance
        return self._group_norms

    def scaled_loss(self, factors: np.ndarray) -> np.ndarray:
        """Return the losses if each position's codes were multiplied by its factor."""
        entries, residuals = self.entries, self.residuals.copy()
        self.entries = self._scaled(factors)
        self.refresh(self._pool, self._running[:, 0])
        losses = self.gap_terms(self._pool).loss
        self.entries, self.residuals[...] = entries, residuals
        return losses

    def retire(self, samples: np.ndarray, factors: np.ndarray) -> None:
        """Keep the codes of some samples, multiplied by a factor for each position."""
        self._running[samples] = False
        running = self._running.ravel()
        self._rounds = [[cells[running[cells]] for cells in tasks] for tasks in self._rounds]
        self.entries = self._scaled(np.where(per_sample(samples, factors), factors, 1))

    def _scaled(self, factors: np.ndarray) -> Entries:
        entries, (chosen, sample) = self.entries, self.nonzeros()
        values = entries.value.copy()
        values[chosen] *= self.layout.on_positions(factors)[sample, 0, entries.position[chosen]]
        return entries._replace(value=values)

    def _as_maps(self, flat: np.ndarray) -> np.ndarray:
        layout = self.layout
        gridded = flat[:, : layout.n_positions].reshape(len(flat), 1, -1, *layout.grid[1:])
        return crop(gridded, layout.code_lengths)


class DenseSteps:
    """One iteration of the lasso's ADMM, with the thresholds that the group norms call for."""

    def __init__(
        self, problem: PenalizedProblem[L1Inf], start: Array | None, pool: ThreadPool
    ) -> None:
        self._problem, self._lasso = problem, Splitting(as_lasso(problem), pool.n_threads)
        self._state = self._lasso.start(start)
        self._data, self._kept = self._state.data, self._current()
        self._weights: Array = None

    def measure(self, position_weights: Array) -> StripeTerms:
        """Return the terms of the gap, from every coefficient."""
        problem, data, codes, dual = self._problem, self._data, self._current(), None
        if self._weights is None:
            self._weights = position_weights
        else:
            dual = crop(self._state.direction, problem.spatial)
        terms = gap_terms(problem.loss, self._lasso.original, codes, data, dual)
        return problem.penalty.gap_terms(*terms, codes, data.alphas)

    def step(self, allowance: Array, rho: Array) -> Array:
        """Return the new group norms."""
        lasso, xp, alphas, l1 = (
            self._lasso,
            self._lasso.xp,
            self._data.alphas,
            self._lasso.problem.penalty,
        )
        data = self._data._replace(alphas=alphas * self._weights)
        state = lasso.step(self._state._replace(data=data))
        pushed, costs = state.sparse + state.code_dual, l1.weigh(alphas) * lasso.scales
        inside, rhos = crop(pushed, allowance.shape[2:]), per_sample(state.rho, pushed)
        for _ in range(_NEWTON_STEPS):  # Solves weights = rho * max(group_norms - allowance, 0).
            sizes = xp.abs(l1.prox(inside, alphas / rhos * self._weights, lasso.scales))
            group_norms = xp.sum(costs * sizes, axis=1, keepdims=True)
            slope = xp.sum(rho * costs * (costs / rhos) * xp.sign(sizes), axis=1, keepdims=True)
            step = divide(rho * (group_norms - allowance) - self._weights, 1 + slope)
            self._weights = xp.maximum(self._weights + step, zeros((), step))
        shrunk = l1.prox(inside, alphas / rhos * self._weights, lasso.scales)
        sparse = pad_end(shrunk, pushed.shape[2:])
        self._state = state._replace(sparse=sparse, code_dual=pushed - sparse)
        return xp.sum(costs * xp.abs(shrunk), axis=1, keepdims=True)

    def scaled_loss(self, factors: Array) -> Array:
        """Return the losses if each position's codes were multiplied by its factor."""
        residuals = self._data.signals - self._lasso.original.apply(self._current() * factors)
        return self._problem.loss.value(residuals, self._data.weights)

    def retire(self, samples: np.ndarray, factors: Array) -> None:
        """Keep the codes of some samples, multiplied by a factor for each position."""
        codes = self._current() * factors
        self._kept = self._lasso.xp.where(
            per_sample(like(samples, codes), codes), codes, self._kept
        )

    def codes(self) -> Array:
        """Return the flat codes of the retired samples."""
        return namespace(self._kept).reshape(self._kept, (self._kept.shape[0], -1))

    def _current(self) -> Array:
        return crop(self._state.sparse, self._lasso.convolution.code_lengths) * self._lasso.scales
