"""Block ISTA and fast block ISTA for the l2,1 lasso, certified by the duality gap."""

from typing import NamedTuple

import numpy as np

from .._optim.fista import FistaState, fista
from .._optim.solution import Solution
from .._optim.stopping import Certificate, iterate_in_runs
from .._runtime.arrays import (
    Array,
    contiguous,
    like,
    namespace,
    per_sample,
    sample_max,
    sample_sum,
    to_host,
    zeros,
)
from ..operators._linear_map import Operator
from ..operators._structured import as_map
from ..operators._weight_maps import on_rows
from .blocks import Blocks, BlockSize, in_double, sample_inner
from .kernels import is_small_matrix, take_steps


class Lasso(NamedTuple):
    """The objective ``0.5 ||y - D x||^2 + alpha ||x||_2,1``, but for the measurements ``y``."""

    operator: Operator
    norm: float
    scales: np.ndarray | None
    """See ``block_scales``."""
    block_size: BlockSize
    alpha: float

    def blocks(self, batch: Array) -> Blocks:
        return Blocks(self.operator.shape[1], self.block_size, batch.shape[1], batch)


class _Data(NamedTuple):
    measurements: Array
    alpha: Array
    thresholds: Array


def critical_alpha(lasso: Lasso, measurements: Array) -> float:
    """Return the smallest alpha for which every sample's solution is zero."""
    measurements = in_double(measurements)
    correlations = on_rows(as_map(lasso.operator, measurements).adjoint, measurements)
    return float(namespace(measurements).max(lasso.blocks(measurements).norms(correlations)))


def bista(
    lasso: Lasso,
    measurements: Array,
    *,
    accelerated: bool,
    tol: float,
    max_iter: int,
    start: Array | None = None,
    check_every: int = 10,
) -> Solution:
    """Solve each of ``(n_samples, n_vectors, n_rows)`` at unit size, with an operator of norm one.

    The paper's step, ``1 / (1.01 norm^2)``, leaves room for an error in ``norm``. With ``scales``
    each block has a step of its own.
    """
    xp, (n_samples, n_vectors, _) = namespace(measurements), measurements.shape
    norm, blocks = lasso.norm or 1.0, lasso.blocks(measurements)
    scales = np.full(blocks.count, norm) if lasso.scales is None else lasso.scales
    steps = like([(norm / scales) ** 2 / 1.01], measurements)
    strides = blocks.spread(steps)[0, 0, :] / norm
    sizes = sample_max(xp.abs(measurements))
    sizes = xp.where(sizes > 0, sizes, xp.ones_like(sizes))
    # Any weight above the norm of the measurements gives zero, so capping it changes nothing.
    weights = xp.clip(lasso.alpha / norm / in_double(sizes), 1e-30, 1e15)[:, None]
    thresholds = steps * xp.astype(weights, steps.dtype)
    data = _Data(contiguous(measurements) / per_sample(sizes, measurements), weights, thresholds)
    fast = as_map(lasso.operator, measurements)
    precise = as_map(lasso.operator, in_double(measurements[:1, ...]))

    def descend(point: Array, data: _Data) -> Array:
        residual = data.measurements - on_rows(fast.forward, point) / norm
        direction = on_rows(fast.adjoint, residual)
        return blocks.proximal_step(point, direction, strides, data.thresholds)

    def certify(point: Array, data: _Data) -> Certificate:
        signals, alpha = in_double(point), data.alpha[:, 0]
        residual = in_double(data.measurements) - on_rows(precise.forward, signals) / norm
        correlations = on_rows(precise.adjoint, residual) / norm
        misfit = 0.5 * sample_inner(residual, residual)
        penalty = alpha * sample_sum(blocks.norms(signals))
        # The dual point is the residual, shrunk until no block correlates by more than alpha.
        shrink = alpha / xp.maximum(sample_max(blocks.norms(correlations)), alpha)
        agreement = sample_inner(correlations, signals)
        gap = (1 - shrink) ** 2 * misfit + penalty - shrink * agreement
        return Certificate(point, misfit + penalty, xp.maximum(gap, xp.zeros_like(gap)))

    units = per_sample(sizes / norm, measurements)
    first = zeros((n_samples, n_vectors, blocks.n_columns), measurements)
    first = first if start is None else contiguous(start / units)
    if is_small_matrix(lasso.operator, measurements):
        matrix = contiguous(like(in_double(lasso.operator) / norm, measurements))
        model = (contiguous(matrix.T), matrix[None], contiguous(blocks.spread(steps)[0]))

        def advance(state: FistaState, n_steps: int) -> FistaState:
            (values, _, limits), inertia = state.data, state.inertia[: None if accelerated else 0]
            iterates = (state.estimate, state.lookahead, inertia)
            take_steps(n_steps, *model, limits[None], blocks.edges, values, *iterates)
            return state

        solution = iterate_in_runs(
            advance,
            lambda state: certify(state.estimate, state.data),
            FistaState.at(first, data),
            tol,
            max_iter,
            check_every,
        )
    else:
        solution = fista(
            descend,
            certify,
            first,
            data,
            tol=tol,
            max_iter=max_iter,
            accelerated=accelerated,
            check_every=check_every,
        )
    energies = to_host(in_double(sizes)) ** 2
    return solution._replace(
        estimate=solution.estimate * units,
        objective=solution.objective * energies,
        dual_gap=solution.dual_gap * energies,
    )
