"""The l1,inf penalty: the largest l1 norm of a stripe.

A position's *group norm* is ``alpha * sum_k weights * |z_k|``, over its atoms, and the penalty is
the largest sum of group norms over a stripe. With non-negative stripe *multipliers* that add up to
one, the problem is a lasso in which each position has a *weight*: the sum of the multipliers of
the stripes that hold it. A position's *correlation*, ``max_k |D' r| / (alpha * weights)``, is the
least weight that would justify the residual there.

Maps of these are ``(n_samples, 1, *code_lengths)``.
"""

import math
from typing import NamedTuple

from ..._runtime.arrays import Array, namespace, sample_max, sample_sum
from ..model.geometry import pad_end
from ..model.windows import Windows, patch_windows
from .penalty import GapTerms, Penalty
from .problems import Problem


class StripeTerms(NamedTuple):
    """The terms of the duality gap."""

    of_loss: GapTerms
    group_norms: Array
    correlations: Array


class L1Inf(Penalty):
    """``max(sum(weights * |z|) over each stripe)``."""

    def gap_terms(
        self, of_loss: GapTerms, correlations: Array, codes: Array, alphas: Array
    ) -> StripeTerms:
        """Reduce dense codes and correlations to maps."""
        xp = namespace(codes)
        return StripeTerms(
            of_loss,
            xp.sum(self.weigh(alphas) * xp.abs(codes), axis=1, keepdims=True),
            xp.clip(xp.max(self.ratios(correlations, alphas), axis=1, keepdims=True), min=0.0),
        )

    def value(self, stripes: Windows, group_norms: Array) -> Array:
        """Return each sample's penalty, times the alpha that the group norms include."""
        xp = namespace(group_norms)
        return xp.astype(sample_max(stripes.sums(group_norms)), xp.float64)

    def dual_bound(self, stripes: Windows, terms: StripeTerms, multipliers: Array) -> Array:
        """Bound each sample's optimum from below."""
        return terms.of_loss.dual_bound(dual_norm_bound(stripes, multipliers, terms.correlations))


def whole_stripes(problem: Problem) -> Windows:
    """Return the stripes that no border cuts short, since the others are parts of these."""
    widths = [2 * length - 1 for length in problem.atoms.shape[2:]]
    return patch_windows(problem.code_shape[1:], widths, problem.boundary)


def even_weight(stripes: Windows) -> float:
    """Return the largest weight under equal multipliers."""
    return math.prod(min(1, m / n) for m, n in zip(stripes.widths, stripes.counts, strict=True))


def dual_norm_bound(stripes: Windows, multipliers: Array, correlations: Array) -> Array:
    """Return the sum of multipliers that cover every correlation, a bound on the dual norm.

    What the given ones leave unmet is made up by one stripe for each block of a tiling.
    """
    xp = namespace(correlations)
    unmet = xp.clip(correlations - stripes.spread(multipliers), min=0.0)
    blocks = [(-(-n // m), m) for n, m in zip(stripes.lengths, stripes.widths, strict=True)]
    unmet = pad_end(unmet, [count * width for count, width in blocks])
    unmet = xp.reshape(unmet, (-1, *(length for block in blocks for length in block)))
    extra = xp.max(unmet, axis=tuple(range(2, unmet.ndim, 2)))
    return sample_sum(multipliers, precise=True) + sample_sum(extra, precise=True)
