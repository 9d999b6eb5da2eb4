"""What solvers may ask of a penalty on the codes. Each penalty has a file beside this one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from ..._runtime.arrays import Array, divide, namespace


class GapTerms(NamedTuple):
    """The loss's part of each sample's duality gap, for a dual direction ``t``."""

    loss: Array
    alignment: Array
    """``<t, x>``."""
    conjugate: Array
    """The loss's conjugate at ``t``, which is quadratic along it."""

    def dual_bound(self, dual_norm: Array) -> Array:
        """Return the best lower bound among the multiples of ``t`` up to ``1 / dual_norm``."""
        xp = namespace(self.alignment)
        scale = xp.maximum(divide(self.alignment, 2 * self.conjugate), xp.zeros_like(dual_norm))
        scale = xp.where(scale * dual_norm > 1, divide(xp.ones_like(scale), dual_norm), scale)
        return scale * self.alignment - scale**2 * self.conjugate


@dataclass(frozen=True, eq=False)
class Penalty:
    """A penalty on the codes, before alpha multiplies it."""

    weights: Array | None = None
    """Positive factors on the magnitudes, ``(1, n_atoms or 1, *code_lengths or ones)``."""
    positive: bool = False
    """Whether codes must be non-negative."""

    def weigh(self, values: Array) -> Array:
        return values if self.weights is None else values * self.weights

    def ratios(self, correlations: Array, alphas: Array) -> Array:
        """Return how hard correlations pull each zero coefficient, over what it costs to move."""
        sizes = correlations if self.positive else namespace(correlations).abs(correlations)
        return sizes / self.weigh(alphas)

    def critical_alpha(self, dual_norm: Callable[["Penalty"], float], energies: Array) -> float:
        """Return the smallest alpha at which every code is zero.

        ``dual_norm`` measures the correlations of the atoms with the loss's gradient at zero
        codes, for a norm of this family. ``energies`` are the atoms' squared norms.
        """
        return dual_norm(self)


class SeparablePenalty(Penalty, ABC):
    """A sum over the coefficients, which every dense solver can handle through these methods."""

    convex: ClassVar[bool] = True

    @abstractmethod
    def value(self, codes: Array) -> Array:
        """Return each sample's penalty, in double precision."""

    @abstractmethod
    def prox(self, values: Array, steps: Array, units: Array = 1.0) -> Array:
        """Minimise ``steps * penalty(units * u) + 0.5 * ||u - values||^2`` over ``u``."""

    def dual_bound(
        self, terms: GapTerms, correlations: Array, codes: Array, alphas: Array
    ) -> Array:
        """Bound each sample's optimum from below, given ``D' t``. Zero holds for any penalty."""
        return namespace(codes).zeros_like(terms.loss)
