"""Analysis l1 for small or banded problems, by Mehrotra's interior-point method.

The coefficients are split into a positive and a negative part, each complementary to one side of
the box that holds the multipliers. A Newton step is one weighted least-squares problem.
"""

from functools import partial
from typing import NamedTuple, TypeAlias

from ..._optim.conjugate_gradients import inner
from ..._optim.solution import Solution
from ..._optim.stopping import Certificate, iterate
from ..._runtime.arrays import Array, namespace, sample_max, zeros
from ..analysis import at_least
from ..banded_system import BandedSystem
from ..dense_system import DenseSystem
from ..duality_gap import certify_l1
from ..problem import Data, Settings

_Factored: TypeAlias = DenseSystem | BandedSystem

_MAX_STEPS = 60
_LEAST_SLACK = 1e-15
"""Nearer to the boundary than this, a multiplier would round onto it; the sample then rests."""


class _Point(NamedTuple):
    """An iterate, or a direction."""

    signals: Array
    positive: Array
    negative: Array
    analysis_dual: Array


class _State(NamedTuple):
    data: Data
    point: _Point


def interior_point(system: _Factored, data: Data, settings: Settings) -> Solution:
    """Solve the anisotropic problem, with an exact or a penalised fit."""
    xp = namespace(data.values)
    alpha = None if settings.is_exact else xp.zeros_like(data.floor) + 1e-2 * system.natural_alpha
    signals = system.smoothest(data, alpha, 0.0)
    coefficients = system.analysis.forward(signals)
    margin = xp.mean(xp.abs(coefficients), axis=1, keepdims=True)
    margin = xp.where(margin > 0, margin, xp.ones_like(margin))
    positive, negative = (at_least(part, 0.0) + margin for part in (coefficients, -coefficients))
    return iterate(
        partial(_step, system, settings),
        partial(_certify, system, settings),
        _State(data, _Point(signals, positive, negative, xp.zeros_like(coefficients))),
        tol=settings.tol,
        max_iter=min(settings.max_iter, _MAX_STEPS),
        check_every=1,
    )


def _step(system: _Factored, settings: Settings, state: _State) -> _State:
    data, point = state
    xp = namespace(point.analysis_dual)
    above, below = 1 - point.analysis_dual, 1 + point.analysis_dual
    weights = 1 / (point.positive / above + point.negative / below)
    alpha = None if settings.is_exact else xp.zeros_like(data.floor) + settings.alpha
    residual = system.measure(point.signals) - data.values
    solve = system.newton_solver(weights, alpha, residual, point.analysis_dual)

    def newton(upper_target: Array, lower_target: Array) -> _Point:
        upper, lower = upper_target / above - point.positive, lower_target / below - point.negative
        move, turn = solve(upper - lower)
        positive = upper + point.positive * turn / above
        return _Point(move, positive, lower - point.negative * turn / below, turn)

    nothing = zeros((), weights)
    predictor = newton(nothing, nothing)
    now, predicted = _complementarity(point), _complementarity(_advance(point, predictor, 1.0))
    target = now * at_least((predicted / now) ** 3, 1e-4)
    corrector = newton(
        target + predictor.positive * predictor.analysis_dual,
        target - predictor.negative * predictor.analysis_dual,
    )
    moved = _advance(point, corrector, 0.99)
    has_room = sample_max(xp.abs(moved.analysis_dual))[:, None] < 1 - _LEAST_SLACK
    return _State(data, _Point(*map(partial(xp.where, has_room), moved, point)))


def _complementarity(point: _Point) -> Array:
    products = inner(point.positive, 1 - point.analysis_dual) + inner(
        point.negative, 1 + point.analysis_dual
    )
    return products / (2 * point.analysis_dual.shape[1])


def _advance(point: _Point, direction: _Point, fraction: float) -> _Point:
    """Take the whole step, or ``fraction`` of the way to the boundary."""
    xp = namespace(point.analysis_dual)
    rates = xp.maximum(
        xp.maximum(-direction.positive / point.positive, -direction.negative / point.negative),
        xp.maximum(
            direction.analysis_dual / (1 - point.analysis_dual),
            -direction.analysis_dual / (1 + point.analysis_dual),
        ),
    )
    length = 1 / at_least(sample_max(rates) / fraction, 1.0)[:, None]
    return _Point(*(old + length * change for old, change in zip(point, direction, strict=True)))


def _certify(system: _Factored, settings: Settings, state: _State) -> Certificate:
    data, point = state
    balance = 0 * data.floor + 1 / system.natural_alpha
    if settings.is_exact:
        assert isinstance(system, DenseSystem)
        data_dual = (
            -(point.analysis_dual @ system.patterns[: system.n_measurements, :].T) / system.gains
        )
    else:  # Under a small alpha these are inaccurate, and cheap to change.
        data_dual = (system.measure(point.signals) - data.values) / settings.alpha
        stiffness = system.coefficient_scale(data) * system.natural_alpha / settings.alpha
        balance = balance * namespace(data_dual).clip(stiffness, 1.0, system.stiffness)
    return certify_l1(
        system, settings, data, point.signals, (point.analysis_dual, data_dual), balance
    )
