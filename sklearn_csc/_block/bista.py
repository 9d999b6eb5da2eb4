"""Block ISTA and fast block ISTA for the l2,1 lasso, certified by the duality gap."""

from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg

from .._optim.fista import fista
from .._optim.solution import Solution
from .._optim.stopping import Certificate
from .._runtime.arrays import (
    Array,
    contiguous,
    namespace,
    per_sample,
    sample_max,
    sample_sum,
    to_host,
    zeros,
)
from ..operators._linear_map import Operator
from ..operators._structured import as_map
from ..operators._weight_maps import CyclicMap, on_rows
from .blocks import Blocks, root_mean_square

_DENSE_NORM_SIZE = 32


class _Data(NamedTuple):
    measurements: Array
    alpha: Array


def operator_norm(operator: Operator) -> float:
    """Return the largest singular value, or for a Toeplitz matrix a close upper bound."""
    linear = as_map(operator, np.empty(0))
    if isinstance(linear, CyclicMap):
        return float(linear.spectrum().values.max())
    if min(linear.shape) <= _DENSE_NORM_SIZE:
        return float(np.linalg.norm(linear.dense(), 2))
    start = np.random.default_rng(0).standard_normal(linear.shape[1])
    size = root_mean_square(linear.forward(start[None]))
    if size == 0:
        return 0.0
    gram = scipy.sparse.linalg.LinearOperator(
        (len(start), len(start)),
        lambda x: linear.adjoint(linear.forward(x.reshape(1, -1)) / size)[0] / size,
        dtype=np.float64,
    )
    largest = scipy.sparse.linalg.eigsh(gram, 1, v0=start, tol=1e-3, return_eigenvectors=False)
    return size * float(largest[0]) ** 0.5


def critical_alpha(operator: Operator, block_size: int, measurements: Array) -> float:
    """Return the smallest alpha for which every sample's solution is zero."""
    xp = namespace(measurements)
    measurements = xp.astype(measurements, xp.float64)
    correlations = on_rows(as_map(operator, measurements).adjoint, measurements)
    blocks = Blocks(operator.shape[1], block_size, measurements.shape[1], measurements)
    return float(xp.max(blocks.norms(correlations)))


def solve_block_lasso(
    measurements: Array,
    *,
    operator: Operator,
    norm: float,
    block_size: int,
    alpha: float,
    accelerated: bool,
    tol: float,
    max_iter: int,
) -> Solution:
    """Minimise ``0.5 ||y - D x||^2 + alpha ||x||_2,1`` for ``(n_samples, n_vectors, n_rows)``.

    Each sample is solved at unit size, with an operator of unit norm. The paper's step,
    ``1 / (1.01 norm^2)``, leaves room for an error in ``norm``.
    """
    xp, (n_samples, n_vectors, _) = namespace(measurements), measurements.shape
    norm, step = norm or 1.0, 1 / 1.01
    sizes = sample_max(xp.abs(measurements))
    sizes = xp.where(sizes > 0, sizes, xp.ones_like(sizes))
    precise_sizes = xp.astype(sizes, xp.float64)
    # Any weight above the norm of the measurements gives zero, so capping it changes nothing.
    weights = xp.clip(alpha / norm / precise_sizes, 1e-30, 1e15)[:, None]
    data = _Data(contiguous(measurements) / per_sample(sizes, measurements), weights)
    fast, precise = as_map(operator, measurements), as_map(operator, precise_sizes)
    blocks = Blocks(operator.shape[1], block_size, n_vectors, measurements)

    def descend(point: Array, data: _Data) -> Array:
        residual = data.measurements - on_rows(fast.forward, point) / norm
        moved = point + on_rows(fast.adjoint, residual * (step / norm))
        return blocks.soft_threshold(moved, xp.astype(step * data.alpha, point.dtype))

    def certify(point: Array, data: _Data) -> Certificate:
        signals, alpha = xp.astype(point, xp.float64, copy=False), data.alpha[:, 0]
        residual = (
            xp.astype(data.measurements, xp.float64) - on_rows(precise.forward, signals) / norm
        )
        correlations = on_rows(precise.adjoint, residual) / norm
        misfit, penalty = 0.5 * sample_sum(residual**2), alpha * sample_sum(blocks.norms(signals))
        # The dual point is the residual, shrunk until no block correlates by more than alpha.
        shrink = alpha / xp.maximum(sample_max(blocks.norms(correlations)), alpha)
        gap = (1 - shrink) ** 2 * misfit + penalty - shrink * sample_sum(correlations * signals)
        return Certificate(point, misfit + penalty, xp.maximum(gap, xp.zeros_like(gap)))

    start = zeros((n_samples, n_vectors, operator.shape[1]), measurements)
    solution = fista(
        descend, certify, start, data, tol=tol, max_iter=max_iter, accelerated=accelerated
    )
    energies = to_host(precise_sizes) ** 2
    return solution._replace(
        estimate=solution.estimate * per_sample(sizes / norm, start),
        objective=solution.objective * energies,
        dual_gap=solution.dual_gap * energies,
    )
