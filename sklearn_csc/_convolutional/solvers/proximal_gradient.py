"""The step that FISTA and the local solvers share: down the loss's gradient, then the prox."""

from ..._optim.stopping import Certificate
from ..._runtime.arrays import Array, divide, namespace, per_sample, sample_max
from ..model.convolution import Convolution
from ..objective.duality_gap import DenseData, certify
from ..objective.penalty import SeparablePenalty
from ..objective.problems import PenalizedProblem


class ProximalGradient:
    """Step sizes, thresholds and the certificate for a convex penalty."""

    def __init__(self, problem: PenalizedProblem[SeparablePenalty], n_threads: int = 1) -> None:
        self.problem, self.xp = problem, namespace(problem.signals)
        self.convolution = Convolution(problem.atoms, problem.spatial, problem.boundary, n_threads)
        self._safe_steps = self.convolution.safe_steps()[None, ...]

    @property
    def curvature(self) -> Array:
        """The largest eigenvalue of the global Gram matrix of unit-norm atoms; at least one."""
        xp = self.xp
        step = xp.max(xp.reshape(self._safe_steps, (-1,)) * self.convolution.energy)
        return 1 / xp.where(step > 0, step, xp.ones_like(step))

    def safe_steps(self, data: DenseData) -> Array:
        """Return gradient steps that cannot raise the objective, to broadcast against codes."""
        if data.weights is None:
            return self._safe_steps
        return divide(self._safe_steps, per_sample(sample_max(data.weights), data.signals))

    def next_alphas(self, codes: Array, steps: Array, data: DenseData) -> Array:
        """Return the factors on the penalty in one more iteration."""
        return data.alphas

    def certify(self, codes: Array, data: DenseData, dual: Array | None = None) -> Certificate:
        """Return the objective and the figure to compare with ``tol`` times it."""
        return certify(self.problem, self.convolution, codes, data, dual)
