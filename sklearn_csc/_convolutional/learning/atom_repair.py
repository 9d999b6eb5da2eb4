"""Recentring atoms that have drifted, and replacing dead, duplicate and needless ones."""

from itertools import permutations

import numpy as np

from ..._runtime.arrays import Array, like, sample_sum, to_host
from ..._runtime.workers import Shards
from ..model.geometry import pad_end
from ..objective.problems import Problem
from .atom_update import add_up
from .constraints import AtomConstraints
from .overlaps import Overlaps
from .supports import WideAtoms, compact_core

UPKEEP_PERIOD = 10
REPAIR_ALLOWANCE = 1e-3
"""A repair that changes the objective by less than this fraction has neither paid nor cost."""
_DUPLICATE_OVERLAP = 0.95
_DEAD_USAGE = 0.01
"""As a fraction of the atoms' mean code energy."""
_MOST_REVIVALS, _MOST_EXCHANGES, _MOST_SHIFTS = 3, 2, 10
_N_CANDIDATES = 4
_EXCHANGE_MARGIN = 1.5


class Upkeep:
    """Recentres atoms that have drifted off their support, and replaces dead and duplicate ones.

    Each atom has a few chances, since the data may not support as many atoms as were asked for.
    """

    def __init__(
        self,
        constraints: AtomConstraints,
        problem: Problem,
        repairs: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._constraints, self._signed, self._rng = constraints, problem.positive, rng
        self._may_shift = problem.is_convolutional
        self.repairs = repairs.copy()
        """How often each atom has been replaced, and how often shifted: ``(2, n_atoms)``."""
        self._revivals, self._shifts = self.repairs

    def repair(
        self, shards: Shards, atoms: Array, energy: Array, usage: Array, centre: bool = True
    ) -> tuple[Array, np.ndarray]:
        """Return the atoms and a mask of those replaced.

        ``energy`` is that of the shards' codes, and ``usage`` that over a longer time. Without
        ``centre``, an atom is shifted only if that captures more of its pattern.
        """
        repaired, energy, usage = to_host(atoms).astype(np.float64), to_host(energy), to_host(usage)
        # Where a patch has a model of its own, it needs the shifted and the rare atoms too.
        moved, useless = np.zeros(len(repaired), bool), usage <= 0
        if self._may_shift:
            wide = WideAtoms(shards, repaired, energy)
            moved = self._trade_sizes(repaired, wide)
            if not moved.any():
                moved = self._recentre(repaired, wide, centre)
            useless = (usage <= _DEAD_USAGE * usage.mean()) | self._duplicates(repaired, usage)
        useless &= self._revivals < _MOST_REVIVALS
        for group, lengths in self._constraints.by_size(len(repaired)):
            if len(places := group[useless[group]]):
                repaired[places] = self._from_residuals(shards, places, lengths)
        self._revivals += useless
        return like(repaired, atoms), moved | useless

    def exchange(
        self, shards: Shards, atoms: Array, energy: Array, on_trial: bool = False
    ) -> tuple[Array, np.ndarray]:
        """Give the least needed atom's place to a pattern in the residuals, if that is worth more.

        Under the lasso an atom lowers the objective by half of its code energy. Without it, its
        nearest neighbour would take over a share of that, the square of their overlap.
        ``energy`` is what is to be expected of the atoms on these shards. A caller who can take the
        exchange back may ask for it ``on_trial``, whatever the estimates say.
        """
        exchanged, replaced = to_host(atoms).astype(np.float64), np.zeros(atoms.shape[0], bool)
        nearest = Overlaps(exchanged, self._constraints.rank1).nearest(self._signed)
        worth = to_host(energy) * (1 - np.square(nearest))
        worth[self._revivals >= _MOST_REVIVALS + _MOST_EXCHANGES] = np.inf
        places = np.full(_N_CANDIDATES * (1 + self._constraints.rank1), worth.argmin())
        [(_, lengths)] = self._constraints.select(places).by_size(len(places))
        candidates = self._from_residuals(shards, places, lengths)
        gains = add_up(shards.call("residual_energy", candidates))
        if gains.max() > _EXCHANGE_MARGIN * worth.min() or (on_trial and worth.min() < np.inf):
            replaced[worth.argmin()] = True
            exchanged[replaced] = candidates[gains.argmax()]
            self._revivals += replaced
        return like(exchanged, atoms), replaced

    def _from_residuals(
        self, shards: Shards, places: np.ndarray, lengths: tuple[int, ...]
    ) -> np.ndarray:
        """Make atoms, for places of one size, of the patches that are explained worst."""
        patches = np.concatenate(shards.call("worst_patches", len(places), lengths))
        worst = np.argsort(-sample_sum(patches**2, precise=True), kind="stable")[: len(places)]
        return self._admit(patches[worst].astype(np.float64), places)

    def _admit(self, patches: np.ndarray, places: np.ndarray) -> np.ndarray:
        padded = pad_end(patches, self._constraints.window.shape[2 - patches.ndim :])
        return self._constraints.select(places).admit(padded, self._rng)

    def _put(self, atoms: np.ndarray, place: int, patch: np.ndarray) -> None:
        atoms[place] = self._admit(patch[None], np.array([place]))[0]

    def _trade_sizes(self, atoms: np.ndarray, wide: WideAtoms) -> np.ndarray:
        """Swap a large atom that would fit a smaller support with the most cramped of that size."""
        traded, groups = np.zeros(len(atoms), bool), self._constraints.by_size(len(atoms))
        for (small, few), (large, many) in permutations(groups, 2):
            for roomy in large if np.less_equal(few, many).all() else ():
                is_free = ~traded & (self._revivals < _MOST_REVIVALS)
                core, free = compact_core(atoms[roomy], few), small[is_free[small]]
                if core is not None and is_free[roomy] and len(free):
                    cramped = free[wide.spill(free, few).argmax()]
                    inwards = np.subtract(many, few) // 2
                    self._put(atoms, roomy, np.roll(atoms[cramped], inwards, range(-len(few), 0)))
                    self._put(atoms, cramped, core)
                    traded[[roomy, cramped]] = True
                    self._revivals[roomy] += 1
        return traded

    def _recentre(self, atoms: np.ndarray, wide: WideAtoms, centre: bool) -> np.ndarray:
        moved = np.zeros(len(atoms), bool)
        for group, lengths in self._constraints.by_size(len(atoms)):
            for atom, patch in wide.better_places(group, lengths, centre):
                if self._shifts[atom] < _MOST_SHIFTS:
                    self._put(atoms, atom, patch)
                    moved[atom] = True
        self._shifts += moved
        return moved

    def _duplicates(self, atoms: np.ndarray, usage: np.ndarray) -> np.ndarray:
        overlaps, duplicate = Overlaps(atoms, self._constraints.rank1), np.zeros(len(atoms), bool)
        by_usage = np.argsort(-usage, kind="stable")
        for rank, atom in enumerate(by_usage[:-1], start=1):
            if not duplicate[atom]:
                lesser = by_usage[rank:]
                duplicate[lesser] |= (
                    overlaps.with_atom(atom, self._signed, lesser) > _DUPLICATE_OVERLAP
                )
        return duplicate
