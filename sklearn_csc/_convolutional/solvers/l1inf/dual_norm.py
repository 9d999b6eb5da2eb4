"""The smallest alpha at which every l1,inf code is zero.

It is the least sum of multipliers that meets the demands of the zero code: a linear program, whose
dual asks for the masses of most value that fill no stripe above one. ADMM solves the pair.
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
from ...._runtime.tasks import check_cancelled
from ...._runtime.threads import Team
from ...model.convolution import Convolution
from ...objective.problems import DenseData, Lasso, dense_start
from .code_steps import SparseSteps
from .coupling import Coupling
from .duality_gap import covering_total, survey_dense, whole_stripes

_TOL = 0.01
_MAX_ITER, _CHECK_EVERY = 1000, 20
_RHO = 0.3


def critical_alpha(problem: Lasso, n_threads: int = 1) -> float:
    """Return an alpha that zeroes every code, and aim to be within 1 % of the smallest."""
    stripes, demands = whole_stripes(problem), _demands(problem._replace(alpha=1.0), n_threads)
    xp, peaks = namespace(demands), per_sample(sample_max(demands), demands)
    demands, nothing = divide(demands, peaks), zeros((), demands)
    rho = xp.ones_like(peaks) * _RHO
    multipliers = zeros((demands.shape[0], 1, *stripes.counts), demands)
    coupling = Coupling(stripes, xp.zeros_like(demands), multipliers, rho)
    upper, lower = np.full(demands.shape[0], np.inf), np.zeros(demands.shape[0])
    for n_iter in range(1, _MAX_ITER + 1):
        check_cancelled()
        masses = xp.maximum(coupling.allowance + demands / rho, nothing)
        coupling.update(masses, level_of=lambda _: 1.0)
        if n_iter % _CHECK_EVERY:
            continue
        fullest = xp.astype(sample_max(stripes.sums(masses)), xp.float64)
        value = divide(sample_sum(masses * demands, precise=True), fullest)
        total = covering_total(stripes, coupling.multipliers, demands)
        total, value = to_host(xp.stack([total, value]))
        upper = np.where(lower >= (1 - _TOL) * upper, upper, np.minimum(upper, total))
        lower = np.maximum(lower, value)
        if np.all(lower >= (1 - _TOL) * upper):
            break
    return float(np.max(upper * to_host(peaks).ravel()))


def _demands(problem: Lasso, n_threads: int) -> Array:
    if not is_host(problem.signals):
        convolution = Convolution(problem.atoms, problem.spatial, problem.boundary)
        codes, data = dense_start(problem, None), DenseData.of(problem)
        return survey_dense(convolution, codes, data, problem.positive).demands
    with Team(n_threads) as team:
        shares = np.ones((1, 1, *problem.code_shape[1:]))
        return SparseSteps(problem, None, team).survey(shares, level=0.0).demands
