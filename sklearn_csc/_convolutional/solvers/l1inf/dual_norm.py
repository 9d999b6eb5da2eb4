"""The dual of the l1,inf norm, which gives the smallest alpha at which every code is zero.

It is the least sum of multipliers that covers the correlations of the zero code: a linear program,
whose dual asks for the group norms of most value that fill no stripe above one. ADMM solves both.
"""

import numpy as np

from ...._runtime.arrays import (
    Array,
    divide,
    is_host,
    namespace,
    per_sample,
    sample_max,
    sample_sum,
    to_host,
    zeros,
)
from ...._runtime.threads import ThreadPool, check_cancelled
from ...model.convolution import Convolution
from ...objective.duality_gap import DenseData, dense_start, gap_terms
from ...objective.l1inf import L1Inf, dual_norm_bound, whole_stripes
from ...objective.problems import PenalizedProblem, SparseProblem
from .code_steps import SparseSteps
from .coupling import couple

_TOL = 0.01
_MAX_ITER, _CHECK_EVERY = 1000, 20
_RHO = 0.3


def dual_norm(problem: SparseProblem[L1Inf], n_threads: int = 1) -> np.ndarray:
    """Bound each sample's dual norm from above, aiming to be within 1 % of it."""
    stripes, correlations = whole_stripes(problem), _correlations(problem.penalized(1.0), n_threads)
    xp, peaks = namespace(correlations), per_sample(sample_max(correlations), correlations)
    correlations, nothing = divide(correlations, peaks), zeros((), correlations)
    rho = xp.ones_like(peaks) * _RHO
    multipliers = zeros((correlations.shape[0], 1, *stripes.counts), correlations)
    coupling = couple(stripes, xp.zeros_like(correlations), multipliers, rho)
    upper, lower = np.full(correlations.shape[0], np.inf), np.zeros(correlations.shape[0])
    for n_iter in range(1, _MAX_ITER + 1):
        check_cancelled()
        group_norms = xp.maximum(coupling.allowance + correlations / rho, nothing)
        coupling.update(group_norms, level=1.0)
        if n_iter % _CHECK_EVERY:
            continue
        fullest = xp.astype(sample_max(stripes.sums(group_norms)), xp.float64)
        value = divide(sample_sum(group_norms * correlations, precise=True), fullest)
        total = dual_norm_bound(stripes, coupling.multipliers, correlations)
        total, value = to_host(xp.stack([total, value]))
        upper = np.where(lower >= (1 - _TOL) * upper, upper, np.minimum(upper, total))
        lower = np.maximum(lower, value)
        if np.all(lower >= (1 - _TOL) * upper):
            break
    return upper * to_host(peaks).ravel()


def _correlations(problem: PenalizedProblem[L1Inf], n_threads: int) -> Array:
    if not is_host(problem.signals):
        convolution = Convolution(problem.atoms, problem.spatial, problem.boundary)
        codes, data = dense_start(problem, None), DenseData.of(problem)
        terms = gap_terms(problem.loss, convolution, codes, data)
        return problem.penalty.gap_terms(*terms, codes, data.alphas).correlations
    with ThreadPool(n_threads) as pool:
        ones = np.ones((1, 1, *problem.code_shape[1:]))
        return SparseSteps(problem, None, pool).measure(ones, level=0.0).correlations
