"""The smallest alpha at which every code is zero."""

import numpy as np

from ..._runtime.arrays import is_host, namespace
from ..._runtime.threads import Team
from ..model.convolution import Convolution
from ..objective.problems import DenseData, Lasso
from ..working_set.active_set import ActiveSet


def critical_alpha(problem: Lasso, n_threads: int = 1) -> float:
    """Return the largest correlation of signals and atoms, over the penalty weights."""
    problem = problem._replace(alpha=1.0)
    if is_host(problem.signals):
        state, n_samples = ActiveSet(problem), len(problem.signals)
        with Team(n_threads) as team:
            state.refresh(team)
            return float(
                state.scan(
                    team, np.ones((n_samples, state.tiles.count), bool), np.ones(n_samples)
                ).max()
            )
    xp, data = namespace(problem.signals), DenseData.of(problem)
    convolution = Convolution(problem.atoms, problem.spatial, problem.boundary)
    ratios = convolution.adjoint(data.weigh(data.signals)) / data.penalties
    return max(0.0, float(xp.max(ratios if problem.positive else xp.abs(ratios))))
