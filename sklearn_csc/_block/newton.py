"""The l2,1 lasso for small ill-conditioned operators, by Newton's method on the blocks' norms.

A norm is the least of ``(||x||^2 / w + w) / 2`` over ``w > 0``. For given ``w`` the lasso is then a
ridge regression, whose cost is a smooth convex function of ``w`` (Bach, Jenatton, Mairal and
Obozinski, 2012, Section 5). A primal-dual barrier method minimises that in a few dozen steps,
however the columns are scaled or aligned. It runs on the host, one sample at a time.
"""

import numpy as np
import scipy.linalg

from .._optim.solution import Solution, Status
from .._optim.stopping import Progress
from .._runtime.threads import check_cancelled
from .blocks import Blocks

MOST_STEPS = 100
_LEAST_BARRIER = 1e-15


def newton(
    matrix: np.ndarray,
    blocks: Blocks,
    measurements: np.ndarray,
    alpha: float,
    tol: float,
    max_iter: int,
) -> Solution:
    """Solve one sample of shape ``(n_vectors, n_rows)``, in double precision."""
    data, floor = measurements.T, 0.0
    if matrix.shape[0] > matrix.shape[1]:
        basis, matrix = np.linalg.qr(matrix)
        data = basis.conj().T @ data
        floor = 0.5 * _energy(measurements.T - basis @ data)
    lengths = np.sqrt(blocks.total(np.sum(np.abs(matrix) ** 2, axis=0)))
    weights = _energy(data) ** 0.5 / (blocks.count * np.where(lengths > 0, lengths, lengths.max()))
    slacks, progress = np.ones(blocks.count), Progress(1, tol, min(max_iter, MOST_STEPS))
    ridge = _Ridge(matrix, blocks, data, alpha, weights)
    for n_iter in range(1, progress.max_iter + 1):
        check_cancelled()
        slope = (1 - ridge.energies) / 2
        barrier = 0.2 * np.mean(weights * np.maximum(slacks, np.abs(slope)))
        descent = barrier / weights - slope
        move = _solve(ridge.hessian() + np.diag(slacks / weights), descent)
        turn = barrier / weights - slacks - slacks * move / weights
        length, merit = _room(weights, move), ridge.cost - barrier * np.log(weights).sum()
        while True:
            moved = weights + length * move
            ridge = _Ridge(matrix, blocks, data, alpha, moved)
            if (
                length < 1e-4
                or ridge.cost - barrier * np.log(moved).sum() <= merit + 1e-12 * ridge.cost
            ):
                break
            length /= 2
        weights, slacks = moved, slacks + _room(slacks, turn) * turn
        signals, objective, gap = ridge.certificate(lengths)
        progress.record(n_iter, slice(None), np.array([objective + floor]), np.array([gap]))
        if progress.running[0] and barrier * blocks.count < _LEAST_BARRIER * ridge.cost:
            progress.stop(slice(None), Status.STALLED)
        if not progress.running[0]:
            break
    return progress.solution(signals)


class _Ridge:
    """The ridge regression of some weights. Its cost is the objective over ``alpha``."""

    def __init__(
        self,
        matrix: np.ndarray,
        blocks: Blocks,
        data: np.ndarray,
        alpha: float,
        weights: np.ndarray,
    ) -> None:
        self.matrix, self.blocks, self.data, self.alpha = matrix, blocks, data, alpha
        self.weights = blocks.spread(weights[None])[0]
        stacked = np.vstack(
            [(matrix * self.weights**0.5).conj().T, alpha**0.5 * np.eye(len(matrix))]
        )
        factor = scipy.linalg.qr(stacked, mode="r", check_finite=False)[0][: len(matrix)]
        both = scipy.linalg.solve_triangular(
            factor, np.hstack([matrix, data]), "C", check_finite=False
        )
        self._white, white_data = np.hsplit(both, [matrix.shape[1]])
        self.dual = scipy.linalg.solve_triangular(factor, white_data, check_finite=False)
        self.correlations = matrix.conj().T @ self.dual
        self.energies = blocks.total(np.sum(np.abs(self.correlations) ** 2, axis=1))
        self.cost = (_energy(white_data) + weights.sum()) / 2

    def hessian(self) -> np.ndarray:
        gram = self._white.conj().T @ self._white
        products = np.real(gram * (self.correlations.conj() @ self.correlations.T))
        return self.blocks.total(self.blocks.total(products).T)

    def certificate(self, lengths: np.ndarray) -> tuple[np.ndarray, float, float]:
        """Return a signal without the blocks that only the barrier keeps, its objective and gap."""
        signals = (self.weights * self.correlations.T)[None]
        norms = self.blocks.norms(signals)
        # Removing such a block changes the misfit by less than it saves in the penalty.
        is_kept = norms * lengths**2 >= 2 * self.alpha * (1 - self.energies**0.5)
        signals = signals * self.blocks.spread(1.0 * is_kept)
        misfit = _energy(self.data - self.matrix @ signals[0].T) / 2
        objective = misfit + self.alpha * float(np.sum(norms * is_kept))
        dual = self.dual * (self.alpha / max(1.0, self.energies.max() ** 0.5))
        return signals, objective, objective - np.vdot(dual, self.data).real + _energy(dual) / 2


def _solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    scales = np.diag(matrix) ** -0.5
    balanced = matrix * np.outer(scales, scales) + 1e-13 * np.eye(len(matrix))
    return scales * np.linalg.solve(balanced, scales * vector)


def _room(values: np.ndarray, move: np.ndarray) -> float:
    """Return the whole step, or most of the way to where some value would be zero."""
    return 1 / max(1.0, float(np.max(-move / values)) / 0.95)


def _energy(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real)
