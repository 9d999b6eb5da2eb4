"""Where an atom's pattern lies: within its support, partly beyond it, or in a small part of it."""

from collections.abc import Iterator

import numpy as np

from ..._runtime.arrays import Array, divide, per_sample, sample_max, sample_sum
from ..._runtime.workers import Shards
from .atom_update import add_up
from .shards import cut_patch

_SHIFT_GAIN, _CENTRING_LOSS = 0.01, 0.006
_EDGE_DISCOUNT = 0.1
"""Centring values energy this much less at an atom's very edge than in its middle."""
_SHORTEST_CENTRED = 10
_COMPACT = 0.85
"""An atom fits a smaller support that holds this share of its energy."""


class WideAtoms:
    """An estimate of the atoms that reaches a third of their length beyond their support."""

    def __init__(self, shards: Shards, atoms: np.ndarray, energy: np.ndarray) -> None:
        self._margins = _margins(atoms.shape[2:])
        correlation = add_up(shards.call("wide_correlation", tuple(self._margins.tolist())))
        self._wide = divide(correlation.astype(np.float64), per_sample(energy, atoms))
        _box(self._wide, self._margins, atoms.shape[2:])[...] += atoms

    def spill(self, atoms: np.ndarray, lengths: tuple[int, ...]) -> np.ndarray:
        """Return the energy that some atoms of these lengths have beyond their support."""
        wide = self._wide[atoms]
        return sample_sum(wide**2) - sample_sum(_box(wide, self._margins, lengths) ** 2)

    def better_places(
        self, atoms: np.ndarray, lengths: tuple[int, ...], centre: bool
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield those of some atoms that gain by a shift of their support, and what it holds."""
        reach = _margins(lengths)
        near = _box(self._wide[atoms], self._margins - reach, 2 * reach + lengths)
        power, here = np.square(near).sum(axis=1), (slice(None), *reach)
        captured, centred = (_captured(power, lengths, d) for d in (0, _EDGE_DISCOUNT * centre))
        # Where no shift captures more, one that loses next to nothing may bring a pattern inwards.
        centred *= captured >= (1 - _CENTRING_LOSS) * per_sample(captured[here], captured)
        is_cut = sample_max(captured) > (1 + _SHIFT_GAIN) * captured[here]
        worth = np.where(per_sample(is_cut, captured), captured, centred)
        for index in np.flatnonzero(sample_max(worth) > (1 + _SHIFT_GAIN) * worth[here]):
            corner = np.unravel_index(worth[index].argmax(), worth.shape[1:])
            yield atoms[index], cut_patch(near, index, corner, lengths)


def compact_core(atom: np.ndarray, lengths: tuple[int, ...]) -> np.ndarray | None:
    """Return the part of these lengths that holds nearly all of an atom, if there is one."""
    power = np.square(atom).sum(axis=0)
    captured = _captured(power[None], lengths, 0)[0]
    if captured.max() < _COMPACT * power.sum():
        return None
    return cut_patch(atom[None], 0, np.unravel_index(captured.argmax(), captured.shape), lengths)


def _margins(lengths: tuple[int, ...]) -> np.ndarray:
    return np.add(lengths, 1) // 3


def _box(atoms: Array, corner: np.ndarray, lengths: Array) -> np.ndarray:
    return atoms[(..., *map(slice, corner, corner + lengths))]


def _captured(power: np.ndarray, lengths: tuple[int, ...], discount: float) -> np.ndarray:
    """Sum the power in every window of these lengths, with a discount towards its edges."""
    for axis, length in enumerate(lengths, start=1):
        outwards = (2 * np.arange(length) + 1) / length - 1
        weights = 1 - discount * (length >= _SHORTEST_CENTRED) * outwards**4
        power = np.lib.stride_tricks.sliding_window_view(power, length, axis) @ weights
    return power
