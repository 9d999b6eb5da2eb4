"""The coder's arguments that choose its objective: which go together, and what they pose."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._base.arguments import check_flag, check_number, check_option
from ..._base.conversion import as_float_array
from ..._optim.impulses import without_impulses
from ..._optim.noise import noise_level
from ..._runtime.arrays import Array, like, namespace, to_host, zeros
from ..objective.elastic_net import ElasticNet
from ..objective.huber import HuberLoss
from ..objective.intercept import WithIntercept
from ..objective.loss import Loss, SquaredLoss
from ..objective.problems import Problem, SparseProblem
from ..solvers.catalogue import FORMULATIONS

_HUBER_DEVIATIONS = 1.345
"""Huber's own choice, which loses 5 % of the efficiency under Gaussian noise."""
_LEAST_THRESHOLD = 0.05
"""For data with little noise, as a fraction of the spread that holds nine tenths of it."""


class Objective(NamedTuple):
    """The arguments, under their public names."""

    penalty: str
    l1_ratio: float
    loss: str
    huber_threshold: float | None
    fit_intercept: bool
    alpha: float | None
    max_error: float | None
    positive_code: bool
    penalty_weights: Any

    def check(self, solver: str, debias: bool) -> None:
        """Refuse bad values, and name both arguments of a pair that makes no sense."""
        check_option("penalty", self.penalty, FORMULATIONS)
        check_number("l1_ratio", self.l1_ratio, above=0, at_most=1)
        check_option("loss", self.loss, ("squared", "huber"))
        check_number("huber_threshold", self.huber_threshold, above=0, optional=True)
        check_number("alpha", self.alpha, at_least=0, optional=True)
        check_number("max_error", self.max_error, at_least=0, optional=True)
        for name in ("fit_intercept", "positive_code"):
            check_flag(name, getattr(self, name))
        values = self._asdict() | {"solver": solver, "debias": debias}
        for first, second, reason in self._conflicts(solver, debias):
            raise ValueError(
                f"{first}={values[first]!r} conflicts with {second}={values[second]!r}: {reason}."
            )

    def _conflicts(self, solver: str, debias: bool) -> Iterator[tuple[str, str, str]]:
        is_huber, is_bounded = self.loss == "huber", self.max_error is not None
        if is_bounded and self.alpha is not None:
            yield (
                "max_error",
                "alpha",
                "the bound takes the place of alpha. Set one of them to None",
            )
        if self.penalty == "l0" and (is_bounded or self.alpha == 0):
            yield (
                "max_error" if is_bounded else "alpha",
                "penalty",
                (
                    "it has neither an error bound nor basis pursuit. Use penalty='l1', or "
                    "ConvolutionalOMP(max_error=...) for a greedy fit"
                ),
            )
        others = {"loss": is_huber, "fit_intercept": self.fit_intercept}
        for name, is_set in {
            "l1_ratio": self.l1_ratio < 1,
            "max_error": is_bounded,
            **others,
        }.items():
            if is_set and self.penalty != "l1":
                yield name, "penalty", "it is available only with penalty='l1'"
            if is_set and name in others and solver == "local_admm":
                yield name, "solver", "that solver knows only the plain squared loss. Use 'auto'"
        if not is_huber and self.huber_threshold is not None:
            yield "huber_threshold", "loss", "only loss='huber' has a threshold"
        if is_huber and (is_bounded or self.alpha == 0):
            yield (
                "loss",
                "max_error" if is_bounded else "alpha",
                ("a bound on the squared error has no room for outliers. Give a positive alpha"),
            )
        if is_huber and debias:
            yield "loss", "debias", "a refit by least squares would fit the outliers again"

    def as_basis_pursuit(self) -> "Objective":
        """Return what an alpha of zero stands for. Silent training data gives one to any coder."""
        penalty = "l1" if self.penalty == "l0" else self.penalty
        return self._replace(penalty=penalty, loss="squared", huber_threshold=None, max_error=0.0)

    def pose(self, data: Problem) -> SparseProblem:
        """Return the problem, with alpha or the bound still to come. The threshold must be set."""
        weights, positive = self.penalty_weights, bool(self.positive_code)
        if weights is not None:
            weights = like(_read_penalty_weights(weights, data.code_shape), data.signals)
        penalty = FORMULATIONS[self.penalty].penalty(weights, positive)
        if self.l1_ratio < 1:
            penalty = ElasticNet(weights, positive, float(self.l1_ratio))
        return data.recast(SparseProblem, penalty=penalty, loss=self._loss(self.huber_threshold))

    def gradient_at_zero(self, signals: Array) -> Array:
        """Return the loss's gradient at zero codes: the signals, perhaps centred and clipped."""
        loss, xp = self._loss(self.threshold_for(signals)), namespace(signals)
        if loss.is_squared:
            return signals
        seen = ~xp.isnan(signals)
        return loss.gradient(
            xp.where(seen, signals, zeros((), signals)), xp.astype(seen, signals.dtype)
        )

    def _loss(self, threshold: float | None) -> Loss:
        loss = SquaredLoss() if threshold is None else HuberLoss(threshold)
        return WithIntercept(loss) if self.fit_intercept else loss

    def least_alpha(self, problem: SparseProblem) -> float:
        """Return where ``alpha_ratio`` starts: under the default threshold, above the impulses."""
        if problem.loss.limit is None or self.huber_threshold is not None:
            return 0.0
        norms = problem.atom_energies() ** 0.5
        return problem.loss.limit * float(np.median(to_host(problem.penalty.ratios(norms, 1.0))))

    def threshold_for(self, signals: Array) -> float | None:
        """Return the Huber threshold: as given, or from the noise between the impulses."""
        if self.loss != "huber" or self.huber_threshold is not None:
            return self.huber_threshold and float(self.huber_threshold)
        calm = without_impulses(to_host(signals))
        floor = _LEAST_THRESHOLD * (
            _spread(calm, 0.9) or _spread(calm, 1) or _spread(to_host(signals), 1)
        )
        return max(_HUBER_DEVIATIONS * noise_level(calm), floor) or 1.0


