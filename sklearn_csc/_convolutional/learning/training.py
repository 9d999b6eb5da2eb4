"""What batch and mini-batch dictionary learning share."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Array, is_host
from ..._runtime.memory import batches
from ..._runtime.workers import Shards, hold_shards
from ..objective.problems import Problem
from ..solvers.solver import Solver
from .constraints import AtomConstraints
from .shards import make_shard

_SHARD_SIZE = 2**17
"""Entries in a shard on the CPU: enough to outweigh a call, few enough for the cache."""
_DENSE_BYTES_PER_COEFFICIENT = 96


class Training(NamedTuple):
    """How to learn, apart from the data."""

    pose: Callable[[Array], Problem]
    """Makes the coding problem of signals."""
    solve: Solver | None
    """Improves its codes; ``None`` for the tuned working set."""
    constraints: AtomConstraints
    max_iter: int
    tol: float
    n_jobs: int | None
    verbose: int

    def shards(self, problem: Problem) -> AbstractContextManager[Shards]:
        """Cut the samples by their shape alone, so that sums do not depend on the workers."""
        n_samples, *sample_shape = problem.signals.shape
        if is_host(problem.signals):
            parts = batches(n_samples, math.prod(sample_shape), budget=_SHARD_SIZE)
        else:
            parts = batches(n_samples, _DENSE_BYTES_PER_COEFFICIENT * math.prod(problem.code_shape))
        problems = [problem.select(part) for part in parts]
        return hold_shards(partial(make_shard, solve=self.solve), problems, self.n_jobs)


class Learned(NamedTuple):
    """A learner's answer."""

    atoms: Array
    history: np.ndarray
    """The training objective after each pass over the data."""
    converged: bool


def recent_progress(history: Sequence[float], span: int) -> float:
    """Return the best objective's relative decrease for each of the last ``span`` passes."""
    if len(history) <= span:
        return math.inf
    before, now = min(history[:-span]), min(history)
    return (before - now) / (span * before) if before > 0 else 0.0
