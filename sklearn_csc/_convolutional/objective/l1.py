"""The lasso's penalty."""

from ..._optim.shrinkage import soft_threshold
from ..._runtime.arrays import Array, namespace, sample_max, sample_sum
from .penalty import GapTerms, SeparablePenalty


class L1(SeparablePenalty):
    """``sum(weights * |z|)``."""

    def value(self, codes: Array) -> Array:
        return sample_sum(self.weigh(namespace(codes).abs(codes)), precise=True)

    def prox(self, values: Array, steps: Array, units: Array = 1.0) -> Array:
        return soft_threshold(values, self.weigh(steps * units), self.positive)

    def dual_bound(
        self, terms: GapTerms, correlations: Array, codes: Array, alphas: Array
    ) -> Array:
        xp, worst = namespace(codes), sample_max(self.ratios(correlations, alphas))
        return terms.dual_bound(xp.astype(worst, xp.float64))
