"""The dual of the l1 norm, which gives the smallest alpha at which every code is zero."""

import numpy as np

from ..._runtime.arrays import is_host, namespace
from ..._runtime.threads import ThreadPool
from ..model.convolution import Convolution
from ..objective.duality_gap import DenseData
from ..objective.problems import SparseProblem
from ..working_set.active_set import ActiveSet


def dual_norm(problem: SparseProblem, n_threads: int = 1) -> float:
    """Return the largest correlation of an atom with the loss's gradient, over its weight."""
    unit = problem.penalized(1.0)
    if is_host(problem.signals):
        state, n_samples = ActiveSet(unit), len(problem.signals)
        everywhere = np.ones((n_samples, state.tiles.count), bool)
        with ThreadPool(n_threads) as pool:
            state.refresh(pool)
            return float(state.scan(pool, everywhere, np.ones(n_samples)).max())
    xp, data = namespace(problem.signals), DenseData.of(unit)
    convolution = Convolution(problem.atoms, problem.spatial, problem.boundary)
    correlations = convolution.adjoint(problem.loss.gradient(data.signals, data.weights))
    return max(0.0, float(xp.max(problem.penalty.ratios(correlations, data.alphas))))
