"""Finding the outliers of a learner's data: first by their loudness, and then by its model."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._base.arguments import check_number
from ..._optim.solution import concatenate
from ..._runtime.arrays import (
    Array,
    divide,
    is_host,
    like,
    namespace,
    per_sample,
    sample_max,
    sample_sum,
    to_host,
)
from ..._runtime.tasks import threads_per_task
from ..learning.outliers import events_above, excursions, noise_ceiling, ordinary_limit
from ..learning.stretches import Stretches
from ..model.peaks import Coefficients, at_peaks
from ..solvers.low_channel_rank import in_fewer_channels
from .base import ConvolutionalEstimator
from .dispatch import map_problem
from .outputs import solve_and_finish, to_csr, to_signals

Explain: TypeAlias = Callable[[Array], tuple[Coefficients, Array]]
"""Codes signals that may hold NaN, and returns the coefficients and the residuals."""

_LOUDNESS_MULTIPLES = np.array([6.0, 6.0, 4.0])
"""Of the yardstick, for the measures of `Stretches.loudness_of`. The longest varies least."""
_MISFIT_MULTIPLES = np.append(_LOUDNESS_MULTIPLES, 6.0)
"""For the same measures of the residual, and for the square of the code's l1 norm."""
_TRIAL_MULTIPLE, _FEWEST_TRIALS = 5.0, 10
_PLATEAU_MULTIPLE = 3.0
"""Of the mean square of the ordinary signal."""
_EVENT = 0.25
"""A stretch holds an event if its mean square exceeds this fraction of the yardstick."""
_MOST_FITS = 3
_NEGLIGIBLE = 0.02
"""The share of the energy that may change sides without a new fit."""
_ROUGH_TOL = 1e-2
_MOST_DRIFT = 1.2
"""The factor by which one batch of a stream can move a limit."""


def check_contamination(value: Any) -> None:
    """Require ``"auto"`` or a fraction."""
    if not (isinstance(value, str) and value == "auto"):
        try:
            check_number("contamination", value, at_least=0, at_most=0.5)
        except ValueError:
            raise ValueError(
                f"contamination={value!r} is not valid. Use 'auto', or a fraction from 0 to 0.5."
            ) from None


class OutlierLimits(NamedTuple):
    """The largest ordinary values of each group of measures."""

    loudness: np.ndarray
    sustained: np.ndarray
    misfit: np.ndarray


