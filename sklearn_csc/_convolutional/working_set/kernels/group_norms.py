"""Coordinate descent under a quadratic penalty on each position's group norm.

That is the sum, over its atoms, of each coefficient's magnitude times its cost.
"""

from typing import NamedTuple

import numpy as np

from ...._runtime.jit import lean_helper, lean_kernel
from .patches import Atoms, Entries, dot, place, weighted_energy, weighted_place, wrapped_dot
from .scan import Thresholds

_STRANDS = 16
_OVER_RELAXATION = 1.3


class Terms(NamedTuple):
    """What stays the same for each entry from one sweep to the next."""

    cost: np.ndarray
    energy: np.ndarray


@lean_helper
def _correlation(residual: np.ndarray, position: int, atom: int, atoms: Atoms) -> float:
    at, first = atoms.base + position, atom * len(atoms.offsets) * len(atoms.lanes)
    kind = np.int64(atoms.kinds[position])
    if kind:
        return wrapped_dot(residual, at, kind, atoms, first, None)
    return np.float64(dot(residual, at, atoms, first, None))


@lean_kernel
def measure(
    cells: np.ndarray,
    n_tiles: int,
    residuals: np.ndarray,
    weights: np.ndarray,
    entries: Entries,
    atoms: Atoms,
    thresholds: Thresholds,
    terms: Terms,
    group_norms: np.ndarray,
    correlations: np.ndarray,
) -> None:
    """Fill in the terms, and each position's group norm and best correlation over cost."""
    for cell in cells:
        sample = cell // n_tiles
        residual, weight = residuals[sample], weights[sample % len(weights)]
        inverse_weights = thresholds.inverse_weights[sample % len(thresholds.inverse_weights)]
        for entry in range(entries.start[cell], entries.stop[cell]):
            position, atom = entries.position[entry], entries.atom[entry]
            cost, energy = thresholds.per_atom[atom], atoms.energy[atom]
            if inverse_weights.shape[1]:
                cost /= inverse_weights[min(atom, len(inverse_weights) - 1), position]
            kind = np.int64(atoms.kinds[position])
            if kind:
                first = atom * len(atoms.offsets) * len(atoms.lanes)
                energy = weighted_energy(weight, atoms.base + position, kind, atoms, first)
            if energy <= 0:  # The data cannot see this coefficient.
                entries.value[entry] = 0.0
            terms.cost[entry], terms.energy[entry] = cost, energy
            group_norms[sample, position] += cost * abs(entries.value[entry])
            ratio = _correlation(residual, position, atom, atoms) / cost
            ratio = ratio if thresholds.positive else abs(ratio)
            correlations[sample, position] = max(correlations[sample, position], ratio)


@lean_kernel
def sweep(
    cells: np.ndarray,
    n_tiles: int,
    residuals: np.ndarray,
    weights: np.ndarray,
    entries: Entries,
    atoms: Atoms,
    positive: bool,
    terms: Terms,
    excess: np.ndarray,
    rhos: np.ndarray,
) -> None:
    """Lower the data term plus ``0.5 * rho * max(excess, 0)^2``, and keep ``excess`` current."""
    for cell in cells:
        sample, start, stop = cell // n_tiles, entries.start[cell], entries.stop[cell]
        residual, weight = residuals[sample], weights[sample % len(weights)]
        stride = (stop - start) // _STRANDS + 1  # Consecutive updates touch distant patches.
        for offset in range(stride):
            for entry in range(start + offset, stop, stride):
                curvature, cost = terms.energy[entry] / _OVER_RELAXATION, terms.cost[entry]
                if curvature <= 0:
                    continue
                position, atom = entries.position[entry], entries.atom[entry]
                old, stiffness = entries.value[entry], rhos[sample] * cost
                free = old + _correlation(residual, position, atom, atoms) / curvature
                reach = free if positive else abs(free)
                others = excess[sample, position] - cost * abs(old)
                held = (curvature * reach - stiffness * others) / (curvature + stiffness * cost)
                size = max(0.0, min(reach, held))
                new = size if free > 0 else -size
                if new == old:
                    continue
                entries.value[entry], excess[sample, position] = new, others + cost * size
                at, first = atoms.base + position, atom * len(atoms.offsets) * len(atoms.lanes)
                kind = np.int64(atoms.kinds[position])
                if kind:
                    weighted_place(residual, weight, at, kind, atoms, first, old - new)
                else:
                    place(residual, at, atoms, first, old - new)
