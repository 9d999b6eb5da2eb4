"""Coordinate descent under a quadratic penalty on each position's group norm.

That is the sum, over its atoms, of each coefficient's magnitude times its cost.
"""

import math
from typing import Any

import numpy as np

from ...._runtime.jit import lean_helper, lean_kernel
from .patches import (
    Atoms,
    Entries,
    add_atom,
    correlate,
    weighted_energy,
)
from .scan import Thresholds

SLOT = np.dtype(
    [
        ("entry", "i8"),
        ("position", "i8"),
        ("cost", "f8"),
        ("step", "f8"),
        ("move", "f8"),  # The energy of the change in a call's first sweep.
        ("atom", "i4"),
        ("kind", "i4"),
    ]
)
"""What a sweep needs of an entry. A cell's slots lie where its entries do, in the sweeps' order."""

_STRANDS = 16
_OVER_RELAXATION = 1.3


@lean_kernel
def measure(
    cells: np.ndarray,
    n_tiles: int,
    residuals: np.ndarray,
    weights: np.ndarray,
    entries: Entries,
    atoms: Atoms,
    thresholds: Thresholds,
    slots: np.ndarray,
    group_norms: np.ndarray,
    correlations: np.ndarray,
) -> None:
    """Fill in the slots, and each position's group norm and best correlation over cost."""
    for cell in cells:
        sample = cell // n_tiles
        residual, weight = residuals[sample], weights[sample % len(weights)]
        inverse_weights = thresholds.inverse_weights[sample % len(thresholds.inverse_weights)]
        start, stop = entries.start[cell], entries.stop[cell]
        entry, stride = start, (stop - start) // _STRANDS + 1
        for slot in slots[start:stop]:
            position, atom = entries.position[entry], entries.atom[entry]
            cost, energy = thresholds.per_atom[atom], atoms.energy[atom]
            if inverse_weights.shape[1]:
                cost /= inverse_weights[min(atom, len(inverse_weights) - 1), position]
            at, first = atoms.base + position, atom * len(atoms.offsets) * len(atoms.lanes)
            kind = np.int64(atoms.kinds[position])
            if kind:
                energy = weighted_energy(weight, at, kind, atoms, first)
            if energy <= 0:  # The data cannot see this coefficient.
                entries.value[entry] = 0.0
            slot.entry, slot.position, slot.atom, slot.kind = entry, position, atom, kind
            slot.cost, slot.step = cost, _OVER_RELAXATION / energy if energy > 0 else 0.0
            group_norms[sample, position] += cost * abs(entries.value[entry])
            ratio = correlate(residual, at, kind, atoms, first, None) / cost
            ratio = ratio if thresholds.positive else abs(ratio)
            correlations[sample, position] = max(correlations[sample, position], ratio)
            entry += stride  # Consecutive updates touch distant patches.
            if entry >= stop:
                entry = start + (entry - start) % stride + 1


@lean_helper
def _swap(one: Any, other: Any) -> None:
    one.entry, other.entry = other.entry, one.entry
    one.position, other.position = other.position, one.position
    one.cost, other.cost = other.cost, one.cost
    one.step, other.step = other.step, one.step
    one.move, other.move = other.move, one.move
    one.atom, other.atom = other.atom, one.atom
    one.kind, other.kind = other.kind, one.kind


@lean_kernel
def sweep(
    cells: np.ndarray,
    n_tiles: int,
    residuals: np.ndarray,
    weights: np.ndarray,
    entries: Entries,
    atoms: Atoms,
    slots: np.ndarray,
    n_moving: np.ndarray,
    prune: bool,
    n_sweeps: int,
    restless: float,
    positive: bool,
    excesses: np.ndarray,
    rhos: np.ndarray,
) -> None:
    """Lower the data term plus ``0.5 * rho * max(excess, 0)^2``, and keep ``excesses`` current.

    The first sweep visits a cell's first ``n_moving`` slots. To ``prune``, it visits all, and
    brings those that move to the front. Later sweeps visit only the slots whose move in the first
    was at least ``restless`` times the mean.
    """
    values, size_of_atom = entries.value, len(atoms.offsets) * len(atoms.lanes)
    moves = least_move = 0.0
    for visit in range(len(cells) * n_sweeps):
        cell, is_first = cells[visit // n_sweeps], visit % n_sweeps == 0
        sample, start, sorting = cell // n_tiles, entries.start[cell], prune and is_first
        residual, weight = residuals[sample], weights[sample % len(weights)]
        excess, rho, front = excesses[sample], rhos[sample], start
        if is_first:
            moves = least_move = 0.0
        for index in range(start, entries.stop[cell] if sorting else start + n_moving[cell]):
            slot = slots[np.uint64(index)]
            if is_first:
                slot.move = 0.0
            elif slot.move < least_move:
                continue
            entry, position, cost = np.uint64(slot.entry), np.uint64(slot.position), slot.cost
            at, first, kind = atoms.base + slot.position, slot.atom * size_of_atom, slot.kind
            old, shrinkage = values[entry], slot.step * rho * cost
            others, damping = excess[position] - cost * abs(old), 1 / (1 + shrinkage * cost)
            free = old + slot.step * correlate(residual, at, np.int64(kind), atoms, first, None)
            reach = free if positive else abs(free)
            size = max(0.0, min(reach, (reach - shrinkage * others) * damping))
            if size == 0 and old == 0:
                continue
            new = math.copysign(size, free)
            values[entry], excess[position] = new, others + cost * size
            add_atom(residual, weight, at, np.int64(kind), atoms, first, old - new)
            if is_first:
                slot.move = (new - old) ** 2 / slot.step
                moves += slot.move
            if sorting:
                _swap(slot, slots[np.uint64(front)])
                front += 1
        if sorting:
            n_moving[cell] = front - start
        least_move = restless * moves / max(n_moving[cell], 1)
