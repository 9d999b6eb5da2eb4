"""The learner's shard for a patch constraint with ``theta > 0`` or stripe weights.

Each patch then has a model of its own, and ``D z`` is only their average. Atoms that fit the
average can lose what a lone patch needs, so the data term here is the squared error of all patches,
over the number of positions in one. At ``theta = 0`` on a circular grid, that is the usual term.
"""

import math

import numpy as np
import scipy.sparse

from ..._runtime.arrays import Array, namespace, to_host
from ..._runtime.threads import ThreadPool
from ..model.codes import as_csr
from ..model.patches import extract_patches, overlap_add
from ..objective.problems import PatchProblem, Problem
from ..solvers.patch.patch_models import patch_models
from ..solvers.solver import Solver
from .shards import SolvingShard, Statistics


class PatchShard(SolvingShard):
    """Works on dense codes, on any device."""

    problem: PatchProblem

    def __init__(self, problem: Problem, solve: Solver) -> None:
        super().__init__(problem.with_gaps_masked(), solve)

    def code(self, pool: ThreadPool, atoms: Array, replaced: np.ndarray) -> Statistics:
        objective, xp = self._recode(pool, atoms, replaced), namespace(atoms)
        self._coded = atoms, self.correlation(pool, atoms)
        padded = self._models.padded
        codes = padded.on_grid(self.codes)
        energy = xp.sum(codes**2, axis=(0, *range(2, codes.ndim)), dtype=xp.float64)
        gains = xp.astype(self._models.energy, xp.float64) / math.prod(padded.patches.widths)
        return Statistics(objective, gains * energy, self._coded[1])

    def correlation(self, pool: ThreadPool, atoms: Array) -> Array:
        self._models = patch_models(self.problem.replace(atoms=atoms))
        codes = self._models.padded.on_grid(self.codes)
        return self._models.atom_adjoint(codes, self._weighted_errors(codes))

    def _weighted_errors(self, codes: Array) -> Array:
        padded = self._models.padded
        errors = extract_patches(padded.signals, padded.patches)
        errors -= self._models.apply(codes)
        errors *= extract_patches(padded.observed, padded.patches)
        errors *= namespace(codes).reshape(padded.has_patch, (-1,)) / math.prod(
            padded.patches.widths
        )
        return errors

    def _on_host(self) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        padded = self._models.padded
        residuals = overlap_add(self._weighted_errors(padded.on_grid(self.codes)), padded.patches)
        return to_host(padded.inside(residuals, self.problem.spatial)), as_csr(self.codes)
