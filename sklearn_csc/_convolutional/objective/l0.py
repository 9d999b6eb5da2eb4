"""The number of non-zeros as a penalty."""

from collections.abc import Callable

from ..._optim.shrinkage import hard_threshold
from ..._runtime.arrays import Array, namespace
from .l1 import L1
from .penalty import Penalty, SeparablePenalty


class L0(SeparablePenalty):
    """``sum(weights * (z != 0))``."""

    convex = False

    def terms(self, values: Array, weights: Array) -> Array:
        xp = namespace(values)
        return weights * xp.abs(xp.sign(values))

    def prox(self, values: Array, steps: Array, units: Array = 1.0) -> Array:
        return hard_threshold(values, (2 * self.weigh(steps)) ** 0.5, self.positive)

    def critical_alpha(self, dual_norm: Callable[[Penalty], Array], energies: Array) -> Array:
        """Return the most by which one atom can lower the loss, over its weight."""
        return dual_norm(self.relaxation(energies)) ** 2 / 2

    def relaxation(self, energies: Array) -> L1:
        """Return the lasso that an atom enters at ``sqrt(2 alpha)`` just when it repays alpha."""
        xp = namespace(energies)
        energies = xp.where(energies > 0, energies, xp.ones_like(energies))
        return L1(xp.sqrt(self.weigh(energies)), self.positive)