def _spread(signals: np.ndarray, quantile: float) -> float:
    """Return a quantile of the distances from each channel's own median."""
    masked = np.ma.masked_invalid(signals.reshape(*signals.shape[:2], -1))
    distances = np.abs(masked - np.ma.median(masked, axis=2, keepdims=True)).compressed()
    return float(np.quantile(distances, quantile)) if distances.size else 0.0


def _read_penalty_weights(value: Any, code_shape: tuple[int, ...]) -> Array:
    """Return weights as ``(1, n_atoms or 1, *code_lengths or ones)``."""
    weights = as_float_array("penalty_weights", value)
    xp, shape = namespace(weights), tuple(weights.shape)
    ones = (1,) * (len(code_shape) - 1)
    if shape == code_shape[:1]:
        weights = xp.reshape(weights, (*shape, *ones))
    elif shape == (math.prod(code_shape),):
        weights = xp.reshape(weights, code_shape)
    elif len(shape) != len(code_shape) or any(
        m not in (1, n) for m, n in zip(shape, code_shape, strict=True)
    ):
        raise ValueError(
            f"penalty_weights has shape {shape}, but the codes have shape {code_shape}. Give one "
            f"weight for each atom, {code_shape[:1]}, or for each coefficient, {code_shape}."
        )
    if not bool(xp.all(weights > 0)):
        raise ValueError(
            f"penalty_weights must be positive, but the least is {float(xp.min(weights)):g}. No "
            "duality gap can certify an unpenalised coefficient: use a small weight such as 0.01."
        )
    if tuple(weights.shape[1:]) != ones:
        weights = xp.broadcast_to(weights, (weights.shape[0], *code_shape[1:]))
    return weights[None, ...]
