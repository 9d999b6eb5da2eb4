"""Analysis l1 at any size, by a preconditioned primal-dual method with Halpern's anchoring.

The primal step divides by a bound on the Gram matrix of both operators. Where that bound is tight,
as for small or Fourier systems, this is ADMM. Each sample restarts from its own anchor, and then
adapts its step sizes to the distances that its signal and its multipliers have travelled.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._optim.conjugate_gradients import inner
from ..._optim.solution import Solution
from ..._optim.stopping import Certificate, iterate
from ..._runtime.arrays import Array, divide, namespace
from ..analysis import at_least
from ..duality_gap import certify_l1
from ..problem import Data, Settings, System, allowance

_REVIEW_EVERY = 25
_CHECK_EVERY = 50


class _Point(NamedTuple):
    signals: Array
    residual: Array
    analysis_dual: Array
    """The multipliers of the coefficients."""
    data_dual: Array
    """The multipliers of the measurements."""


class _State(NamedTuple):
    data: Data
    point: _Point
    anchor: _Point
    answer: _Point
    """The latest plain step from ``point``, whose multipliers are within their bounds."""
    step_size: Array
    balance: Array
    age: Array
    """The number of steps since the last restart."""
    first_change: Array
    n_steps: np.ndarray


def primal_dual(system: System, data: Data, settings: Settings) -> Solution:
    """Solve the problem with an exact, a penalised or a bounded fit."""
    xp, nothing = namespace(data.values), 0 * data.floor
    signals = system.smoothest(data, nothing + system.natural_alpha / 100, 1e-2)
    coefficients = system.analysis.forward(signals)
    typical = xp.mean(xp.abs(coefficients), axis=1, keepdims=True)
    step_size = 1 / xp.where(typical > 0, typical, nothing + 1)
    residual = system.measure(signals) - data.values
    point = _Point(signals, residual, xp.zeros_like(coefficients), xp.zeros_like(residual))
    balance = _balance(system, settings, data, point, step_size)
    n_steps = np.zeros(signals.shape[0], dtype=int)
    return iterate(
        partial(_step, system, settings),
        partial(_certify, system, settings),
        _State(data, point, point, point, step_size, balance, nothing, nothing, n_steps),
        tol=settings.tol,
        max_iter=settings.max_iter,
        check_every=_CHECK_EVERY,
    )


def _step(system: System, settings: Settings, state: _State) -> _State:
    point, analysis, step_size = state.point, system.analysis, state.step_size
    move, measured = system.descend(
        analysis.adjoint(point.analysis_dual), point.data_dual, state.balance
    )
    signals, residual = (
        point.signals - (2 / step_size) * move,
        point.residual - (2 / step_size) * measured,
    )
    analysis_dual = analysis.project(point.analysis_dual + analysis.forward(step_size * signals))
    data_step = step_size * state.balance
    data_dual = _prox_data_dual(
        point.data_dual + data_step * residual, data_step, state.data, settings
    )
    reflected = _Point(
        signals, residual, 2 * analysis_dual - point.analysis_dual, 2 * data_dual - point.data_dual
    )
    share = 1 / (state.age + 2)
    moved = _Point(
        *(new + share * (old - new) for new, old in zip(reflected, state.anchor, strict=True))
    )
    state = state._replace(point=moved, age=state.age + 1, n_steps=state.n_steps + 1)
    if state.n_steps[0] % _REVIEW_EVERY and state.n_steps[0] < settings.max_iter:
        return state
    signals = (point.signals + signals) / 2
    answer = _Point(signals, system.measure(signals) - state.data.values, analysis_dual, data_dual)
    return _review(system, settings, state._replace(answer=answer), point)


def _prox_data_dual(data_dual: Array, size: Array, data: Data, settings: Settings) -> Array:
    """Apply the proximal map of the misfit's conjugate."""
    if settings.max_error == 0:
        return data_dual / (1 + size * settings.alpha)
    reach = size * divide(allowance(data, settings), inner(data_dual, data_dual)) ** 0.5
    return data_dual * at_least(1 - reach, 0.0)


def _review(system: System, settings: Settings, state: _State, before: _Point) -> _State:
    """Restart the samples whose steps have shrunk enough, or whose anchor is old."""
    xp = namespace(state.age)
    primal, dual = _distances(system, state, before)
    change = state.step_size * primal + dual / state.step_size
    first_change = xp.where(state.age <= _REVIEW_EVERY, change, state.first_change)
    restart = (change < 0.1 * first_change) | (state.age >= 0.2 * float(state.n_steps[0]))
    primal, dual = _distances(system, state, state.anchor)
    # At the full ratio of distances, a large step size breeds a larger one and the signal stalls.
    wanted = 0.5 * divide(dual, primal) ** 0.5
    factor = xp.clip((wanted / state.step_size) ** 0.5, 0.2, 5.0)
    step_size = xp.where(restart & (primal * dual > 0), state.step_size * factor, state.step_size)
    balance = _balance(system, settings, state.data, state.answer, step_size)

    def restarted(point: _Point) -> _Point:
        return _Point(*map(partial(xp.where, restart), state.answer, point))

    return state._replace(
        point=restarted(state.point),
        anchor=restarted(state.anchor),
        step_size=step_size,
        balance=xp.where(restart, balance, state.balance),
        age=xp.where(restart, 0 * state.age, state.age),
        first_change=first_change,
    )


def _distances(system: System, state: _State, other: _Point) -> tuple[Array, Array]:
    """Return the squared primal and dual distances from the answer to another point."""
    signals, residual, analysis_dual, data_dual = (
        a - b for a, b in zip(state.answer, other, strict=True)
    )
    coefficients = system.analysis.forward(signals)
    primal = inner(coefficients, coefficients) + state.balance * inner(residual, residual)
    return primal, inner(analysis_dual, analysis_dual) + inner(data_dual, data_dual) / state.balance


def _balance(
    system: System, settings: Settings, data: Data, point: _Point, step_size: Array
) -> Array:
    """Weigh the measurements by the misfit's curvature, as far as the system allows."""
    alpha = (
        settings.alpha
        + divide(allowance(data, settings), inner(point.data_dual, point.data_dual)) ** 0.5
    )
    if settings.max_error > 0:
        alpha = namespace(alpha).where(alpha > 0, alpha, system.natural_alpha / step_size)
    return 1 / (alpha * step_size + system.natural_alpha / system.stiffness)


def _certify(system: System, settings: Settings, state: _State) -> Certificate:
    answer, is_last = state.answer, bool(state.n_steps[0] >= settings.max_iter)
    multipliers = answer.analysis_dual, answer.data_dual
    signals = system.make_feasible(answer.signals, state.data, settings)
    return certify_l1(system, settings, state.data, signals, multipliers, state.balance, is_last)
