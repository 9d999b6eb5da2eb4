"""Dictionary learning on all samples: codes and atoms in turn, with momentum on the atoms."""

import numpy as np

from ..._runtime.arrays import Array, namespace
from ..._runtime.progress import ProgressBar
from .atom_repair import REPAIR_ALLOWANCE, UPKEEP_PERIOD, Upkeep
from .atom_update import add_up, code_shards
from .constraints import AtomConstraints
from .training import Learned, Training, is_plain_lasso, recent_progress

_MOST_MOMENTUM = 0.9
_STUCK = 1e-4
"""The progress in a pass under which atoms are exchanged, however small ``tol`` is."""


def learn_in_batch(
    signals: Array, atoms: Array, training: Training, rng: np.random.Generator
) -> Learned:
    """Return the best atoms seen, once the objective falls by less than ``tol`` an iteration."""
    problem, constraints = training.pose(signals), training.constraints
    training = training.suited_to(problem)
    upkeep = Upkeep(constraints, problem, np.zeros((2, atoms.shape[0]), int), rng)
    nothing = replaced = repaired_since_best = np.zeros(atoms.shape[0], bool)
    history: list[float] = []
    best = lookahead = atoms
    streak = last_repair = 0
    to_beat, before_exchange, converged = np.inf, np.inf, False
    with (
        training.shards(problem) as shards,
        ProgressBar(training.max_iter, "learning", training.verbose) as bar,
    ):
        for n_iter in range(1, training.max_iter + 1):
            statistics = code_shards(shards, lookahead, replaced)
            previous, atoms = atoms, training.update(shards, lookahead, statistics)
            if statistics.objective <= to_beat:
                best, to_beat, repaired_since_best = atoms, statistics.objective, nothing
            streak = streak + 1 if history and statistics.objective <= history[-1] else 0
            history.append(statistics.objective)
            bar.update(note=f"objective {statistics.objective:.6g}")
            lookahead, replaced = _extrapolate(atoms, previous, streak, constraints), nothing
            if n_iter % UPKEEP_PERIOD:
                continue
            progress = recent_progress(history[last_repair:], UPKEEP_PERIOD - 1)
            if n_iter + UPKEEP_PERIOD <= training.max_iter:
                energy = statistics.energy
                repaired, replaced = upkeep.repair(shards, atoms, energy, energy)
                is_stuck = not replaced.any() and progress <= max(training.tol, _STUCK)
                has_paid = min(history) < (1 - REPAIR_ALLOWANCE) * before_exchange
                if is_stuck and has_paid and is_plain_lasso(problem):
                    before_exchange = min(history)
                    repaired, replaced = upkeep.exchange(shards, atoms, energy, constraints.rank1)
            if replaced.any():
                atoms = lookahead = repaired
                last_repair, to_beat = n_iter, (1 + REPAIR_ALLOWANCE) * min(history)
                repaired_since_best = repaired_since_best | replaced
            elif converged := training.tol > 0 and progress <= training.tol:
                break
        if repaired_since_best.any():
            code_shards(shards, best, repaired_since_best)
        return Learned(best, np.array(history), add_up(shards.call("explained")), converged)


def _extrapolate(atoms: Array, previous: Array, streak: int, constraints: AtomConstraints) -> Array:
    xp, push = namespace(atoms), min(_MOST_MOMENTUM, streak / (streak + 1))
    pushed = constraints.project(xp.astype(atoms + push * (atoms - previous), xp.float64))
    return xp.astype(pushed, atoms.dtype)
