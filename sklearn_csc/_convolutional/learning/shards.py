"""A share of the training samples with their codes, which answers the learner's questions.

Everything that a shard takes or returns has the size of the atoms, so shards can live on other
machines.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple, SupportsInt

import numpy as np
import scipy.ndimage
import scipy.sparse

from ..._runtime.arrays import Array, is_host, like, namespace, sample_sum, to_host
from ..._runtime.threads import ThreadPool
from ..model.codes import as_csr, as_dense
from ..model.convolution import Convolution
from ..model.geometry import crop, pad_end
from ..objective.l1 import L1
from ..objective.loss import SquaredLoss
from ..objective.problems import PenalizedProblem, Problem
from ..solvers.low_channel_rank import in_fewer_channels
from ..solvers.solver import Solver
from ..working_set.active_set import ActiveSet
from ..working_set.sparse_model import SparseModel

_SWEEPS = 4
_ROUNDS_FROM_ZERO = 3
_ROUNDS_AFTER_REPAIR = 2
_CLIPPED_SLOWER = 2
"""A clipped gradient moves the codes less in a round."""
_WAY_POINTS = 8


class Statistics(NamedTuple):
    """What coding tells the atom update. Shards' statistics add up."""

    objective: float
    energy: Array
    """Each atom's sum of squared coefficients."""
    correlation: Array
    """Of the residuals with the codes: minus the gradient of the data term in the atoms."""


def make_shard(problem: Problem, solve: Solver | None) -> "Shard":
    """Hold a problem whose signals may have NaN. ``solve=None`` is the tuned working set."""
    problem = problem.with_gaps_masked()
    if solve is None:
        assert isinstance(problem, PenalizedProblem)
        return WorkingSetShard(problem)
    return (_HostShard if is_host(problem.signals) else _DeviceShard)(problem, solve)