class Screen:
    """Marks outliers among signals, as masks of the blocks of `Stretches`.

    With a fraction for ``contamination``, that share is marked; otherwise what stands out.
    """

    def __init__(
        self,
        signals: Array,
        atom_shape: tuple[int, ...],
        contamination: Any,
        n_jobs: int | None,
    ) -> None:
        self.stretches = Stretches(signals, atom_shape, threads_per_task(n_jobs, item=signals))
        self._fraction = 0.0 if isinstance(contamination, str) else float(contamination)
        self.loudness = self.stretches.loudness
        self._observed = self.loudness[1] > 0
        self.loudness_limits = self._loudness_limits(leaps=True)

    def loud(self) -> np.ndarray:
        """Mark what is too loud."""
        return self._marked(self.loudness, self.loudness_limits)

    def suspects(self) -> np.ndarray:
        """Mark what can be told without a model."""
        if self._fraction:  # The user knows of artefacts, however often they recur.
            return self._marked(self.loudness, self._loudness_limits(leaps=False))
        return self.loud() | self._marked(*self._sustained)

    def outliers(
        self, explain: Explain, given: OutlierLimits | None = None, adapt: bool = False
    ) -> tuple[np.ndarray, OutlierLimits]:
        """Mark what is too loud or is explained badly, and return the limits too.

        They are set by these signals, unless given. Given ones may ``adapt`` a little.
        """
        sustained, sustained_limits = self._sustained
        limits = given or OutlierLimits(self.loudness_limits, sustained_limits, np.empty(0))
        marked = self._marked(self.loudness, limits.loudness)
        marked |= self._marked(sustained, limits.sustained)
        coefficients, residuals = explain(self.without(marked))
        l1_norms = self.stretches.code_l1_norms(coefficients)
        misfit = np.concatenate([self.stretches.loudness_of(residuals), l1_norms[None] ** 2])
        if given is None or adapt:
            own = OutlierLimits(
                self.loudness_limits, sustained_limits, self._misfit_limits(misfit, marked)
            )
            limits = own if given is None else OutlierLimits(*map(_adapted, given, own))
        return marked | self._marked(misfit, limits.misfit), limits

    def without(self, marked: np.ndarray) -> Array:
        """Return the signals with NaN in the marked blocks."""
        signals = self.stretches.signals
        if not marked.any():
            return signals
        hidden = like(self.stretches.on_points(marked)[:, None], signals)
        return namespace(signals).where(hidden, like(np.nan, signals), signals)

    def share_of(self, marked: np.ndarray, among: np.ndarray) -> float:
        """Return the energy of some blocks over that of others."""
        return float(divide(self.loudness[0][marked].sum(), self.loudness[0][among].sum()))

    @cached_property
    def _sustained(self) -> tuple[np.ndarray, np.ndarray]:
        """Two measures, with their limits, of what is not loud but lasts: bad trials and steps."""
        kept, power = self._observed & ~self.loud(), self.loudness[0]
        means = divide(sample_sum(power * kept), sample_sum(kept))
        trials = per_sample(means, power) * self._observed
        limits = np.full(2, np.inf)
        if not self._fraction and kept.any():
            limits[1] = _PLATEAU_MULTIPLE * power[kept].mean()
            if np.count_nonzero(means) >= _FEWEST_TRIALS:
                usual = np.flatnonzero(kept)
                limits[0] = ordinary_limit(
                    self.stretches, kept, usual, trials, _TRIAL_MULTIPLE, True
                )
        return np.stack([trials, self.stretches.plateaus()]), limits

    def _loudness_limits(self, leaps: bool) -> np.ndarray:
        power = self.loudness[0]
        events = events_above(self.stretches, power, noise_ceiling(self.stretches, power))
        limit_of = partial(ordinary_limit, self.stretches, *events, leaps=leaps)
        limits = np.array(self.stretches.map(limit_of, self.loudness, _LOUDNESS_MULTIPLES))
        return limits * max(1.0, self._cut(self.loudness, limits)) if self._fraction else limits

    def _misfit_limits(self, misfit: np.ndarray, marked: np.ndarray) -> np.ndarray:
        power = np.where(marked, 0, self.loudness[0])
        yardstick = min(self.loudness_limits[0] / _LOUDNESS_MULTIPLES[0], power.max())
        events, leaps = events_above(self.stretches, power, _EVENT * yardstick), not self._fraction
        limit_of = partial(ordinary_limit, self.stretches, *events, leaps=leaps)
        limits = np.array(self.stretches.map(limit_of, misfit, _MISFIT_MULTIPLES))
        if self._fraction:
            limits = np.where(np.isinf(limits), sample_max(misfit), limits)
            cut = self._cut(np.where(marked, np.inf, misfit), limits)
            limits = limits * cut if np.isfinite(cut) else np.full_like(limits, np.inf)
        return limits

    def _cut(self, measures: np.ndarray, limits: np.ndarray) -> float:
        """Return the multiple of the limits that the wanted fraction of the blocks exceeds."""
        ratios = divide(measures[:, self._observed], limits[:, None]).max(axis=0)
        return float(np.quantile(ratios, 1 - self._fraction, method="higher")) if len(ratios) else 1

    def _marked(self, measures: np.ndarray, limits: np.ndarray) -> np.ndarray:
        pairs = zip(measures, limits, strict=True)
        if self._fraction:
            return np.any([measure > limit for measure, limit in pairs], axis=0)
        return np.any([excursions(*pair).mask for pair in pairs], axis=0)


def learn_among_outliers(
    screen: Screen, learn: Callable[[Array], bool], explain: Explain
) -> tuple[bool, OutlierLimits]:
    """Learn without the suspects, and afresh for as long as the model finds other outliers.

    Return what ``learn`` last did, and the limits under its model.
    """
    marked = screen.suspects()
    for _ in range(_MOST_FITS):
        converged = learn(screen.without(marked))
        before, (marked, limits) = marked, screen.outliers(explain)
        if screen.share_of(marked ^ before, among=~(marked & before)) < _NEGLIGIBLE:
            break
    return converged, limits


def explain(coder: ConvolutionalEstimator, signals: Array) -> tuple[Coefficients, Array]:
    """Code roughly, and so without a warning if that falls short."""
    problem, solver = coder._problem(signals), coder._solver(is_host(signals))
    solver = solver._replace(solve=in_fewer_channels(solver.solve, problem))
    task = partial(solve_and_finish, solver.until(max(solver.tol, _ROUGH_TOL)), to_csr)
    parts = map_problem(task, problem, solver.dense_copies, coder.n_jobs, threaded=solver.threaded)
    codes = concatenate(parts).estimate
    residuals = signals - to_signals(coder._synthesis(), codes, problem.with_gaps_masked())
    return at_peaks(codes, to_host(problem.atoms), problem.spatial, problem.boundary), residuals


def _adapted(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Move limits towards those of a batch, unless that was too small or too quiet to have any."""
    is_known = np.isfinite(old) & (old > 0)
    moved = np.where(is_known, np.clip(new, old / _MOST_DRIFT, old * _MOST_DRIFT), new)
    return np.where(np.isfinite(new), moved, old)
