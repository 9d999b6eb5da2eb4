"""The two steps of the working set method, on all tiles of a batch."""

import numpy as np
import scipy.sparse

from ..._runtime.arrays import per_sample
from ..._runtime.threads import ThreadPool
from ..objective.l1 import L1
from ..objective.problems import PenalizedProblem
from .kernels.bands import merge, reserve
from .kernels.descent import OUTCOME, PLAN, SLOT, Scratch, descend
from .kernels.patches import Entries
from .kernels.scan import Findings, Ridge, Sieve, Thresholds
from .kernels.sums import L1_TERM, LOSS, SQUARED_TERM, sum_penalty
from .scanners import Scanner, make_scanner
from .sparse_model import SparseModel

_SIEVE_WORK = 5
"""That of listing a position or an entry, in multiply-adds of a coordinate update."""
_THIN_PROPOSALS_PER_ATOM_LENGTH = 8
_TIE = {4: 2e-6, 8: 4e-15}
"""A fresh update leaves a ratio of just one, where rounding must not decide what is proposed."""


class ActiveSet(SparseModel):
    """A sparse model that can grow its support and lower an objective of the l1 family on it."""

    def __init__(
        self, problem: PenalizedProblem[L1], start: scipy.sparse.csr_array | None = None
    ) -> None:
        super().__init__(
            problem.signals,
            problem.atoms,
            problem.boundary,
            problem.data_weights,
            start,
            loss=problem.loss,
            atom_shapes=problem.atom_shapes,
        )
        layout, n_cells = self.layout, len(self.tiles.cells)
        alphas = np.zeros(len(problem.signals)) + problem.alpha
        alpha, l1_ratio = float(alphas.max()), problem.penalty.l1_ratio
        self._alphas = alphas / alpha
        """Each sample's alpha over the largest, which the thresholds include."""
        self._entry_levels = self._alphas * (1 + _TIE[layout.dtype.itemsize])
        per_atom = np.full(len(problem.atoms), alpha * l1_ratio)
        inverse_weights = np.empty((1, 1, 0), layout.dtype)
        if (weights := problem.penalty.weights) is not None:
            if weights.size == weights.shape[1]:
                per_atom *= weights.ravel()
            else:
                inverse_weights = layout.on_positions(1 / weights)
        self.thresholds = Thresholds(
            per_atom, inverse_weights, bool(problem.positive), alpha * (1 - l1_ratio)
        )
        self._findings = Findings(
            np.empty((len(problem.signals), layout.n_positions), np.int32),
            np.zeros(n_cells, np.int64),
            np.zeros(n_cells),
        )
        self._penalties = np.zeros((*self.tiles.shape, 3))
        self.outcomes = np.zeros((2, *self.tiles.shape), OUTCOME)
        """Those of the cores, and those of the seams."""

    def set_atoms(self, atoms: np.ndarray) -> None:
        super().set_atoms(atoms)
        self._scanner: Scanner | None = None

    def scan(
        self,
        pool: ThreadPool,
        chosen: np.ndarray,
        levels: np.ndarray,
        thin: bool = False,
        share: float = 0.0,
    ) -> np.ndarray:
        """Look for violators in the chosen cells, and return every cell's worst ratio.

        Masks over cells are ``(n_samples, n_tiles)``. Those whose ratio exceeds their sample's
        level are proposed to the next `descend`. Far from the optimum, where most shifts of a long
        atom violate, ``thin`` proposes only a few of those near copies. ``share`` passes over
        ratios under that part of the worst, for a level that is still to be chosen from it.
        """
        layout, findings, cells = self.layout, self._findings, _cells(chosen)
        spacing = max(1, layout.atom_shape[-1] // _THIN_PROPOSALS_PER_ATOM_LENGTH) if thin else 1
        sieve = Sieve(layout.kinds, spacing, levels * self._entry_levels, share)
        gradients = self.gradients()
        layout.set_halo(gradients, wrapped=True)
        if self._scanner is None:
            scaled = self.atoms / per_sample(self.thresholds.per_atom, self.atoms)
            self._scanner = make_scanner(layout, self.tiles, scaled, self.supports)
        work = len(cells) * (self._scanner.cost + _SIEVE_WORK * self.tiles.longest)
        given = (gradients, self.thresholds, sieve, findings, self._ridge())
        pool.deal(self._scanner, cells, work, *given)
        layout.set_halo(gradients, wrapped=False)
        return findings.worst.reshape(chosen.shape) / self._alphas[:, None]

    def descend(
        self,
        pool: ThreadPool,
        chosen: np.ndarray,
        levels: np.ndarray,
        goals: np.ndarray,
        sweeps: int,
    ) -> None:
        """`follow` the plain plan: no coefficient is held, and the momentum starts afresh."""
        plans = np.zeros(len(levels), PLAN)
        plans["level"], plans["goal"], plans["sweeps"] = levels, goals, sweeps
        self.follow(pool, chosen, plans)

    def follow(self, pool: ThreadPool, chosen: np.ndarray, plans: np.ndarray) -> None:
        """Admit the chosen cells' proposals, and sweep their cores and then their seams.

        Each sample has a `PLAN`, and each band that is swept renews its entry of `outcomes`.
        """
        tiles, n_slots = self.tiles, 2 * self._admit(pool, chosen.ravel())
        sweeps = int(np.maximum.reduce(plans["sweeps"]))
        for seams in (False, True)[: tiles.count]:
            cells = _cells(tiles.seams_beside(chosen) if seams else chosen)
            if pool.n_threads > 1:  # With the largest first, threads finish together.
                cells = cells[np.argsort((self.entries.start - self.entries.stop)[cells])]
            work = self._work(cells) + len(cells) * tiles.longest * self.layout.n_channels
            pool.deal(self._sweep, cells, sweeps * work, seams, plans, n_slots)

    def sums(self, pool: ThreadPool, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Renew the chosen cells' sums. Return the loss's and the penalty's for all cells."""
        cells = _cells(chosen)
        return self.loss_sums(pool, cells), self._penalty_sums(pool, cells)

    def objective(self, pool: ThreadPool, samples: np.ndarray | None = None) -> np.ndarray:
        """Return each sample's objective, which outside any mask may be out of date."""
        cells = self.tiles.of(samples)
        losses, penalties = self.loss_sums(pool, cells), self._penalty_sums(pool, cells)
        return (losses[..., LOSS] + penalties[..., L1_TERM] + penalties[..., SQUARED_TERM]).sum(1)

    def penalty_value(self, pool: ThreadPool) -> np.ndarray:
        """Return each sample's penalty, times its alpha."""
        sums = self._penalty_sums(pool, self.tiles.cells).sum(axis=1)
        return sums[:, L1_TERM] + sums[:, SQUARED_TERM]

    def _penalty_sums(self, pool: ThreadPool, cells: np.ndarray) -> np.ndarray:
        model = (self.entries, self.thresholds, self._alphas, self._penalties)
        work = _SIEVE_WORK * len(self.entries.value) * len(cells) / len(self.tiles.cells)
        pool.deal(sum_penalty, cells, work, *model)
        return self._penalties

    def _ridge(self) -> Ridge | None:
        if not self.thresholds.ridge:
            return None
        (chosen, sample), entries = self.nonzeros(), self.entries
        slopes, factors = (
            np.zeros(len(entries.value)),
            self.thresholds.ridge / self.thresholds.per_atom,
        )
        slopes[chosen] = (
            entries.value[chosen] * factors[entries.atom[chosen]] * self._alphas[sample]
        )
        return Ridge(entries, slopes, np.empty(0))

    def _admit(self, pool: ThreadPool, chosen: np.ndarray) -> int:
        """Merge the proposals into the entries, and return the most that a cell can hold."""
        old, findings, tiles = self.entries, self._findings, self.tiles
        start = np.empty_like(old.start)
        size, largest = reserve(findings.n_proposed, chosen, old, start)
        indices = np.empty(size, np.int64), np.empty(size, np.int32)
        self.entries = new = Entries(*indices, np.zeros(size), np.zeros(size), start, start.copy())
        work = _SIEVE_WORK * (size + np.count_nonzero(chosen) * tiles.longest)
        pool.deal(merge, tiles.cells, work, tiles.edges, findings.atom, chosen, old, new)
        return largest

    def _sweep(self, cells: np.ndarray, seams: bool, plans: np.ndarray, n_slots: int) -> None:
        room = np.empty(self.tiles.longest * self.layout.n_channels, self.layout.dtype)
        model = (self.data, self.entries, self.packed, self.thresholds)
        aims = (plans, self._alphas, self._findings.worst)
        scratch = Scratch(np.empty(n_slots, SLOT), room)
        descend(cells, seams, self.tiles.cut, *aims, *model, scratch, self.outcomes[int(seams)])


def _cells(chosen: np.ndarray) -> np.ndarray:
    return chosen.ravel().nonzero()[0]
