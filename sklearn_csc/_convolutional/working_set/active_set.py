"""The two steps of the working set method, on all tiles of a batch."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from ..._runtime.arrays import per_sample
from ..._runtime.threads import ThreadPool
from ..objective.l1 import L1
from ..objective.penalty import GapTerms
from ..objective.problems import PenalizedProblem
from .kernels.descent import BAND, SLOT, Scratch, descend, locate, merge
from .kernels.patches import Entries
from .kernels.scan import Findings, Ridge, Sieve, Thresholds
from .scanners import Scanner, make_scanner
from .sparse_model import SparseModel

_MOST_WORK = 2e9
"""Multiply-adds in one band's sweeps, beyond which Ctrl-C would be kept waiting."""
_SCAN_SPEEDUP, _SIEVE_WORK = 15, 5
"""The scan's rate beside a coordinate update's, and its cost for each position."""
_THIN_PROPOSALS_PER_ATOM_LENGTH = 16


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
        alpha, l1_ratio = float(np.max(problem.alpha)), problem.penalty.l1_ratio
        self._alphas = np.full(len(problem.signals), problem.alpha / alpha)
        """Each sample's alpha over the largest, which the thresholds include."""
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
        self._scanned_atoms = np.empty(0)

    def scan(
        self, pool: ThreadPool, chosen: np.ndarray, levels: np.ndarray, thin: bool = False
    ) -> np.ndarray:
        """Look for violators in the chosen cells, and return every cell's worst ratio.

        Masks over cells are ``(n_samples, n_tiles)``. Those whose ratio exceeds their sample's
        level are proposed to the next `descend`. Far from the optimum, where most shifts of a long
        atom violate, ``thin`` proposes only a few of those near copies.
        """
        layout, findings, cells = self.layout, self._findings, np.flatnonzero(chosen)
        findings.n_proposed[cells] = findings.worst[cells] = 0
        spacing = max(1, layout.atom_shape[-1] // _THIN_PROPOSALS_PER_ATOM_LENGTH) if thin else 1
        sieve = Sieve(layout.kinds, spacing, levels * self._alphas)
        gradients = self.gradients()
        layout.set_halo(gradients, wrapped=True)
        work = (
            len(cells)
            * int(self.tiles.edges[1])
            * (len(self.atoms) * self.atom_size / _SCAN_SPEEDUP + _SIEVE_WORK)
        )
        task = partial(self._scanner(), gradients, self.thresholds, sieve, findings, self._ridge())
        pool.map(task, pool.share(cells, work))
        layout.set_halo(gradients, wrapped=False)
        return findings.worst.reshape(chosen.shape) / self._alphas[:, None]

    def descend(
        self,
        pool: ThreadPool,
        chosen: np.ndarray,
        levels: np.ndarray,
        goals: np.ndarray,
        sweeps: Any,
        held: Any = 0.0,
    ) -> np.ndarray:
        """Admit the chosen cells' proposals, and sweep their cores and then their seams.

        The penalty is multiplied by the sample's level. A band stops early once its largest update,
        as a fraction of the threshold, meets the sample's goal. That figure is returned by cell.
        Coefficients whose penalty is at most ``held`` may only grow. It and ``sweeps`` may differ
        between the samples.
        """
        tiles, chosen = self.tiles, chosen.ravel()
        self._admit(pool, chosen)
        cells = np.flatnonzero(chosen)
        seams = np.flatnonzero(chosen | chosen[tiles.following(tiles.cells)])
        seams = seams[tiles.has_seam[seams % tiles.count]]
        reached = np.zeros(len(chosen))
        settings = {"level": levels * self._alphas, "goal": goals, "sweeps": sweeps, "held": held}
        for owners, make in ((cells, self._cores), (seams, self._seams)):
            if len(owners):
                bands = make(owners)
                bands["sample"] = samples = owners // tiles.count
                for name, values in settings.items():
                    bands[name] = values[samples] if np.ndim(values) else values
                reached[owners] = np.maximum(reached[owners], self._sweep(pool, bands))
        return reached.reshape(-1, tiles.count)

    def gap_terms(self, samples: np.ndarray | slice = slice(None)) -> GapTerms:
        """Count the squared term as more data, all zero, which makes the problem a lasso."""
        terms = super().gap_terms(samples)
        if not self.thresholds.ridge:
            return terms
        return terms._replace(conjugate=terms.conjugate + self._ridge_value()[samples])

    def penalty_value(self) -> np.ndarray:
        """Return each sample's penalty, times its alpha."""
        (chosen, sample), (per_atom, scales, _, ridge) = self.nonzeros(), self.thresholds
        atom = self.entries.atom[chosen]
        terms = np.abs(self.entries.value[chosen]) * per_atom[atom]
        if scales.size:
            terms /= scales[
                sample % len(scales), atom % scales.shape[1], self.entries.position[chosen]
            ]
        total = self._alphas * np.bincount(sample, terms, len(self.signals))
        return total + self._ridge_value() if ridge else total

    def _ridge_value(self) -> np.ndarray:
        chosen, sample = self.nonzeros()
        squares = np.bincount(sample, self.entries.value[chosen] ** 2, len(self.signals))
        return self.thresholds.ridge / 2 * self._alphas * squares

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

    def _scanner(self) -> Scanner:
        scaled = self.atoms / per_sample(self.thresholds.per_atom, self.atoms)
        if not np.array_equal(scaled, self._scanned_atoms):
            self._scanned_atoms = scaled
            self._last_scanner = make_scanner(self.layout, self.tiles.edges, scaled, self.supports)
        return self._last_scanner

    def _admit(self, pool: ThreadPool, chosen: np.ndarray) -> None:
        old, findings = self.entries, self._findings
        room = old.stop - old.start + findings.n_proposed * chosen + 1
        start, size = np.cumsum(room) - room, room.sum()
        new = Entries(
            np.empty(size, np.int64), np.empty(size, np.int32), np.zeros(size), start, start.copy()
        )
        edges = self.tiles.edges
        pool.map(
            lambda cells: merge(cells, edges, findings.atom, chosen, old, new),
            pool.share(self.tiles.cells, _SIEVE_WORK * (size + chosen.sum() * edges[1])),
        )
        self.entries = new

    def _cores(self, cells: np.ndarray) -> np.ndarray:
        tiles, tile = self.tiles, cells % self.tiles.count
        bands = np.zeros(len(cells), BAND)
        start, stop = tiles.edges[tile], tiles.edges[tile + 1]
        self._fill(bands, 0, cells, start, stop, stop - tiles.reach * tiles.has_seam[tile])
        return bands

    def _seams(self, cells: np.ndarray) -> np.ndarray:
        tiles, bands = self.tiles, np.zeros(len(cells), BAND)
        end = tiles.edges[cells % tiles.count + 1]
        self._fill(bands, 0, cells, end - tiles.reach - tiles.overlap, end, end)
        cells = tiles.following(cells)
        start = tiles.edges[cells % tiles.count]
        last = start + tiles.overlap
        self._fill(bands, 1, cells, start, last + tiles.reach, last)
        return bands

    def _fill(
        self,
        bands: np.ndarray,
        run: int,
        cells: np.ndarray,
        start: np.ndarray,
        stop: np.ndarray,
        last: np.ndarray,
    ) -> None:
        """Give bands the residual from ``start`` to ``stop``, and the entries up to ``last``."""
        bands["stretches"][:, run, 0] = self.layout.base + start
        bands["stretches"][:, run, 1] = self.layout.base + stop
        found = np.empty(len(cells), np.int64)
        for side, positions in enumerate((start, last)):
            locate(cells, positions, self.entries, found)
            bands["entries"][:, run, side] = found

    def _sweep(self, pool: ThreadPool, bands: np.ndarray) -> np.ndarray:
        n_channels, reached = self.layout.n_channels, np.empty(len(bands))
        sizes, spans = (_lengths(bands[field]) for field in ("entries", "stretches"))
        sweep_work = 1 + sizes * self.atom_size + spans * n_channels
        bands["sweeps"] = counts = np.maximum(
            2, np.minimum(_MOST_WORK // sweep_work, bands["sweeps"])
        )
        n_slots, n_previous = sizes.max(), spans.max() * n_channels
        model = (self.residuals, self.weights, self.weighted, n_channels, self.entries, self.packed)

        def sweep_bands(chosen: np.ndarray) -> None:
            mine = bands[chosen]
            scratch = Scratch(np.empty(n_slots, SLOT), np.empty(n_previous, self.layout.dtype))
            descend(mine, *model, self.thresholds, scratch, self.loss.limit)
            reached[chosen] = mine["reached"]

        largest_first = np.argsort(-sizes, kind="stable")  # Threads finish closest together so.
        pool.map(sweep_bands, pool.share(largest_first, float(counts @ sweep_work)))
        return reached


def _lengths(runs: np.ndarray) -> np.ndarray:
    """Return the total length of each band's two runs."""
    return runs[:, 0, 1] - runs[:, 0, 0] + runs[:, 1, 1] - runs[:, 1, 0]
