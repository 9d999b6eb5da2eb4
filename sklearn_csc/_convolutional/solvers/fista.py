"""The convolutional lasso by FISTA, with a step size for each atom."""

from ..._optim.fista import fista
from ..._optim.shrinkage import soft_threshold
from ..._optim.solution import Solution
from ..._runtime.arrays import Array, divide, per_sample, sample_max
from ..model.convolution import Convolution
from ..objective.problems import DenseData, Lasso, certify, dense_start


def lasso_fista(
    problem: Lasso, *, tol: float, max_iter: int, start: Array | None = None, n_threads: int = 1
) -> Solution:
    """Solve to a relative duality gap of ``tol``, on the device of the signals."""
    convolution = Convolution(problem.atoms, problem.spatial, problem.boundary, n_threads)
    atom_steps = convolution.safe_steps()

    def descend(codes: Array, data: DenseData) -> Array:
        steps = atom_steps
        if data.weights is not None:
            steps = divide(steps, per_sample(sample_max(data.weights), codes))
        residuals = data.weigh(data.signals - convolution.apply(codes))
        moved = codes + steps * convolution.adjoint(residuals)
        return soft_threshold(moved, steps * data.penalties, problem.positive)

    return fista(
        descend,
        lambda codes, data: certify(convolution, codes, data, problem.positive),
        dense_start(problem, start),
        DenseData.of(problem),
        tol=tol,
        max_iter=max_iter,
    )
