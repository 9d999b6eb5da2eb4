"""Dictionary learning on mini-batches, in memory that does not grow with the data.

Each step codes one batch from zero and fits the atoms to it, held back by the code energy of the
earlier batches. That is online dictionary learning (Mairal et al., 2010) with a diagonal in place
of the accumulated Hessian, which for convolutional atoms would be large. Old batches are
forgotten, since their codes came from worse atoms.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Array, divide, like, namespace
from ..._runtime.progress import ProgressBar
from ..objective.problems import Problem
from .atom_repair import REPAIR_ALLOWANCE, UPKEEP_PERIOD, Upkeep
from .atom_update import add_up, code_shards
from .shards import cut_patch
from .training import Learned, Training, is_plain_lasso, recent_progress

_FORGETTING = 20
"""The memory spans about the steps so far divided by this."""
_USAGE_DECAY = 0.95
_UNSETTLED_STEPS = 30
"""Until then an atom may hold half of a pattern, and is neither centred nor exchanged."""


class Memory(NamedTuple):
    """All that is kept of earlier batches."""

    n_steps: int
    inertia: Array
    usage: Array
    repairs: np.ndarray
    explained: Array


class TrainingWindows:
    """The samples cut into windows of one shape; the last along an axis overlaps its neighbour."""

    def __init__(self, signals: Array, shape: tuple[int, ...]) -> None:
        self.signals, spatial = signals, signals.shape[2:]
        self.shape = tuple(map(min, shape, spatial))
        self.counts = tuple(-(-n // m) for n, m in zip(spatial, self.shape, strict=True))

    def __len__(self) -> int:
        return self.signals.shape[0] * int(np.prod(self.counts))

    def take(self, indices: np.ndarray) -> Array:
        samples, *cells = np.unravel_index(np.sort(indices), (self.signals.shape[0], *self.counts))
        last = np.subtract(self.signals.shape[2:], self.shape)
        corners = np.minimum(np.transpose(cells) * self.shape, last)
        windows = [
            cut_patch(self.signals, *place, self.shape)
            for place in zip(samples, corners, strict=True)
        ]
        return namespace(self.signals).stack(windows)

    def pose(self, training: Training, indices: np.ndarray) -> Problem:
        """Return the coding problem of some windows."""
        problem = training.pose(self.take(indices))
        # Patterns run across a cut, whatever holds at a sample's edges.
        return problem.replace(boundary="full") if max(self.counts) > 1 else problem


def no_memory(atoms: Array) -> Memory:
    """Return the state before the first batch."""
    energy = like(np.zeros(atoms.shape[0]), atoms, namespace(atoms).float64)
    explained = namespace(atoms).stack([energy, energy])
    return Memory(0, energy, energy, np.zeros((2, atoms.shape[0]), int), explained)


def learn_online(
    windows: TrainingWindows,
    batch_size: int,
    atoms: Array,
    memory: Memory,
    training: Training,
    rng: np.random.Generator,
) -> tuple[Learned, Memory]:
    """Pass over the windows until the objective falls by less than ``tol`` for each step.

    Atoms of rank one then try an exchange, and go on trying for as long as that pays.
    """
    n_batches = -(-len(windows) // batch_size)
    span = -(-2 * UPKEEP_PERIOD // n_batches)
    history: list[float] = []
    last_repair, on_trial, settled, to_beat = 0, False, None, np.inf
    with ProgressBar(training.max_iter * n_batches, "learning", training.verbose) as bar:
        for _ in range(training.max_iter):
            total, repairs = 0.0, memory.repairs
            for indices in np.array_split(rng.permutation(len(windows)), n_batches):
                problem = windows.pose(training, indices)
                atoms, memory, objective = _step(problem, atoms, memory, training, rng, on_trial)
                total, on_trial = total + objective, False
                bar.update()
            history.append(total)
            bar.update(0, f"objective {total:.6g}")
            if n_batches < UPKEEP_PERIOD and (repairs != memory.repairs).any():
                last_repair = len(history)  # Give new atoms time before judging the progress.
            progress = recent_progress(history[last_repair:], span)
            if training.tol == 0 or progress > training.tol * n_batches:
                continue
            if (least := min(history[last_repair:])) >= to_beat:
                break
            settled, to_beat = (atoms, memory), (1 - REPAIR_ALLOWANCE) * least
            if not (training.constraints.rank1 and is_plain_lasso(problem)):
                break
            on_trial, last_repair = True, len(history)
    atoms, memory = settled or (atoms, memory)
    return Learned(atoms, np.array(history), memory.explained, settled is not None), memory


def _step(
    problem: Problem,
    atoms: Array,
    memory: Memory,
    training: Training,
    rng: np.random.Generator,
    on_trial: bool,
) -> tuple[Array, Memory, float]:
    xp, n_steps, repairs = namespace(atoms), memory.n_steps + 1, memory.repairs
    training = training.suited_to(problem)
    inertia = memory.inertia * (1 - 1 / n_steps) ** _FORGETTING
    with training.shards(problem) as shards:
        statistics = code_shards(shards, atoms, np.zeros(atoms.shape[0], bool))
        explained = _USAGE_DECAY * memory.explained + add_up(shards.call("explained"))
        atoms = training.update(shards, atoms, statistics, inertia)
        inertia, usage = (
            inertia + statistics.energy,
            _USAGE_DECAY * memory.usage + statistics.energy,
        )
        if n_steps % UPKEEP_PERIOD == 0 or on_trial:
            is_settled = on_trial or n_steps >= _UNSETTLED_STEPS
            upkeep = Upkeep(training.constraints, problem, repairs, rng)
            atoms, replaced = upkeep.repair(shards, atoms, inertia, usage, is_settled)
            if is_settled and not replaced.any() and is_plain_lasso(problem):
                # A rare atom may be absent from this batch, so it is credited with its usual share.
                shares = divide(explained[0, :], explained[1, :])
                usual = xp.sum(statistics.energy) * divide(shares, xp.sum(shares))
                energy = xp.maximum(usual, statistics.energy)
                atoms, replaced = upkeep.exchange(shards, atoms, energy, on_trial)
            explained = explained * like(1.0 * (upkeep.repairs[0] == repairs[0]), explained)
            fresh, repairs = like(replaced, atoms), upkeep.repairs
            inertia = xp.where(fresh, xp.zeros_like(inertia), inertia)
            usage = xp.where(fresh, xp.mean(usage), usage)
    return atoms, Memory(n_steps, inertia, usage, repairs, explained), statistics.objective
