"""Recentring atoms that have drifted, and replacing dead and duplicate ones."""

import numpy as np

from ..._runtime.arrays import Array, divide, like, per_sample, sample_sum, to_host
from ..._runtime.workers import Shards
from .atom_update import add_up
from .constraints import AtomConstraints
from .overlaps import Overlaps
from .shards import cut_patch

UPKEEP_PERIOD = 10
_DUPLICATE_OVERLAP = 0.95
_DEAD_USAGE = 0.01
"""As a fraction of the atoms' mean code energy."""
_SHIFT_GAIN = 0.01
_MOST_REVIVALS, _MOST_SHIFTS = 3, 10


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
        self, shards: Shards, atoms: Array, energy: Array, usage: Array
    ) -> tuple[Array, np.ndarray]:
        """Return the atoms and a mask of those replaced.

        ``energy`` is that of the shards' codes, and ``usage`` that over a longer time.
        """
        repaired, energy, usage = to_host(atoms).astype(np.float64), to_host(energy), to_host(usage)
        moved = self._recentre(shards, repaired, energy)
        useless = (usage <= _DEAD_USAGE * usage.mean()) | self._duplicates(repaired, usage)
        useless &= self._revivals < _MOST_REVIVALS
        if count := useless.sum():
            patches = np.concatenate(shards.call("worst_patches", count)).astype(np.float64)
            worst = np.argsort(-sample_sum(patches**2), kind="stable")[:count]
            repaired[useless] = self._constraints.admit(patches[worst], self._rng)
            self._revivals += useless
        return like(repaired, atoms), moved | useless

    def _recentre(self, shards: Shards, atoms: np.ndarray, energy: np.ndarray) -> np.ndarray:
        """Estimate each atom beyond its support, and move the support to where the energy is."""
        lengths, axes = atoms.shape[2:], tuple(range(1, atoms.ndim - 1))
        margins = tuple((length + 1) // 3 for length in lengths)
        inside = (..., *(slice(m, m + length) for m, length in zip(margins, lengths, strict=True)))
        correlation = add_up(shards.call("wide_correlation", margins)).astype(np.float64)
        wide = divide(correlation, per_sample(energy, atoms))
        wide[inside] += atoms
        captured = np.square(wide).sum(axis=1)
        for axis, length in zip(axes, lengths, strict=True):
            captured = np.lib.stride_tricks.sliding_window_view(captured, length, axis).sum(axis=-1)
        best = captured.reshape(len(atoms), -1).max(axis=1)
        moved = (best > (1 + _SHIFT_GAIN) * captured[(slice(None), *margins)]) & (
            self._shifts < _MOST_SHIFTS
        )
        for atom in np.flatnonzero(moved):
            corner = np.unravel_index(captured[atom].argmax(), captured.shape[1:])
            atoms[atom] = self._constraints.admit(
                cut_patch(wide, atom, corner, lengths)[None], self._rng
            )[0]
        self._shifts += moved
        return moved

    def _duplicates(self, atoms: np.ndarray, usage: np.ndarray) -> np.ndarray:
        overlaps, duplicate = Overlaps(atoms), np.zeros(len(atoms), bool)
        by_usage = np.argsort(-usage, kind="stable")
        for rank, atom in enumerate(by_usage[:-1], start=1):
            if not duplicate[atom]:
                lesser = by_usage[rank:]
                duplicate[lesser] |= (
                    overlaps.with_atom(atom, self._signed, lesser) > _DUPLICATE_OVERLAP
                )
        return duplicate
