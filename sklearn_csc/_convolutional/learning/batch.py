"""Dictionary learning on all samples: codes and atoms in turn, with momentum on the atoms."""

import numpy as np

from ..._runtime.arrays import Array, namespace
from ..._runtime.progress import ProgressBar
from .atom_repair import UPKEEP_PERIOD, Upkeep
from .atom_update import code_shards, update_atoms
from .constraints import AtomConstraints
from .training import Learned, Training, recent_progress

_MOST_MOMENTUM = 0.9


def learn_in_batch(
    signals: Array, atoms: Array, training: Training, rng: np.random.Generator
) -> Learned:
    """Return the best atoms seen, once the objective falls by less than ``tol`` an iteration."""
    problem, constraints = training.pose(signals), training.constraints
    upkeep = Upkeep(constraints, problem.positive, np.zeros((2, atoms.shape[0]), int), rng)
    nothing = replaced = np.zeros(atoms.shape[0], bool)
    history: list[float] = []
    best = lookahead = atoms
    streak = last_repair = 0
    with (
        training.shards(problem) as shards,
        ProgressBar(training.max_iter, "learning", training.verbose) as bar,
    ):
        for n_iter in range(1, training.max_iter + 1):
            statistics = code_shards(shards, lookahead, replaced)
            previous, atoms = atoms, update_atoms(shards, lookahead, statistics, constraints)
            if statistics.objective <= min(history, default=np.inf):
                best = atoms
            streak = streak + 1 if history and statistics.objective <= history[-1] else 0
            history.append(statistics.objective)
            bar.update(note=f"objective {statistics.objective:.6g}")
            lookahead, replaced = _extrapolate(atoms, previous, streak, constraints), nothing
            if n_iter % UPKEEP_PERIOD:
                continue
            if n_iter + UPKEEP_PERIOD <= training.max_iter:
                repaired, replaced = upkeep.repair(
                    shards, atoms, statistics.energy, statistics.energy
                )
            if replaced.any():
                atoms = lookahead = repaired
                last_repair = n_iter
            elif (
                training.tol > 0
                and recent_progress(history[last_repair:], UPKEEP_PERIOD - 1) <= training.tol
            ):
                return Learned(best, np.array(history), converged=True)
    return Learned(best, np.array(history), converged=False)


def _extrapolate(atoms: Array, previous: Array, streak: int, constraints: AtomConstraints) -> Array:
    xp, push = namespace(atoms), min(_MOST_MOMENTUM, streak / (streak + 1))
    pushed = constraints.project(xp.astype(atoms + push * (atoms - previous), xp.float64))
    return xp.astype(pushed, atoms.dtype)
