"""Iteratively reweighted least squares for the penalty ``log(1 + (coefficient / level)^2)``.

A soft relative of Greedy Analysis Pursuit. Rows fade out as their coefficients pass ``level``,
which shrinks from step to step, and a row that faded by mistake can come back.
"""

from functools import partial

from ..._optim.conjugate_gradients import inner
from ..._optim.solution import Solution
from ..._runtime.arrays import Array, divide, namespace, sample_max
from ..analysis import at_least
from ..problem import Data, Settings, System
from .pursuit import Pursuit, begin, is_settled, negligible, pursue, refit, steer_alpha

_ACCURACY = 0.3
"""The weights change little from step to step, so a rough solve keeps up with them."""


def reweighted(system: System, data: Data, settings: Settings) -> Solution:
    """Shrink the level until the weighted coefficients are negligible.

    With ``alpha``, the penalty counts ``alpha**2 / 2`` times against half the squared error.
    """
    alpha = None if settings.is_exact else 0 * data.floor + 1e-2 * system.natural_alpha
    state = begin(system, data, alpha)
    state = state._replace(memory=0.5 * sample_max(state.sizes)[:, None])
    return pursue(partial(_step, system, settings), system, settings, state)


def _step(system: System, settings: Settings, before: Pursuit) -> Pursuit:
    xp = namespace(before.sizes)
    level = before.memory * _shrinkage(before.weights, settings)
    level = xp.maximum(level, negligible(system, settings, before))
    level = xp.where(level > 0, level, xp.ones_like(level))
    weights = xp.where(before.done, before.weights, 1 / (1 + (before.sizes / level) ** 2))
    alpha = before.alpha
    if settings.alpha > 0:
        alpha = (settings.alpha / level) ** 2
    elif settings.max_error > 0:
        alpha = steer_alpha(system, settings, before)[0]
    state = refit(system, before._replace(weights=weights, alpha=alpha, memory=level), _ACCURACY)
    return state._replace(done=state.done | is_settled(system, settings, before, state))


def _shrinkage(weights: Array, settings: Settings) -> Array:
    """Shrink faster once few of the fading rows are still in doubt."""
    xp, faded = namespace(weights), 1 - weights
    total = xp.sum(faded, axis=1, keepdims=True)
    doubt = xp.where(total > 0, divide(inner(weights, faded), total), xp.ones_like(total))
    return xp.minimum(at_least(16 * doubt, 0.3), 0 * doubt + settings.shrink_factor)
