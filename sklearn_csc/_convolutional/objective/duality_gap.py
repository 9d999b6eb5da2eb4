"""The duality gap of dense codes.

For each sample, any ``t`` gives the lower bound ``<t, x> - loss*(t) - (alpha penalty)*(D' t)``,
where a star marks the convex conjugate. The solvers take a multiple of the loss's gradient for
``t``, or of their own estimate of it.
"""

from typing import NamedTuple

import numpy as np

from ..._optim.stopping import Certificate
from ..._runtime.arrays import Array, like, namespace, per_sample, precise_inner, sample_sum, zeros
from ..model.codes import as_dense
from ..model.convolution import Convolution
from .loss import Loss
from .penalty import GapTerms, SeparablePenalty
from .problems import PenalizedProblem, Problem


class DenseData(NamedTuple):
    """What belongs to each sample in a dense solver's state."""

    signals: Array
    weights: Array | None
    alphas: Array
    """Shaped to broadcast against codes."""

    @classmethod
    def of(cls, problem: PenalizedProblem) -> "DenseData":
        # A large intercept would swamp the bound with the rounding of the dual's zero sum.
        signals = problem.loss.centre(problem.signals, problem.data_weights)
        alphas = like(problem.alpha, signals) if np.ndim(problem.alpha) else problem.alpha
        alphas = zeros((signals.shape[0],), signals) + alphas
        return cls(signals, problem.data_weights, per_sample(alphas, signals))


def dense_start(problem: Problem, start: Array | None) -> Array:
    """Return flat codes, dense or CSR, as shaped dense codes; zeros for ``None``."""
    shape = (problem.signals.shape[0], *problem.code_shape)
    if start is None:
        return zeros(shape, problem.signals)
    return namespace(problem.signals).reshape(as_dense(start, problem.signals), shape)


def gap_terms(
    loss: Loss, convolution: Convolution, codes: Array, data: DenseData, dual: Array | None = None
) -> tuple[GapTerms, Array]:
    """Return the loss's terms and ``D' t``, for a ``t`` near ``dual`` or else the gradient."""
    residuals, weights = data.signals - convolution.apply(codes), data.weights
    dual = loss.gradient(residuals, weights) if dual is None else loss.admit(dual, weights)
    terms = GapTerms(
        loss.value(residuals, weights),
        precise_inner(dual, data.signals),
        loss.conjugate(dual, weights),
        loss.dual_norm(dual, weights),
    )
    return terms, convolution.adjoint(dual)


def certify(
    problem: PenalizedProblem[SeparablePenalty],
    convolution: Convolution,
    codes: Array,
    data: DenseData,
    dual: Array | None = None,
) -> Certificate:
    """Bound the error of dense codes under a separable penalty, for the samples in ``data``."""
    terms, correlations = gap_terms(problem.loss, convolution, codes, data, dual)
    objective = terms.loss + sample_sum(data.alphas, precise=True) * problem.penalty.value(codes)
    bound = problem.penalty.dual_bound(terms, correlations, codes, data.alphas)
    flat = convolution.xp.reshape(codes, (codes.shape[0], -1))
    return Certificate(flat, objective, objective - bound)
