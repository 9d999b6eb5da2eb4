"""Choosing atoms from the data: the first ones, and replacements for those that have gone wrong."""

import numpy as np
import scipy.fft

from ..._backend.arrays import Array, divide, like, namespace, per_sample, sample_sum, to_host
from ..._backend.residents import Residents
from ..._maps.atom_constraints import AtomConstraints, unit_norm
from .atom_update import add_up
from .shards import cut_patch

UPKEEP_PERIOD = 10
_DUPLICATE_OVERLAP = 0.95
_DEAD_USAGE = 0.01
"""As a fraction of the atoms' mean code energy."""
_SHIFT_GAIN = 0.01
_MOST_REVIVALS, _MOST_SHIFTS = 3, 10
_CANDIDATES_PER_ATOM, _MORE_CANDIDATES = 8, 200


def initial_atoms(
    signals: Array,
    n_atoms: int,
    atom_shape: tuple[int, ...],
    constraints: AtomConstraints,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw patches that have much energy, and that shifts of the earlier ones explain poorly."""
    n_candidates = _CANDIDATES_PER_ATOM * n_atoms + _MORE_CANDIDATES
    samples = rng.integers(signals.shape[0], size=n_candidates)
    room = np.maximum(1, np.subtract(signals.shape[2:], atom_shape) + 1)
    corners = rng.integers(room, size=(n_candidates, len(room)))
    cut = [cut_patch(signals, *place, atom_shape) for place in zip(samples, corners, strict=True)]
    patches = np.nan_to_num(to_host(namespace(signals).stack(cut)).astype(np.float64))
    candidates, energy = constraints.admit(patches, rng), sample_sum(patches**2)
    energy = divide(energy, energy.max())
    overlaps, explained = _Overlaps(candidates), np.zeros(n_candidates)
    chosen: list[int] = []
    for _ in range(n_atoms):
        odds = (energy * np.maximum(1 - explained**2, 0)) ** 2 + 1e-30
        odds[chosen] = 0
        chosen.append(rng.choice(n_candidates, p=odds / odds.sum()))
        explained = np.maximum(explained, overlaps.with_atom(chosen[-1], signed=False))
    return candidates[chosen]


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
        self, shards: Residents, atoms: Array, energy: Array, usage: Array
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

    def _recentre(self, shards: Residents, atoms: np.ndarray, energy: np.ndarray) -> np.ndarray:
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
        overlaps, duplicate = _Overlaps(atoms), np.zeros(len(atoms), bool)
        by_usage = np.argsort(-usage, kind="stable")
        for rank, atom in enumerate(by_usage[:-1], start=1):
            if not duplicate[atom]:
                lesser = by_usage[rank:]
                duplicate[lesser] |= (
                    overlaps.with_atom(atom, self._signed, lesser) > _DUPLICATE_OVERLAP
                )
        return duplicate


class _Overlaps:
    """The largest normalised correlation between atoms, over all shifts."""

    def __init__(self, atoms: np.ndarray) -> None:
        self._grid = [
            scipy.fft.next_fast_len(2 * length - 1, real=True) for length in atoms.shape[2:]
        ]
        self._spectra = scipy.fft.rfftn(unit_norm(atoms).astype(np.float32), self._grid)

    def with_atom(
        self, atom: int, signed: bool, others: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        products = (self._spectra[others] * self._spectra[atom].conj()).sum(axis=1)
        correlations = scipy.fft.irfftn(products, self._grid).reshape(len(products), -1)
        return (correlations if signed else np.abs(correlations)).max(axis=1)
