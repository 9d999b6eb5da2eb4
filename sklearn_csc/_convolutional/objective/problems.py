"""The coding problems. Each holds a batch of signals, their atoms, and what is asked of codes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any, Generic, Self, TypeVar

import numpy as np

from ..._optim.stopping import take_samples
from ..._runtime.arrays import Array, device_of, like, namespace, sample_sum, to_host, zeros
from ..model.geometry import code_lengths, fold_atoms
from ..model.windows import patch_windows
from .loss import Loss, SquaredLoss
from .penalty import Penalty

PenaltyType = TypeVar("PenaltyType", bound=Penalty, covariant=True)


@dataclass(frozen=True, eq=False)
class Problem:
    """What all problems have. All of their arrays have one type and device."""

    signals: Array
    """``(n_samples, n_channels, *spatial)``; finite by the time that a solver sees it."""
    atoms: Array
    """``(n_atoms, n_channels, *atom_shape)``."""
    boundary: str
    data_weights: Array | None = None
    """Non-negative factors on the loss, in the shape of ``signals``."""
    loss: Loss = field(default_factory=SquaredLoss)
    atom_shapes: np.ndarray | None = None
    """Each atom's own lengths, beyond which it is zero; ``None`` if they all fill ``atoms``."""

    @property
    def spatial(self) -> tuple[int, ...]:
        return tuple(self.signals.shape[2:])

    @cached_property
    def code_shape(self) -> tuple[int, ...]:
        lengths = code_lengths(self.spatial, self.atoms.shape[2:], self.boundary)
        return (self.atoms.shape[0], *lengths)

    @property
    def device(self) -> Any:
        return device_of(self.signals)

    @property
    def positive(self) -> bool:
        """Whether codes must be non-negative."""
        return False

    @property
    def is_convolutional(self) -> bool:
        """Whether every part of the signals is measured against ``D z``."""
        return True

    def estimate(self, model: Array) -> Array:
        """Return the estimate of the signals, given what their codes stand for."""
        if not self.loss.has_intercept:
            return model
        return model + self.loss.location(self.signals - model, self.data_weights)

    def atom_energies(self) -> Array:
        """Return the atoms' squared norms, shaped to broadcast against codes."""
        energies = sample_sum(fold_atoms(self.atoms, self.spatial, self.boundary) ** 2)
        return namespace(energies).reshape(energies, (1, -1) + (1,) * len(self.spatial))

    def replace(self, **changes: Any) -> Self:
        return replace(self, **changes)

    def recast(self, kind: Callable[..., Any], **terms: Any) -> Any:
        """Return a problem of another kind for the same signals and atoms."""
        return kind(**{each.name: getattr(self, each.name) for each in _SHARED_FIELDS} | terms)

    def with_gaps_masked(self) -> Self:
        """Turn any NaN in the signals into zero data weights."""
        xp = namespace(self.signals)
        if not bool(xp.isnan(xp.sum(self.signals))):
            return self
        missing = xp.isnan(self.signals)
        return self.replace(
            signals=xp.where(missing, zeros((), self.signals), self.signals),
            data_weights=xp.astype(~missing, self.signals.dtype),
        )

    def on_host(self) -> Self:
        return self._converted(to_host)

    def in_double(self) -> Self:
        xp = namespace(self.signals)
        return self._converted(lambda array: xp.astype(array, xp.float64))

    def select(self, samples: slice | np.ndarray) -> Self:
        """Return the problem of some samples."""
        return self._with_signals(partial(take_samples, samples=samples))

    def samples(self) -> Iterator[Self]:
        """Yield each sample's problem."""
        return (self.select(slice(row, row + 1)) for row in range(self.signals.shape[0]))

    def crop(self, window: Sequence[slice]) -> Self:
        """Return the problem of a box within the samples."""
        return self._with_signals(lambda array: array[(..., *window)])

    def _converted(self, convert: Callable[[Array], Array]) -> Self:
        return self._with_signals(convert).replace(atoms=convert(self.atoms))

    def _with_signals(self, function: Callable[[Array], Array]) -> Self:
        weights = None if self.data_weights is None else function(self.data_weights)
        return self.replace(signals=function(self.signals), data_weights=weights)


_SHARED_FIELDS = fields(Problem)


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseProblem(Problem, Generic[PenaltyType]):
    """The loss on the residual ``x - D z`` and a penalty on ``z``, not yet traded off."""

    penalty: PenaltyType

    @property
    def positive(self) -> bool:
        return self.penalty.positive

    def penalized(self, alpha: float | np.ndarray) -> "PenalizedProblem[PenaltyType]":
        return self.recast(PenalizedProblem, penalty=self.penalty, alpha=alpha)

    def bounded(self, max_error: float) -> "BoundedProblem[PenaltyType]":
        return self.recast(BoundedProblem, penalty=self.penalty, max_error=max_error)

    def crop(self, window: Sequence[slice]) -> Self:
        cropped, weights = super().crop(window), self.penalty.weights
        if weights is None or tuple(weights.shape[2:]) != self.code_shape[1:]:
            return cropped
        ends = zip(window, cropped.code_shape[1:], strict=True)
        weights = weights[(..., *(slice(part.start, part.start + n) for part, n in ends))]
        return cropped.replace(penalty=replace(self.penalty, weights=weights))

    def _converted(self, convert: Callable[[Array], Array]) -> Self:
        weights = None if self.penalty.weights is None else convert(self.penalty.weights)
        return super()._converted(convert).replace(penalty=replace(self.penalty, weights=weights))


@dataclass(frozen=True, eq=False, kw_only=True)
class PenalizedProblem(SparseProblem[PenaltyType]):
    """Minimise ``loss(x - D z) + alpha * penalty(z)``."""

    alpha: Any
    """A number, or a NumPy array with one for each sample."""

    def select(self, samples: slice | np.ndarray) -> Self:
        chosen = super().select(samples)
        return chosen.replace(alpha=self.alpha[samples]) if np.ndim(self.alpha) else chosen


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundedProblem(SparseProblem[PenaltyType]):
    """Minimise ``penalty(z)`` subject to ``||x - D z||^2 <= max_error``; zero is basis pursuit."""

    max_error: float


@dataclass(frozen=True, eq=False, kw_only=True)
class GreedyProblem(Problem):
    """Add atoms until a limit is met. With none given, a tenth of the entries is the count."""

    n_nonzeros: int | None = None
    max_error: float | None = None
    max_per_stripe: int | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class PatchProblem(Problem):
    """Minimise ``||z||_1`` subject to a bound on the mean squared error of every patch."""

    patch_error: float
    theta: float
    stripe_weights: Array | None = None
    """``(n_atoms, *(2 * atom_shape - 1))``, in place of theta."""
    data_weight: float = 0.0
    """How many patches an observed entry counts for in `estimate`."""

    @property
    def is_convolutional(self) -> bool:
        return self.theta == 0 and self.stripe_weights is None

    def estimate(self, model: Array) -> Array:
        if self.data_weight == 0:
            return model
        patches = patch_windows(self.spatial, self.atoms.shape[2:], self.boundary)
        counts = patches.spread(np.ones(patches.counts))
        share = like(self.data_weight / (self.data_weight + counts), model)
        share = share if self.data_weights is None else share * self.data_weights
        return model + share * (self.signals - model)

    def _converted(self, convert: Callable[[Array], Array]) -> Self:
        weights = None if self.stripe_weights is None else convert(self.stripe_weights)
        return super()._converted(convert).replace(stripe_weights=weights)
