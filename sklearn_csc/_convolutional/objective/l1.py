"""The lasso's penalty."""

from ..._optim.shrinkage import soft_threshold
from ..._runtime.arrays import Array, namespace, sample_max
from .penalty import GapTerms, SeparablePenalty


class L1(SeparablePenalty):
    """``sum(weights * |z|)``."""

    l1_ratio: float = 1.0
    """The share of the penalty that is not half the squared norm, as the working set needs it."""

    def terms(self, values: Array, weights: Array) -> Array:
        return weights * namespace(values).abs(values)

    def prox(self, values: Array, steps: Array, units: Array = 1.0) -> Array:
        return soft_threshold(values, self.weigh(steps * units), self.positive)

    def dual_bound(
        self, terms: GapTerms, correlations: Array, codes: Array, alphas: Array
    ) -> Array:
        xp, worst = namespace(codes), sample_max(self.ratios(correlations, alphas))
        return terms.dual_bound(xp.astype(worst, xp.float64))
