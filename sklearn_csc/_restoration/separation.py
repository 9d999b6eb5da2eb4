"""Cartoon and texture by problem (14) of Rey-Otero, Sulam and Elad::

    minimise  0.5 * ||x - cartoon - D z||^2 + alpha * penalty(z) + tv_weight * TV(cartoon)

over the cartoon, the codes and the atoms in turn, each from where the last round left it.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._convolutional.learning.atom_update import code_shards, update_atoms
from .._convolutional.learning.constraints import AtomConstraints
from .._convolutional.learning.shards import make_shard
from .._convolutional.objective.l1inf import even_weight, whole_stripes
from .._convolutional.objective.problems import PenalizedProblem
from .._convolutional.solvers.catalogue import FORMULATIONS
from .._convolutional.working_set.synthesis import reconstruct
from .._optim.solution import Solution
from .._optim.total_variation import denoise_total_variation
from .._runtime.arrays import Array
from .._runtime.workers import hold_shards

PENALTIES = {"l1inf": 10, "l1": 2}
"""The iterations in one round of each penalty's solver."""
_TOL, _TV_STEPS = 1e-3, 60


class ZeroMeanAtoms(AtomConstraints):
    """Unit-norm atoms with no mean in any channel, which leave shading to the cartoon."""

    def project(self, atoms: Array) -> Array:
        return super().project(atoms - atoms.mean(axis=tuple(range(2, atoms.ndim)), keepdims=True))


TEXTURE_ATOMS = ZeroMeanAtoms(positive=False, rank1=False, window=np.ones(()))


class Separation(NamedTuple):
    """The settings of the problem and of its solution."""

    tv_weight: float
    alpha: float
    """For one coefficient: l1,inf gets the alpha that gives its positions this mean weight."""
    penalty: str
    adapt: bool
    n_rounds: int
    n_threads: int

    def cartoon(self, signal: np.ndarray, dual: Array = None) -> tuple[np.ndarray, Array]:
        """Return the cartoon step's answer for ``(n_channels, *spatial)``, and its warm start."""
        found = denoise_total_variation(
            signal, self.tv_weight, tol=_TOL, max_iter=_TV_STEPS, dual=dual
        )
        return found.estimate, found.dual

    def solve(self, signal: np.ndarray, atoms: np.ndarray) -> np.ndarray:
        """Return the cartoon, given the first atoms."""
        (cartoon, dual), formulation = self.cartoon(signal), FORMULATIONS[self.penalty]
        solver = formulation.solvers["working_set"].until(_TOL, PENALTIES[self.penalty])
        problem = PenalizedProblem(
            (signal - cartoon)[None], atoms, "full", penalty=formulation.penalty(), alpha=self.alpha
        )
        if self.penalty == "l1inf":
            problem = problem.replace(alpha=self.alpha / even_weight(whole_stripes(problem)))
        codes = None

        def code(problem: PenalizedProblem, **options: Any) -> Solution:
            nonlocal codes
            found = solver.solve(problem, **options)
            codes = found.estimate
            return found

        make = partial(make_shard, solve=solver._replace(solve=code))
        with hold_shards(make, [problem], self.n_threads) as shards:
            for _ in range(self.n_rounds):
                statistics = code_shards(shards, atoms, replaced=np.zeros(len(atoms), bool))
                if self.adapt:
                    atoms = update_atoms(shards, atoms, statistics, TEXTURE_ATOMS)
                texture = reconstruct(codes, atoms, problem.spatial, problem.boundary)[0]
                cartoon, dual = self.cartoon(signal - texture, dual)
                problem.signals[0] = signal - cartoon
        return cartoon
