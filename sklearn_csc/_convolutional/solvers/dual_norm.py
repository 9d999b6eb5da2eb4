"""The dual of the l1 norm, which gives the smallest alpha at which every code is zero."""

import numpy as np

from ..._runtime.arrays import is_host, sample_max, to_host
from ..._runtime.threads import ThreadPool
from ..model.convolution import Convolution
from ..objective.duality_gap import DenseData
from ..objective.problems import SparseProblem
from ..working_set.active_set import ActiveSet


def dual_norm(problem: SparseProblem, n_threads: int = 1) -> np.ndarray:
    """Return each sample's largest correlation with the loss's gradient, over the weights."""
    unit = problem.penalized(1.0)
    if is_host(problem.signals):
        state, n_samples = ActiveSet(unit), len(problem.signals)
        everywhere = np.ones((n_samples, state.tiles.count), bool)
        with ThreadPool(n_threads) as pool:
            state.refresh(pool)
            return state.scan(pool, everywhere, np.ones(n_samples)).max(axis=1)
    data = DenseData.of(unit)
    convolution = Convolution(problem.atoms, problem.spatial, problem.boundary)
    correlations = convolution.adjoint(problem.loss.gradient(data.signals, data.weights))
    largest = sample_max(problem.penalty.ratios(correlations, data.alphas))
    return np.maximum(to_host(largest), 0, dtype=np.float64)
