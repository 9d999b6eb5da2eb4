"""The learner's step on the atoms: spectral projected gradient descent with the codes fixed."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from ..._runtime.arrays import Array, divide, namespace, per_sample, sample_max
from ..._runtime.workers import Shards
from .constraints import AtomConstraints
from .shards import Statistics

_N_STEPS = 3
_FIRST_STEP = 0.7


def code_shards(shards: Shards, atoms: Array, replaced: np.ndarray) -> Statistics:
    """Update all codes, and add up the shards' statistics in a fixed order."""
    return Statistics(*map(add_up, zip(*shards.call("code", atoms, replaced), strict=True)))


def add_up(parts: Sequence[Array]) -> Array:
    return reduce(add, parts)


def update_atoms(
    shards: Shards,
    atoms: Array,
    statistics: Statistics,
    constraints: AtomConstraints,
    inertia: Array = 0.0,
) -> Array:
    """Lower the data term plus ``0.5 * inertia * ||change||^2`` for each atom.

    The Hessian is close to each atom's code energy, which scales the steps. As the function is
    quadratic, two gradients give both its exact decrease and its curvature, with no line search.
    """
    xp = namespace(atoms)
    start = current = xp.astype(atoms, xp.float64)
    metric = divide(xp.ones_like(constraints.window), constraints.window**2)
    stiffness = per_sample(statistics.energy + inertia, start) * metric
    pull_back = per_sample(0 * statistics.energy + inertia, start) * metric
    downhill, step = xp.astype(statistics.correlation, xp.float64), _FIRST_STEP
    for _ in range(_N_STEPS):
        trial = constraints.project(current + step * divide(downhill, stiffness))
        trial = xp.where(per_sample(sample_max(xp.abs(trial)) > 0, trial), trial, current)
        correlation = add_up(shards.call("correlation", xp.astype(trial, atoms.dtype)))
        trial_downhill = xp.astype(correlation, xp.float64) - pull_back * (trial - start)
        move = trial - current
        improved = xp.sum((downhill + trial_downhill) * move) >= 0
        step = xp.abs(
            divide(xp.sum(stiffness * move**2), xp.sum((downhill - trial_downhill) * move))
        )
        current = xp.where(improved, trial, current)
        downhill = xp.where(improved, trial_downhill, downhill)
    return xp.astype(current, atoms.dtype)
