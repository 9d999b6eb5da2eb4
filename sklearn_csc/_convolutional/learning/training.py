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
from ..objective.l1 import L1
from ..objective.problems import PenalizedProblem, Problem
from ..solvers.low_channel_rank import channels_share_gaps
from ..solvers.solver import Solver
from .atom_update import update_atoms
from .constraints import AtomConstraints
from .patch_shard import PatchShard
from .rank_one import RankOneShard, update_factors
from .shards import Shard, Statistics, make_shard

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
    factored: bool = False
    """Whether patterns and waveforms are learned apart; see `suited_to`."""

    def suited_to(self, problem: Problem) -> "Training":
        """Choose the factored method where it is exact, and has fewer channels to work on."""
        return self._replace(
            factored=self.constraints.rank1
            and self.constraints.shapes is None
            and self.solve is None
            and problem.atoms.shape[0] < problem.atoms.shape[1]
            and is_plain_lasso(problem)
            and channels_share_gaps(np.isnan(problem.signals))
        )

    def update(
        self, shards: Shards, atoms: Array, statistics: Statistics, inertia: Array = 0.0
    ) -> Array:
        """Return better atoms for the shards' codes."""
        method = update_factors if self.factored else update_atoms
        return method(shards, atoms, statistics, self.constraints, inertia)

    def shards(self, problem: Problem) -> AbstractContextManager[Shards]:
        """Cut the samples by their shape alone, so that sums do not depend on the workers."""
        n_samples, *sample_shape = problem.signals.shape
        if self.factored:
            sample_shape[0] = problem.atoms.shape[0]
        if is_host(problem.signals):
            parts = batches(n_samples, math.prod(sample_shape), budget=_SHARD_SIZE)
        else:
            parts = batches(n_samples, _DENSE_BYTES_PER_COEFFICIENT * math.prod(problem.code_shape))
        problems = [problem.select(part) for part in parts]
        make: Callable[..., Shard] = partial(make_shard, solve=self.solve)
        if self.factored:
            make = RankOneShard
        elif self.solve is not None and not problem.is_convolutional:
            make = partial(PatchShard, solve=self.solve)
        return hold_shards(make, problems, self.n_jobs)


class Learned(NamedTuple):
    """A learner's answer."""

    atoms: Array
    history: np.ndarray
    """The training objective after each pass over the data."""
    explained: Array
    """`Shard.explained`, summed over the data or over the latest batches."""
    converged: bool


def recent_progress(history: Sequence[float], span: int) -> float:
    """Return the best objective's relative decrease for each of the last ``span`` passes."""
    if len(history) <= span:
        return math.inf
    before, now = min(history[:-span]), min(history)
    return (before - now) / (span * before) if before > 0 else 0.0


def is_plain_lasso(problem: Problem) -> bool:
    """Tell whether a problem has the l1 penalty and the squared loss."""
    return (
        isinstance(problem, PenalizedProblem)
        and isinstance(problem.penalty, L1)
        and problem.loss.is_squared
    )
