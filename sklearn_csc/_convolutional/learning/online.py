"""Dictionary learning on mini-batches, in memory that does not grow with the data.

Each step codes one batch from zero and fits the atoms to it, held back by the code energy of the
earlier batches. That is online dictionary learning (Mairal et al., 2010) with a diagonal in place
of the accumulated Hessian, which for convolutional atoms would be large. Old batches are
forgotten, since their codes came from worse atoms.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Array, like, namespace
from ..._runtime.progress import ProgressBar
from .atom_repair import UPKEEP_PERIOD, Upkeep
from .atom_update import code_shards, update_atoms
from .shards import cut_patch
from .training import Learned, Training, recent_progress

_FORGETTING = 20
"""The memory spans about the steps so far divided by this."""
_USAGE_DECAY = 0.95


class Memory(NamedTuple):
    """All that is kept of earlier batches."""

    n_steps: int
    inertia: Array
    usage: Array
    repairs: np.ndarray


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


def no_memory(atoms: Array) -> Memory:
    """Return the state before the first batch."""
    energy = like(np.zeros(atoms.shape[0]), atoms, namespace(atoms).float64)
    return Memory(0, energy, energy, np.zeros((2, atoms.shape[0]), int))


def learn_online(
    windows: TrainingWindows,
    batch_size: int,
    atoms: Array,
    memory: Memory,
    training: Training,
    rng: np.random.Generator,
) -> tuple[Learned, Memory]:
    """Pass over the windows until the objective falls by less than ``tol`` for each step."""
    n_batches = -(-len(windows) // batch_size)
    span = -(-2 * UPKEEP_PERIOD // n_batches)
    history: list[float] = []
    last_repair = 0
    with ProgressBar(training.max_iter * n_batches, "learning", training.verbose) as bar:
        for _ in range(training.max_iter):
            total, repairs = 0.0, memory.repairs
            for indices in np.array_split(rng.permutation(len(windows)), n_batches):
                atoms, memory, objective = _step(windows, indices, atoms, memory, training, rng)
                total += objective
                bar.update()
            history.append(total)
            bar.update(0, f"objective {total:.6g}")
            if n_batches < UPKEEP_PERIOD and (repairs != memory.repairs).any():
                last_repair = len(history)  # Give new atoms time before judging the progress.
            if (
                training.tol > 0
                and recent_progress(history[last_repair:], span) <= training.tol * n_batches
            ):
                return Learned(atoms, np.array(history), converged=True), memory
    return Learned(atoms, np.array(history), converged=False), memory


def _step(
    windows: TrainingWindows,
    indices: np.ndarray,
    atoms: Array,
    memory: Memory,
    training: Training,
    rng: np.random.Generator,
) -> tuple[Array, Memory, float]:
    xp, n_steps, repairs = namespace(atoms), memory.n_steps + 1, memory.repairs
    problem = training.pose(windows.take(indices))
    if max(windows.counts) > 1:  # Patterns run across a cut, whatever holds at a sample's edges.
        problem = problem.replace(boundary="full")
    inertia = memory.inertia * (1 - 1 / n_steps) ** _FORGETTING
    with training.shards(problem) as shards:
        statistics = code_shards(shards, atoms, np.zeros(atoms.shape[0], bool))
        atoms = update_atoms(shards, atoms, statistics, training.constraints, inertia)
        inertia, usage = (
            inertia + statistics.energy,
            _USAGE_DECAY * memory.usage + statistics.energy,
        )
        if n_steps % UPKEEP_PERIOD == 0:
            upkeep = Upkeep(training.constraints, problem.positive, repairs, rng)
            atoms, replaced = upkeep.repair(shards, atoms, inertia, usage)
            fresh, repairs = like(replaced, atoms), upkeep.repairs
            inertia = xp.where(fresh, xp.zeros_like(inertia), inertia)
            usage = xp.where(fresh, xp.mean(usage), usage)
    return atoms, Memory(n_steps, inertia, usage, repairs), statistics.objective
