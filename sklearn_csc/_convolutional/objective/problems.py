"""The weighted convolutional lasso and its duality gap.

For each sample::

    minimise  0.5 * sum(data_weights * (x - D z)^2) + alpha * sum(penalty_weights * |z|)

Any ``t`` with ``|D' t| <= alpha * penalty_weights`` that vanishes where the data weights do gives
the lower bound ``<t, x> - 0.5 * sum(t^2 / data_weights)``. The solvers take a multiple of the
weighted residual for ``t``.
"""

from typing import Any, NamedTuple

from ..._optim.stopping import Certificate
from ..._runtime.arrays import Array, divide, namespace, sample_max, sample_sum, to_host, zeros
from ..model.codes import as_dense
from ..model.convolution import Convolution
from ..model.geometry import code_lengths


class Lasso(NamedTuple):
    """A batch of problems that share their atoms. All arrays have one type and device."""

    signals: Array
    """``(n_samples, n_channels, *spatial)``; finite by the time that a solver sees it."""
    atoms: Array
    """``(n_atoms, n_channels, *atom_shape)``."""
    boundary: str
    alpha: float
    data_weights: Array | None = None
    """Non-negative, in the shape of ``signals``."""
    penalty_weights: Array | None = None
    """Positive, ``(n_samples or 1, n_atoms or 1, *code_lengths or ones)``."""
    positive: bool = False

    @property
    def spatial(self) -> tuple[int, ...]:
        return tuple(self.signals.shape[2:])

    @property
    def code_shape(self) -> tuple[int, ...]:
        lengths = code_lengths(self.spatial, self.atoms.shape[2:], self.boundary)
        return (self.atoms.shape[0], *lengths)

    def with_gaps_masked(self) -> "Lasso":
        """Turn any NaN in the signals into zero data weights."""
        xp = namespace(self.signals)
        if not bool(xp.isnan(xp.sum(self.signals))):
            return self
        missing = xp.isnan(self.signals)
        return self._replace(
            signals=xp.where(missing, zeros((), self.signals), self.signals),
            data_weights=xp.astype(~missing, self.signals.dtype),
        )

    def on_host(self) -> "Lasso":
        """Return the problem as NumPy arrays."""
        parts: list[Any] = [to_host(part) if hasattr(part, "device") else part for part in self]
        return Lasso(*parts)

    def select(self, samples: slice) -> "Lasso":
        """Return the problem of some samples."""
        weights, penalty = self.data_weights, self.penalty_weights
        return self._replace(
            signals=self.signals[samples, ...],
            data_weights=None if weights is None else weights[samples, ...],
            penalty_weights=penalty
            if penalty is None or penalty.shape[0] == 1
            else penalty[samples, ...],
        )


class DenseData(NamedTuple):
    """What belongs to each sample in a dense solver's state."""

    signals: Array
    weights: Array | None
    penalties: Array

    @classmethod
    def of(cls, problem: Lasso) -> "DenseData":
        signals, weights = problem.signals, problem.penalty_weights
        alphas = zeros((signals.shape[0],) + (1,) * (signals.ndim - 1), signals) + problem.alpha
        return cls(signals, problem.data_weights, alphas if weights is None else alphas * weights)

    def weigh(self, residuals: Array) -> Array:
        return residuals if self.weights is None else residuals * self.weights


def dense_start(problem: Lasso, start: Array | None) -> Array:
    """Return flat codes, dense or CSR, as shaped dense codes; zeros for ``None``."""
    shape = (problem.signals.shape[0], *problem.code_shape)
    if start is None:
        return zeros(shape, problem.signals)
    return namespace(problem.signals).reshape(as_dense(start, problem.signals), shape)


def dual_bound(alignment: Array, energy: Array, worst: Array) -> Array:
    """Return the best lower bound among the feasible multiples of a dual direction ``t``.

    The arguments are ``<t, x>``, ``sum(t^2 / data_weights)`` and the largest ratio of ``|D' t|``
    to the penalty.
    """
    xp = namespace(alignment)
    scale = xp.maximum(divide(alignment, energy), xp.zeros_like(energy))
    scale = xp.where(scale * worst > 1, divide(xp.ones_like(worst), worst), scale)
    return scale * alignment - 0.5 * scale**2 * energy


def certify(
    convolution: Convolution,
    codes: Array,
    data: DenseData,
    positive: bool,
    direction: Array | None = None,
) -> Certificate:
    """Bound the error of dense codes, by default with their own weighted residual as direction."""
    xp = convolution.xp
    residuals = data.signals - convolution.apply(codes)
    objective = 0.5 * precise_inner(data.weigh(residuals), residuals)
    objective += sample_sum(data.penalties * xp.abs(codes), precise=True)
    direction = data.weigh(residuals) if direction is None else direction
    correlations = convolution.adjoint(direction)
    worst = sample_max((correlations if positive else xp.abs(correlations)) / data.penalties)
    energy = precise_inner(
        direction, direction if data.weights is None else divide(direction, data.weights)
    )
    bound = dual_bound(precise_inner(direction, data.signals), energy, xp.astype(worst, xp.float64))
    gap = xp.maximum(objective - bound, xp.zeros_like(bound))
    return Certificate(xp.reshape(codes, (codes.shape[0], -1)), objective, gap)


def precise_inner(left: Array, right: Array) -> Array:
    """Return each sample's inner product, in double precision."""
    xp = namespace(left)
    return sample_sum(xp.astype(left, xp.float64) * xp.astype(right, xp.float64))
