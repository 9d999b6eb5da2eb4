"""The half of the l1,inf ADMM that sees the codes, on a working set or on any device.

A step lowers the data term plus ``0.5 * rho * max(masses - allowance, 0)^2``.
"""

import numpy as np
import scipy.sparse

from ...._optim.shrinkage import soft_threshold
from ...._runtime.arrays import Array, divide, like, namespace, per_sample, zeros
from ...._runtime.threads import Team
from ...model.geometry import crop, pad_end
from ...objective.problems import Lasso
from ...working_set.active_set import ActiveSet
from ...working_set.kernels.group_norms import Terms, survey, sweep
from ..admm import Splitting
from .duality_gap import Survey, survey_dense

_SWEEPS = 2
_NEWTON_STEPS = 3


class SparseSteps(ActiveSet):
    """Coordinate descent on the support and on the violators of the latest survey."""

    def __init__(self, problem: Lasso, start: scipy.sparse.csr_array | None, team: Team) -> None:
        super().__init__(problem, start)
        self._team, self._costs = team, self.penalty
        self._running = np.ones((len(problem.signals), self.tiles.count), bool)

    def survey(self, shares: np.ndarray, level: float = 1.0) -> Survey:
        """Admit the positions whose demand exceeds ``level * shares``; others' may read low."""
        team, layout, costs, n_samples = self._team, self.layout, self._costs, len(self.signals)
        relief = layout.on_positions(1 / shares)
        self.penalty = costs._replace(relief=relief * costs.relief if costs.relief.size else relief)
        self.refresh(team, self._running[:, 0])
        self.scan(team, self._running, np.full(n_samples, level))
        self._admit(team, self._running.ravel())
        self._terms = Terms(*np.empty((2, len(self.entries.value))))
        masses, demands = np.zeros((2, n_samples, layout.n_positions), layout.dtype)
        state = (self.tiles.count, self.residuals, self.weights, self.entries, self.packed)
        team.run(
            lambda cells: survey(cells, *state, costs, self._terms, masses, demands),
            self.tiles.tasks(np.flatnonzero(self._running)),
        )
        self._masses, misfit = self._as_maps(masses), self.misfit()
        return Survey(self._masses, self._as_maps(demands), misfit, self.alignment(), misfit)

    def step(self, allowance: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """Return the new masses."""
        excess = self.layout.on_positions(self._masses - allowance)[:, 0]
        state = (self.tiles.count, self.residuals, self.weights, self.entries, self.packed)
        settings = (self._costs.positive, self._terms, excess, rho.ravel().astype(np.float64))
        cells = self.tiles.cells.reshape(self._running.shape)[self._running[:, 0]]
        for parity in [*range(min(2, self.tiles.count))] * _SWEEPS:
            self._team.run(
                lambda cells: sweep(cells, *state, *settings),
                self.tiles.tasks(cells[:, parity::2].flatten()),
            )
        self._masses = self._as_maps(excess) + allowance
        return self._masses

    def retire(self, samples: np.ndarray, silent: np.ndarray) -> None:
        """Keep the codes of some samples as they are, or at zero for those that are ``silent``."""
        self._running[samples] = False
        if (samples & silent).any():
            chosen, sample = self.nonzeros()
            self.entries.value[chosen[(samples & silent)[sample]]] = 0

    def _as_maps(self, flat: np.ndarray) -> np.ndarray:
        layout = self.layout
        gridded = flat[:, : layout.n_positions].reshape(len(flat), 1, -1, *layout.grid[1:])
        return crop(gridded, layout.code_lengths)


class DenseSteps:
    """One iteration of the lasso's ADMM, with the thresholds that the masses call for."""

    def __init__(self, problem: Lasso, start: Array | None, team: Team) -> None:
        self._lasso, self._positive = Splitting(problem, team.n_threads), problem.positive
        self._state = self._lasso.start(start)
        self._data, self._kept = self._state.data, self._current()
        self._shares: Array = None

    def survey(self, shares: Array) -> Survey:
        """Survey every coefficient."""
        lasso, data, direction = self._lasso, self._data, None
        if self._shares is None:
            self._shares = shares
        else:
            direction = crop(self._state.direction, lasso.problem.spatial)
            if data.weights is not None:
                direction = direction * lasso.xp.sign(data.weights)
        return survey_dense(lasso.original, self._current(), data, self._positive, direction)

    def step(self, allowance: Array, rho: Array) -> Array:
        """Return the new masses."""
        lasso, xp, costs = self._lasso, self._lasso.xp, self._data.penalties
        data = self._data._replace(penalties=costs * self._shares)
        state = lasso.step(self._state._replace(data=data))
        pushed, costs = state.sparse + state.code_dual, costs * lasso.scales
        inside, rates = crop(pushed, allowance.shape[2:]), costs / per_sample(state.rho, pushed)
        for _ in range(_NEWTON_STEPS):  # Solves shares = rho * max(masses(shares) - allowance, 0).
            sizes = xp.abs(soft_threshold(inside, rates * self._shares, self._positive))
            masses = xp.sum(costs * sizes, axis=1, keepdims=True)
            slope = xp.sum(rho * costs * rates * xp.sign(sizes), axis=1, keepdims=True)
            step = divide(rho * (masses - allowance) - self._shares, 1 + slope)
            self._shares = xp.maximum(self._shares + step, zeros((), step))
        shrunk = soft_threshold(inside, rates * self._shares, self._positive)
        sparse = pad_end(shrunk, pushed.shape[2:])
        self._state = state._replace(sparse=sparse, code_dual=pushed - sparse)
        return xp.sum(costs * xp.abs(shrunk), axis=1, keepdims=True)

    def retire(self, samples: np.ndarray, silent: np.ndarray) -> None:
        """Keep the codes of some samples as they are, or at zero for those that are ``silent``."""
        codes = self._current()
        codes = codes * per_sample(like(np.where(silent, 0.0, 1.0), codes), codes)
        self._kept = self._lasso.xp.where(
            per_sample(like(samples, codes), codes), codes, self._kept
        )

    def codes(self) -> Array:
        """Return the flat codes of the retired samples."""
        return namespace(self._kept).reshape(self._kept, (self._kept.shape[0], -1))

    def _current(self) -> Array:
        return crop(self._state.sparse, self._lasso.convolution.code_lengths) * self._lasso.scales
