"""The generalised block coherence, a semidefinite program, by ADMM with a duality gap.

The rows of ``B.T D`` that belong to one block form a problem of their own: among the rows in the
row space of ``D`` whose own block is the identity, find those whose largest other block, in the
spectral norm, is least. Only the worst of these problems has to be solved accurately.
"""

from typing import NamedTuple

import numpy as np

from .._optim.solution import Solution
from .._optim.stopping import Certificate, iterate
from .blocks import Blocks


class _State(NamedTuple):
    """Arrays of shape ``(n_problems, size, count, size)`` unless noted."""

    own: np.ndarray
    """The identity in the problem's own block, and zero elsewhere."""
    analytic: np.ndarray
    """The feasible rows of least energy, which are those of the analytic weights."""
    radius: np.ndarray
    """ADMM's step, of shape ``(n_problems, 1)``."""
    rows: np.ndarray
    dual: np.ndarray


def least_coherence(
    projector: np.ndarray, analytic_rows: np.ndarray, blocks: Blocks, *, tol: float, max_iter: int
) -> Solution:
    """Solve each block's problem, given the projector on the row space and the analytic ``B.T D``.

    The objectives are attained by feasible weights, and the gaps bound how far each may lie
    above the largest of the optima.
    """
    own, analytic = (
        _by_block(matrix, blocks) for matrix in (np.eye(len(projector)), analytic_rows)
    )
    best_lower_bound = 0.0

    def in_row_space(rows: np.ndarray) -> np.ndarray:
        flat = blocks.join(rows)
        return blocks.split((flat.reshape(-1, len(projector)) @ projector).reshape(flat.shape))

    def feasible(rows: np.ndarray, state: _State) -> np.ndarray:
        rows = in_row_space(rows)
        return rows + _times(_own_block(state.own - rows, state.own), state.analytic)

    def step(state: _State) -> _State:
        target = feasible(state.rows - state.dual, state) + state.dual
        dual = _onto_nuclear_ball(_others(target, state.own), state.radius)
        return state._replace(rows=target - dual, dual=dual)

    def certify(state: _State) -> Certificate:
        nonlocal best_lower_bound
        rows = feasible(state.rows, state)
        upper = _singular_values(_others(rows, state.own)).max(axis=(1, 2))
        # Complete the dual to be orthogonal to the row space: its own block then gives a bound.
        dual = state.dual - _times(
            np.einsum("nacb,ndcb->nad", state.dual, state.analytic), state.own
        )
        dual -= in_row_space(dual)
        nuclear = _singular_values(_others(dual, state.own)).sum(axis=(1, 2))
        lower = np.abs(np.sum(dual * state.own, axis=(1, 2, 3))) / np.maximum(nuclear, 1e-12)
        best_lower_bound = max(best_lower_bound, float(lower.max()))
        return Certificate(rows, upper, np.maximum(upper - best_lower_bound, 0))

    radius = np.maximum(_singular_values(_others(analytic, own)).sum(axis=(1, 2)), 1e-12)[:, None]
    start = _State(own, analytic, 0.3 * radius, analytic, np.zeros_like(analytic))
    return iterate(step, certify, start, tol=tol, max_iter=max_iter, check_every=20)


def largest_other_block(matrix: np.ndarray, blocks: Blocks) -> float:
    """Return the largest spectral norm of a square matrix's blocks off the diagonal."""
    others = _others(_by_block(matrix, blocks), _by_block(np.eye(len(matrix)), blocks))
    return float(_singular_values(others).max())


def _by_block(matrix: np.ndarray, blocks: Blocks) -> np.ndarray:
    return blocks.split(blocks.split(matrix.T).transpose(1, 2, 0))


def _own_block(rows: np.ndarray, own: np.ndarray) -> np.ndarray:
    return np.einsum("nacb,nbcb->nab", rows, own)


def _times(squares: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.einsum("nab,nbcd->nacd", squares, rows)


def _others(rows: np.ndarray, own: np.ndarray) -> np.ndarray:
    return rows * (1 - own[:, :1, :, :1])


def _singular_values(rows: np.ndarray) -> np.ndarray:
    blocks = rows.swapaxes(1, 2)
    return np.abs(blocks[..., 0]) if rows.shape[1] == 1 else np.linalg.svdvals(blocks)


def _onto_nuclear_ball(rows: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Lower the blocks' singular values by one amount, until they add up to at most ``radius``."""
    if rows.shape[1] == 1:
        return np.sign(rows) * _lowered(np.abs(rows), radius)
    left, values, right = np.linalg.svd(rows.swapaxes(1, 2))
    return ((left * _lowered(values, radius)[..., None, :]) @ right).swapaxes(1, 2)


def _lowered(values: np.ndarray, radius: np.ndarray) -> np.ndarray:
    flat = values.reshape(len(values), -1)
    excess = (np.cumsum(np.sort(flat)[:, ::-1], axis=1) - radius) / np.arange(1, flat.shape[1] + 1)
    return np.maximum(flat - excess.max(axis=1, keepdims=True).clip(0), 0).reshape(values.shape)
