"""Recentring atoms that have drifted, and replacing dead, duplicate and needless ones."""

import numpy as np

from ..._runtime.arrays import Array, divide, like, per_sample, sample_max, sample_sum, to_host
from ..._runtime.workers import Shards
from .atom_update import add_up
from .constraints import AtomConstraints
from .overlaps import Overlaps
from .shards import cut_patch

UPKEEP_PERIOD = 10
REPAIR_ALLOWANCE = 1e-3
"""A repair that changes the objective by less than this fraction has neither paid nor cost."""
_DUPLICATE_OVERLAP = 0.95
_DEAD_USAGE = 0.01
"""As a fraction of the atoms' mean code energy."""
_SHIFT_GAIN, _CENTRING_LOSS = 0.01, 0.006
_EDGE_DISCOUNT = 0.1
"""Recentring values energy this much less at an atom's very edge than in its middle."""
_SHORTEST_CENTRED = 10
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
        signed: bool,
        repairs: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._constraints, self._signed, self._rng = constraints, signed, rng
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
        moved = self._recentre(shards, repaired, energy, _EDGE_DISCOUNT * centre)
        useless = (usage <= _DEAD_USAGE * usage.mean()) | self._duplicates(repaired, usage)
        useless &= self._revivals < _MOST_REVIVALS
        if count := useless.sum():
            repaired[useless] = self._from_residuals(shards, count)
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
        candidates = self._from_residuals(shards, _N_CANDIDATES * (1 + self._constraints.rank1))
        gains = add_up(shards.call("residual_energy", candidates))
        if gains.max() > _EXCHANGE_MARGIN * worth.min() or (on_trial and worth.min() < np.inf):
            replaced[worth.argmin()] = True
            exchanged[replaced] = candidates[gains.argmax()]
            self._revivals += replaced
        return like(exchanged, atoms), replaced

    def _from_residuals(self, shards: Shards, count: int) -> np.ndarray:
        """Make atoms of the patches that are explained worst."""
        patches = np.concatenate(shards.call("worst_patches", count)).astype(np.float64)
        worst = np.argsort(-sample_sum(patches**2), kind="stable")[:count]
        return self._constraints.admit(patches[worst], self._rng)

    def _recentre(
        self, shards: Shards, atoms: np.ndarray, energy: np.ndarray, discount: float
    ) -> np.ndarray:
        """Estimate each atom beyond its support, and move the support to where the energy is."""
        lengths = atoms.shape[2:]
        margins = tuple((length + 1) // 3 for length in lengths)
        inside = (..., *(slice(m, m + length) for m, length in zip(margins, lengths, strict=True)))
        correlation = add_up(shards.call("wide_correlation", margins)).astype(np.float64)
        wide = divide(correlation, per_sample(energy, atoms))
        wide[inside] += atoms
        power, here = np.square(wide).sum(axis=1), (slice(None), *margins)
        captured, centred = (_captured(power, lengths, each) for each in (0, discount))
        # Where no shift captures more, one that loses next to nothing may bring a pattern inwards.
        centred *= captured >= (1 - _CENTRING_LOSS) * per_sample(captured[here], captured)
        is_cut = sample_max(captured) > (1 + _SHIFT_GAIN) * captured[here]
        worth = np.where(per_sample(is_cut, captured), captured, centred)
        moved = (sample_max(worth) > (1 + _SHIFT_GAIN) * worth[here]) & (
            self._shifts < _MOST_SHIFTS
        )
        for atom in np.flatnonzero(moved):
            corner = np.unravel_index(worth[atom].argmax(), worth.shape[1:])
            atoms[atom] = self._constraints.admit(
                cut_patch(wide, atom, corner, lengths)[None], self._rng
            )[0]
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


def _captured(power: np.ndarray, lengths: tuple[int, ...], discount: float) -> np.ndarray:
    """Sum the power in every window of these lengths, with a discount towards its edges."""
    for axis, length in enumerate(lengths, start=1):
        outwards = (2 * np.arange(length) + 1) / length - 1
        weights = 1 - discount * (length >= _SHORTEST_CENTRED) * outwards**4
        power = np.lib.stride_tricks.sliding_window_view(power, length, axis) @ weights
    return power
