"""The elastic net, whose squared term shares a pattern out among similar atoms."""

from dataclasses import dataclass

from ..._runtime.arrays import Array, precise_inner
from .l1 import L1
from .penalty import GapTerms


@dataclass(frozen=True, eq=False)
class ElasticNet(L1):
    """``l1_ratio * sum(weights * |z|) + 0.5 * (1 - l1_ratio) * sum(z^2)``."""

    l1_ratio: float = 0.5

    def terms(self, values: Array, weights: Array) -> Array:
        return self.l1_ratio * super().terms(values, weights) + (1 - self.l1_ratio) / 2 * values**2

    def prox(self, values: Array, steps: Array, units: Array = 1.0) -> Array:
        shrunk = super().prox(values, self.l1_ratio * steps, units)
        return shrunk / (1 + (1 - self.l1_ratio) * steps * units * units)

    def ratios(self, correlations: Array, alphas: Array) -> Array:
        return super().ratios(correlations, self.l1_ratio * alphas)

    def dual_bound(
        self, terms: GapTerms, correlations: Array, codes: Array, alphas: Array
    ) -> Array:
        """Count the squared term as more data, all zero, which makes the problem a lasso."""
        slopes = (1 - self.l1_ratio) * alphas * codes
        terms = terms._replace(conjugate=terms.conjugate + precise_inner(slopes, codes) / 2)
        return super().dual_bound(terms, correlations - slopes, codes, alphas)
