"""What the two non-convex solvers share: least squares with weights that change at every step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._optim.conjugate_gradients import inner
from ..._optim.solution import Solution
from ..._optim.stopping import Certificate, iterate
from ..._runtime.arrays import Array, divide, is_host, namespace, sample_max
from ..problem import Data, Settings, System, allowance, pack, unpack

_DEVICE_CHECK_EVERY = 10
_LARGEST_GROWTH = 10.0
_SOLVE_ERROR = 1e-13


class Pursuit(NamedTuple):
    """The state of a pursuit. A sample that is ``done`` no longer changes."""

    data: Data
    signals: Array
    sizes: Array
    """The magnitudes of the signals' coefficients."""
    weights: Array
    alpha: Array | None
    """The weight of the coefficients against the misfit, or ``None`` for an exact fit."""
    done: Array
    memory: Any = None
    """Whatever else the solver carries from step to step."""


def begin(system: System, data: Data, alpha: Array | None) -> Pursuit:
    """Start from the signals of least analysis energy."""
    xp, signals = namespace(data.values), system.smoothest(data, alpha, 1e-8)
    sizes = system.analysis.magnitudes(system.analysis.forward(signals))
    return Pursuit(data, signals, sizes, xp.ones_like(sizes), alpha, data.floor < 0)


def move(system: System, state: Pursuit, signals: Array) -> Pursuit:
    """Give new signals to the samples that are not done."""
    signals = namespace(signals).where(state.done, state.signals, signals)
    sizes = system.analysis.magnitudes(system.analysis.forward(signals))
    return state._replace(signals=signals, sizes=sizes)


def refit(system: System, state: Pursuit, accuracy: float) -> Pursuit:
    """Solve the least-squares problem for the current weights."""
    values = state.data.values
    signals, _ = system.least_squares(state.weights, state.alpha, values, state.signals, accuracy)
    return move(system, state, signals)


def negligible(system: System, settings: Settings, state: Pursuit) -> Array:
    """Return the size below which a sample's coefficients count as zero."""
    rounding = system.analysis.rounding(state.signals, max(8 * settings.precision, _SOLVE_ERROR))
    floor = _SOLVE_ERROR * system.coefficient_scale(state.data)
    return (settings.tol * sample_max(state.sizes) + rounding)[:, None] + floor


def is_settled(system: System, settings: Settings, before: Pursuit, state: Pursuit) -> Array:
    """Tell whether the weighted coefficients are negligible or, if asked, the solution static."""
    settled = sample_max(state.weights * state.sizes)[:, None] <= negligible(
        system, settings, state
    )
    if settings.change_tol is None:
        return settled
    change = state.signals - before.signals
    return settled | (
        inner(change, change) <= settings.change_tol**2 * inner(state.signals, state.signals)
    )


def steer_alpha(system: System, settings: Settings, state: Pursuit) -> tuple[Array, Array]:
    """Move ``alpha`` to where the squared error would equal ``max_error``.

    The step is exact if all of the residual shrinks at one rate. The same model gives a lower
    bound on the error at infinite ``alpha``; also return whether that exceeds ``max_error``.
    """
    xp, allowed = namespace(state.signals), allowance(state.data, settings)
    residual = system.measure(state.signals) - state.data.values
    error = inner(residual, residual)
    penalty = state.alpha * inner(state.weights, system.analysis.forward(state.signals) ** 2)
    room = error + penalty - (allowed * error) ** 0.5
    growth = divide(penalty * divide(allowed, error) ** 0.5, room)
    growth = xp.where((room > 0) & (error > 0), growth, 0 * growth + _LARGEST_GROWTH)
    alpha = state.alpha * xp.clip(growth, 1e-3, _LARGEST_GROWTH)
    return xp.clip(alpha, 1e-12 * system.natural_alpha, 1e15 * system.natural_alpha), room > 0


def pursue(
    step: Callable[[Pursuit], Pursuit], system: System, settings: Settings, state: Pursuit
) -> Solution:
    """Repeat ``step`` until every sample is done. The objective is the number of non-zeros."""
    xp, n_features = namespace(state.signals), state.signals.shape[1]

    def report(state: Pursuit) -> Certificate:
        # Rows that were dropped in error vanish too, though less exactly than those kept.
        cosupports = (state.weights > 0.5) | (
            state.sizes <= 10 * negligible(system, settings, state)
        )
        count = (
            xp.sum(xp.astype(~cosupports, state.signals.dtype), axis=1) / system.analysis.n_parts
        )
        gap = xp.where(state.done[:, 0], 0 * count, count + xp.nan)  # Zero lets a sample leave.
        return Certificate(pack(state.signals, cosupports), count, gap)

    check_every = 1 if is_host(state.signals) else _DEVICE_CHECK_EVERY
    found = iterate(step, report, state, tol=0, max_iter=settings.max_iter, check_every=check_every)
    signals, cosupports = unpack(found.estimate, n_features)
    estimate = pack(system.make_feasible(signals, state.data, settings), cosupports)
    return found._replace(estimate=estimate, dual_gap=np.full_like(found.dual_gap, np.nan))
