"""Greedy Analysis Pursuit (Nam, Davies, Elad and Gribonval, 2013, Figure 5).

The cosupport starts as all rows. Each step drops the rows with the largest coefficients and
minimises the energy of the others. The largest is sought among the rows that remain, where the
figure has it over all rows.
"""

from functools import partial

from ..._optim.conjugate_gradients import inner
from ..._optim.solution import Solution
from ..._runtime.arrays import Array, device_of, divide, namespace, sample_max
from ..dense_system import DenseSystem
from ..problem import Data, Settings, System
from .pursuit import Pursuit, begin, is_settled, move, negligible, pursue, refit, steer_alpha

_ACCURACY = 0.03
_TIE = 1 - 1e-9


def greedy_analysis_pursuit(system: System, data: Data, settings: Settings) -> Solution:
    """Carve the cosupport until a stopping rule holds.

    With ``alpha``, each step minimises ``||y - M x||^2 + alpha * ||A_cosupport x||^2``. With
    ``max_error``, each sample's ``alpha`` follows the value at which the bound is met.
    """
    alpha = None
    if not settings.is_exact:
        alpha = 0 * data.floor + (settings.alpha or 1e-2 * system.natural_alpha)
    state = begin(system, data, alpha)
    one_at_a_time = settings.selection_factor == 1 or settings.rows_per_step == 1
    keeps_alpha = settings.max_error == 0
    if (
        isinstance(system, DenseSystem)
        and one_at_a_time
        and keeps_alpha
        and not system.analysis.is_grouped
    ):
        state = state._replace(memory=_first_inverses(system, settings, state))
        return pursue(partial(_updating_step, system, settings), system, settings, state)
    return pursue(partial(_refitting_step, system, settings), system, settings, state)


def _spare_rows(system: System, settings: Settings, state: Pursuit) -> Array:
    """Count the rows that may still go: ``cosparsity`` must stay, or as many as fix the signal."""
    least = settings.cosparsity
    if least is None:
        least = system.analysis.shape[1] - system.n_measurements
    return namespace(state.weights).sum(state.weights, axis=1, keepdims=True) - least


def _may_drop(system: System, settings: Settings, state: Pursuit) -> Array:
    largest = sample_max(state.weights * state.sizes)[:, None]
    worthwhile = largest > negligible(system, settings, state)
    return ~state.done & worthwhile & (_spare_rows(system, settings, state) > 0)


def _stop(system: System, settings: Settings, before: Pursuit, state: Pursuit) -> Pursuit:
    exhausted = _spare_rows(system, settings, state) <= 0
    return state._replace(done=state.done | exhausted | is_settled(system, settings, before, state))


def _refitting_step(system: System, settings: Settings, before: Pursuit) -> Pursuit:
    xp, state = namespace(before.sizes), before
    dropping = _may_drop(system, settings, state)
    if settings.max_error > 0:
        alpha, misses_data = steer_alpha(system, settings, state)
        state, dropping = state._replace(alpha=alpha), dropping & misses_data
    dropped = _select(state.weights * state.sizes, _spare_rows(system, settings, state), settings)
    weights = state.weights * xp.astype(~(dropped & dropping), state.weights.dtype)
    state = refit(system, state._replace(weights=weights), _ACCURACY)
    return _stop(system, settings, before, state)


def _select(sizes: Array, spare_rows: Array, settings: Settings) -> Array:
    """Mark the largest coefficients: no more than ``spare_rows`` of them, but for ties."""
    xp, n_rows = namespace(sizes), sizes.shape[1]
    ranked = xp.sort(sizes, axis=1, stable=False)
    count = xp.clip(spare_rows, 1.0, float(min(settings.rows_per_step or n_rows, n_rows)))
    cut = xp.take_along_axis(ranked, n_rows - xp.astype(count, xp.int64), axis=1)
    cut = xp.maximum(cut, (settings.selection_factor or 0.0) * ranked[:, -1:])
    return (sizes >= _TIE * cut) & (sizes > 0)


def _first_inverses(system: DenseSystem, settings: Settings, state: Pursuit) -> Array:
    """With all rows present, every sample has the same diagonal Hessian."""
    xp = namespace(state.signals)
    diagonal = xp.sum(system.unknowns(settings.is_exact)[1] ** 2, axis=1)
    if not settings.is_exact:
        diagonal = diagonal + system.measurement_bound / settings.alpha
    identity = xp.eye(diagonal.shape[0], dtype=diagonal.dtype, device=device_of(diagonal))
    return xp.ones_like(state.data.floor)[:, :, None] * (identity / diagonal)


def _updating_step(system: DenseSystem, settings: Settings, before: Pursuit) -> Pursuit:
    """Drop one row, and update the inverse Hessian and the signal by Sherman and Morrison."""
    xp, inverses = namespace(before.sizes), before.memory
    basis, patterns = system.unknowns(settings.is_exact)
    sizes = before.weights * before.sizes
    tied = xp.astype(sizes >= _TIE * sample_max(sizes)[:, None], xp.int8)
    largest = xp.argmax(tied, axis=1, keepdims=True)
    rows = xp.arange(sizes.shape[1], device=device_of(largest))
    dropped = xp.astype((rows == largest) & _may_drop(system, settings, before), basis.dtype)
    row = dropped @ patterns.T
    direction = (inverses @ row[:, :, None])[:, :, 0]
    pivot = 1 - inner(row, direction)  # Zero if the row alone holds a direction in place.
    scaled = divide(direction, pivot * xp.astype(pivot > 1e-10, pivot.dtype))
    inverses += direction[:, :, None] * scaled[:, None, :]
    coefficient = inner(dropped, system.analysis.forward(before.signals))
    state = before._replace(weights=before.weights - dropped, memory=inverses)
    state = move(system, state, state.signals + (coefficient * scaled) @ basis)
    return _stop(system, settings, before, state)
