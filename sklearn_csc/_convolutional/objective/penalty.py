"""What solvers may ask of a penalty on the codes. Each penalty has a file beside this one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse

from ..._runtime.arrays import Array, divide, namespace, sample_sum


class GapTerms(NamedTuple):
    """The loss's part of each sample's duality gap, for a dual direction ``t``."""

    loss: Array
    alignment: Array
    """``<t, x>``."""
    conjugate: Array
    """The loss's conjugate at ``t``, which is quadratic along it."""
    loss_norm: Array = 0.0
    """One over the largest multiple of ``t`` at which that conjugate is finite."""

    def dual_bound(self, dual_norm: Array) -> Array:
        """Return the best lower bound among the multiples of ``t`` up to ``1 / dual_norm``."""
        xp = namespace(self.alignment)
        dual_norm = xp.maximum(dual_norm, xp.zeros_like(dual_norm) + self.loss_norm)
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
        """Return each correlation over its penalty. Above one, a zero coefficient should grow."""
        sizes = correlations if self.positive else namespace(correlations).abs(correlations)
        return sizes / self.weigh(alphas)

    def critical_alpha(self, dual_norm: Callable[["Penalty"], Array], energies: Array) -> Array:
        """Return the smallest alpha at which each sample's code is zero.

        ``dual_norm`` measures the correlations of the atoms with the loss's gradient at zero
        codes, for a norm of this family. ``energies`` are the atoms' squared norms.
        """
        return dual_norm(self)


class SeparablePenalty(Penalty, ABC):
    """A sum over the coefficients, which every dense solver can handle through these methods."""

    convex: ClassVar[bool] = True

    @abstractmethod
    def terms(self, values: Array, weights: Array) -> Array:
        """Return the penalty on each of some coefficients, given their weights."""

    def value(self, codes: Array) -> Array:
        """Return the penalty on each sample's shaped dense code, in double precision."""
        return sample_sum(self.terms(codes, self.weigh(1.0)), precise=True)

    def sparse_value(
        self, codes: scipy.sparse.csr_array, code_shape: tuple[int, ...]
    ) -> np.ndarray:
        """Return the same for flat CSR codes, on the host."""
        weights = np.broadcast_to(self.weigh(1.0), (1, *code_shape))[0]
        terms = self.terms(
            codes.data.astype(np.float64), weights[np.unravel_index(codes.indices, code_shape)]
        )
        samples = np.repeat(np.arange(codes.shape[0]), np.diff(codes.indptr))
        return np.bincount(samples, terms, codes.shape[0]).astype(np.float64)

    @abstractmethod
    def prox(self, values: Array, steps: Array, units: Array = 1.0) -> Array:
        """Minimise ``steps * penalty(units * u) + 0.5 * ||u - values||^2`` over ``u``."""

    def dual_bound(
        self, terms: GapTerms, correlations: Array, codes: Array, alphas: Array
    ) -> Array:
        """Bound each sample's optimum from below, given ``D' t``. Zero holds for any penalty."""
        return namespace(codes).zeros_like(terms.loss)