class Shard(ABC):
    """The questions, and the answers that follow from residuals and codes."""

    problem: Problem
    _coded: tuple[Array, Array]
    """The atoms and the correlation of the last call of `code`."""

    @abstractmethod
    def code(self, pool: ThreadPool, atoms: Array, replaced: np.ndarray) -> Statistics:
        """Improve the codes for new atoms, first dropping those of the atoms in the mask."""

    @abstractmethod
    def correlation(self, pool: ThreadPool, atoms: Array) -> Array:
        """Return `Statistics.correlation` for other atoms and the same codes."""

    def explained(self, pool: ThreadPool) -> Array:
        """Return how much each atom lowers the squared error, over that of zero codes: two rows.

        As ``|x|^2 - |r|^2 = <x + r, D z>``, the atoms' figures add up to what the codes explain.
        A loss that is not quadratic is split by its slopes on the way from zero to the atoms.
        They are those of the last call of `code`, and the residuals are out of date afterwards.
        """
        (atoms, correlation), xp = self._coded, namespace(self.problem.signals)
        problem = self.problem
        if problem.loss.limit is None:
            slopes = self.correlation(pool, 0 * atoms) + correlation
        else:
            way = ((np.arange(_WAY_POINTS) + 0.5) / _WAY_POINTS).tolist()
            slopes = sum(self.correlation(pool, part * atoms) for part in way) * (2 / _WAY_POINTS)
        gains = sample_sum(slopes * atoms, precise=True)
        total = 2 * xp.sum(problem.loss.value(problem.signals, problem.data_weights))
        return xp.stack([gains, 0 * gains + total])

    @abstractmethod
    def _on_host(self) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        """Return the weighted residuals of the latest atoms, less any intercept, and the codes."""

    @property
    def nbytes(self) -> int:
        return 32 * math.prod(self.problem.signals.shape)

    def wide_correlation(self, pool: ThreadPool, margins: tuple[int, ...]) -> np.ndarray:
        """Return the correlation over the atoms' support and the margins around it."""
        residuals, codes = self._on_host()
        n_atoms, n_channels, *lengths = self.problem.atoms.shape
        wide = np.add(lengths, np.multiply(2, margins))
        atom, *position = np.unravel_index(codes.indices, self.problem.code_shape)
        boundary, spatial = self.problem.boundary, self.problem.spatial
        if boundary == "circular":
            shifts, new_lengths = np.negative(margins), spatial
        else:
            shifts = np.add(margins, np.subtract(lengths, 1) * (boundary == "valid"))
            boundary, new_lengths = "full", tuple(wide + spatial - 1)
        shifted = (index + shift for index, shift in zip(position, shifts, strict=True))
        columns = np.ravel_multi_index((atom, *shifted), (n_atoms, *new_lengths), mode="wrap")
        shape = (len(residuals), n_atoms * math.prod(new_lengths))
        codes = scipy.sparse.csr_array((codes.data, columns, codes.indptr), shape)
        blank = np.zeros((n_atoms, n_channels, *wide), residuals.dtype)
        model = SparseModel(residuals, blank, boundary, codes=codes)
        model.layout.interior(model.residuals)[...] = residuals
        return model.atom_correlation(pool)

    def residual_energy(self, pool: ThreadPool, candidates: np.ndarray) -> np.ndarray:
        """Return the code energy that other atoms would take from the residuals of a lasso."""
        problem = self.problem.on_host()
        assert isinstance(problem, PenalizedProblem)
        residuals = np.ascontiguousarray(self._on_host()[0])
        left = Problem(
            residuals, like(candidates, residuals), problem.boundary, problem.data_weights
        )
        lasso = left.recast(
            PenalizedProblem, penalty=L1(None, problem.positive), alpha=problem.alpha
        )
        return in_fewer_channels(_code_energy, lasso)(lasso, pool)

    def worst_patches(self, pool: ThreadPool, count: int, lengths: tuple[int, ...]) -> np.ndarray:
        """Return the residuals' patches that have most energy and do not overlap."""
        residuals, limit = self._on_host()[0], self.problem.loss.limit
        if limit is not None:
            residuals = np.clip(residuals, -limit, limit)
        power = np.square(residuals, dtype=np.float64).sum(axis=1)
        energy = scipy.ndimage.uniform_filter(power, (1, *lengths), mode="constant")
        patches = []
        for _ in range(count):
            sample, *centre = np.unravel_index(np.argmax(energy), energy.shape)
            corner = [max(0, c - m // 2) for c, m in zip(centre, lengths, strict=True)]
            patches.append(cut_patch(residuals, sample, corner, lengths))
            energy[
                (
                    sample,
                    *(
                        slice(max(0, c - m + 1), c + m)
                        for c, m in zip(centre, lengths, strict=True)
                    ),
                )
            ] = -1
        return np.array(patches)


def _code_energy(problem: PenalizedProblem, pool: ThreadPool) -> np.ndarray:
    nothing = np.zeros(len(problem.atoms), bool)
    return WorkingSetShard(problem).code(pool, problem.atoms, nothing).energy


def cut_patch(
    signals: Array, sample: SupportsInt, corner: Array, lengths: tuple[int, ...]
) -> Array:
    """Return the patch at a corner, with zeros where it leaves the sample."""
    ends = zip(corner, lengths, signals.shape[2:], strict=True)
    window = (slice(int(start), min(int(start) + length, n)) for start, length, n in ends)
    return pad_end(signals[(int(sample), slice(None), *window)], lengths)


class _SparseShard(Shard):
    model: SparseModel

    def correlation(self, pool: ThreadPool, atoms: Array) -> Array:
        self.set_atoms(pool, atoms)
        return self.model.atom_correlation(pool)

    def set_atoms(self, pool: ThreadPool, atoms: Array) -> None:
        self.model.set_atoms(atoms)
        self.model.refresh(pool)
        self.model.centre()

    def _statistics(self, pool: ThreadPool, atoms: Array, objective: float) -> Statistics:
        entries, (chosen, _) = self.model.entries, self.model.nonzeros()
        energy = np.bincount(
            entries.atom[chosen], entries.value[chosen] ** 2, len(self.model.atoms)
        )
        self._coded = atoms, self.model.atom_correlation(pool)
        return Statistics(float(objective), energy, self._coded[1])

    def _on_host(self) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        return self.model.layout.interior(self.model.residuals), self.model.codes()


class WorkingSetShard(_SparseShard):
    """Atoms move little between iterations, so one warm round keeps the codes up with them."""

    model: ActiveSet

    def __init__(self, problem: PenalizedProblem) -> None:
        self.problem, self.model, self._is_warm = problem, ActiveSet(problem), False

    def code(self, pool: ThreadPool, atoms: Array, replaced: np.ndarray) -> Statistics:
        model, ones = self.model, np.ones(len(self.problem.signals))
        if replaced.any():
            chosen, _ = model.nonzeros()
            model.entries.value[chosen[replaced[model.entries.atom[chosen]]]] = 0
        self.set_atoms(pool, atoms)
        everywhere = np.ones((len(ones), model.tiles.count), bool)
        rounds, sweeps = _ROUNDS_AFTER_REPAIR if replaced.any() else 1, _SWEEPS
        if not self._is_warm:
            rounds, sweeps = _ROUNDS_FROM_ZERO, 2 * _SWEEPS
        for _ in range(rounds if self.problem.loss.limit is None else _CLIPPED_SLOWER * rounds):
            model.scan(pool, everywhere, ones)
            model.descend(pool, everywhere, ones, 1e-3 * ones, sweeps)
            model.centre()
        self._is_warm = True
        return self._statistics(pool, atoms, model.objective(pool).sum())


class SolvingShard(Shard):
    """Codes with any solver, from the last codes."""

    def __init__(self, problem: Problem, solve: Solver) -> None:
        self.problem, self._solve = problem, solve
        self.codes: Array = None

    def _recode(self, pool: ThreadPool, atoms: Array, replaced: np.ndarray) -> float:
        start = None if replaced.any() else self.codes
        solution = self._solve(self.problem.replace(atoms=atoms), pool.n_threads, start)
        self.codes = solution.estimate
        return float(solution.objective.sum())


class _HostShard(SolvingShard, _SparseShard):
    def code(self, pool: ThreadPool, atoms: Array, replaced: np.ndarray) -> Statistics:
        objective, problem = self._recode(pool, atoms, replaced), self.problem
        self.model = SparseModel(
            problem.signals,
            atoms,
            problem.boundary,
            problem.data_weights,
            as_csr(self.codes),
            loss=problem.loss,
            atom_shapes=problem.atom_shapes,
        )
        self.model.refresh(pool)
        self.model.centre()
        return self._statistics(pool, atoms, objective)


class _DeviceShard(SolvingShard):
    def code(self, pool: ThreadPool, atoms: Array, replaced: np.ndarray) -> Statistics:
        objective, problem, xp = self._recode(pool, atoms, replaced), self.problem, namespace(atoms)
        codes = xp.reshape(as_dense(self.codes, atoms), (-1, *problem.code_shape))
        self._spectra = Convolution(atoms, problem.spatial, problem.boundary).to_spectrum(codes)
        energy = xp.sum(codes**2, axis=(0, *range(2, codes.ndim)), dtype=xp.float64)
        self._coded = atoms, self.correlation(pool, atoms)
        return Statistics(objective, energy, self._coded[1])

    def correlation(self, pool: ThreadPool, atoms: Array) -> Array:
        problem = self.problem
        convolution = Convolution(atoms, problem.spatial, problem.boundary)
        model = crop(convolution.from_spectrum(convolution.mix(self._spectra)), problem.spatial)
        residuals, weights = problem.signals - model, problem.data_weights
        self._residuals = SquaredLoss().gradient(problem.loss.centre(residuals, weights), weights)
        return convolution.atom_adjoint(self._spectra, problem.loss.gradient(residuals, weights))

    def _on_host(self) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        return to_host(self._residuals), as_csr(self.codes)
