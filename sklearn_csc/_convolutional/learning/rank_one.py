"""Learning atoms that are a channel pattern times a waveform, in as many channels as atoms.

The patterns span at most that many channels, so the codes and the waveforms are fitted to the
signals' projection on them. With those two fixed, the patterns solve a small least-squares problem.
Each pass reads the full signals in just two matrix products.
"""

import numpy as np
import scipy.sparse

from ..._runtime.arrays import Array
from ..._runtime.threads import ThreadPool
from ..._runtime.workers import Shards
from ..objective.problems import PenalizedProblem
from ..solvers.low_channel_rank import mix_channels
from .atom_update import add_up, update_atoms
from .constraints import AtomConstraints, outer_products, rank_one_factors
from .shards import Shard, Statistics, WorkingSetShard

_PATTERN_SWEEPS = 3


class RankOneShard(Shard):
    """Its correlations are those of the waveforms, as atoms of one channel, for fixed patterns."""

    def __init__(self, problem: PenalizedProblem) -> None:
        problem, n_atoms = problem.with_gaps_masked(), len(problem.atoms)
        self.problem = problem.replace(signals=np.ascontiguousarray(problem.signals))
        self._total = float(np.sum(np.square(problem.signals).sum(axis=1), dtype=np.float64))
        weights = problem.data_weights
        projected = problem.replace(
            signals=np.zeros_like(self.problem.signals[:, :n_atoms]),
            atoms=problem.atoms[:, :n_atoms],
            data_weights=None if weights is None else weights[:, :n_atoms],
        )
        self._inner = WorkingSetShard(projected)

    def code(self, pool: ThreadPool, atoms: Array, replaced: np.ndarray) -> Statistics:
        patterns, waveforms = rank_one_factors(atoms)
        self._basis, coordinates = np.linalg.qr(patterns.T)
        self._patterns, projection = coordinates.T, self._inner.model.signals
        projection[...] = mix_channels(self._basis.T, self.problem.signals)
        objective, energy, correlation = self._inner.code(
            pool, outer_products(self._patterns, waveforms), replaced
        )
        outside = max(0.0, self._total - np.square(projection, dtype=np.float64).sum())
        return Statistics(objective + 0.5 * outside, energy, self._of_waveforms(correlation))

    def correlation(self, pool: ThreadPool, atoms: Array) -> Array:
        whole = outer_products(self._patterns, atoms)
        return self._of_waveforms(self._inner.correlation(pool, whole))

    def explained(self, pool: ThreadPool) -> Array:
        gains = self._inner.explained(pool)[0]
        return np.stack([gains, np.full_like(gains, self._total)])

    def pattern_equations(self, pool: ThreadPool, waveforms: Array) -> np.ndarray:
        """Multiply the atoms' time courses by one another, and then by the signals' channels."""
        model, signals = self._inner.model, self.problem.signals
        model.set_atoms(outer_products(np.eye(len(waveforms), dtype=signals.dtype), waveforms))
        model.refresh(pool)
        self._courses = model.signals - model.layout.interior(model.residuals)
        self._inner.set_atoms(pool, outer_products(self._patterns, waveforms))
        courses = self._courses.reshape(*self._courses.shape[:2], -1)
        products = (courses @ courses.mT, courses @ signals.reshape(*signals.shape[:2], -1).mT)
        return np.concatenate(products, axis=2).sum(axis=0, dtype=np.float64)

    def wide_correlation(self, pool: ThreadPool, margins: tuple[int, ...]) -> np.ndarray:
        return mix_channels(self._basis, self._inner.wide_correlation(pool, margins))

    def _on_host(self) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        model = mix_channels(self._basis @ self._patterns.T, self._courses)
        return self.problem.signals - model, self._inner.model.codes()

    def _of_waveforms(self, correlation: np.ndarray) -> np.ndarray:
        return np.einsum("kc,kc...->k...", self._patterns, correlation)[:, None]


def update_factors(
    shards: Shards,
    atoms: np.ndarray,
    statistics: Statistics,
    constraints: AtomConstraints,
    inertia: Array = 0.0,
) -> np.ndarray:
    """Do as `update_atoms` for shards of rank one: first to the waveforms, then to the patterns."""
    patterns, waveforms = rank_one_factors(atoms)
    waveforms = update_atoms(
        shards, waveforms, statistics, constraints._replace(rank1=False), inertia
    )
    gram, targets = np.hsplit(add_up(shards.call("pattern_equations", waveforms)), [len(atoms)])
    patterns = patterns.astype(np.float64)
    targets = targets + np.reshape(inertia, (-1, 1)) * patterns
    np.fill_diagonal(gram, 0)  # On the unit sphere a pattern's own term is constant.
    for atom in np.tile(np.arange(len(atoms)), _PATTERN_SWEEPS):
        best = targets[atom] - gram[atom] @ patterns
        best = np.maximum(best, 0) if constraints.positive else best
        if (peak := np.abs(best).max()) > 0:
            patterns[atom] = best / peak / np.linalg.norm(best / peak)
    return outer_products(patterns.astype(atoms.dtype), waveforms)
