"""A penalised problem by FISTA, with a step size for each atom."""

from ..._optim.fista import fista
from ..._optim.solution import Solution
from ..._runtime.arrays import Array
from ..objective.duality_gap import DenseData, dense_start
from ..objective.penalty import SeparablePenalty
from ..objective.problems import PenalizedProblem
from .proximal_gradient import ProximalGradient


def fourier_fista(
    problem: PenalizedProblem[SeparablePenalty],
    *,
    tol: float,
    max_iter: int,
    start: Array | None = None,
    n_threads: int = 1,
) -> Solution:
    """Solve to a relative duality gap of ``tol``, on the device of the signals."""
    rule = ProximalGradient(problem, n_threads)

    def descend(codes: Array, data: DenseData) -> Array:
        steps, residuals = rule.safe_steps(data), data.signals - rule.convolution.apply(codes)
        correlations = rule.convolution.adjoint(problem.loss.gradient(residuals, data.weights))
        return problem.penalty.prox(codes + steps * correlations, steps * data.alphas)

    codes, data = dense_start(problem, start), DenseData.of(problem)
    return fista(descend, rule.certify, codes, data, tol=tol, max_iter=max_iter)
