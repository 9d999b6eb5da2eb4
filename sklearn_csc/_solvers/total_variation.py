"""Total variation denoising, by accelerated projected gradients on the dual problem.

The dual holds one vector for each entry of the signal, within the unit ball. The signal that
belongs to a dual iterate converges slowly, so the answer is a running average of those signals.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array, is_host, like, namespace, per_sample, sample_sum, zeros
from .._kernels.total_variation import denoise_series, dual_ascent_step
from .iterate import Certificate, iterate
from .solution import Solution


class Denoised(NamedTuple):
    """A solution, and the dual point that certifies it and can start the next solve."""

    solution: Solution
    dual: Array
    """Shape ``(n_samples, n_axes, *spatial)``; zero at the far end of each axis."""


class _State(NamedTuple):
    data: Array
    dual: Array
    ahead: Array
    average: Array
    n_steps: np.ndarray


def denoise_total_variation(
    signals: Array,
    weight: float,
    *,
    isotropic: bool = True,
    tol: float = 1e-4,
    max_iter: int = 10_000,
    dual: Array | None = None,
) -> Denoised:
    """Minimise ``0.5 * ||signal - x||^2 + weight * TV(x)`` for each of ``(n_samples, *spatial)``.

    ``TV`` sums the forward differences inside the grid: their absolute values or, if
    ``isotropic``, their Euclidean norm at each entry. ``tol`` bounds the duality gap divided by
    the objective. ``dual`` is an earlier result's, for a warm start; it is left unchanged.
    """
    xp, n_samples, shape = namespace(signals), signals.shape[0], tuple(signals.shape[1:])
    if dual is None or weight == 0:
        dual = zeros((n_samples, len(shape), *shape), signals)
    if weight == 0:
        nothing = np.zeros(n_samples)
        copy = xp.asarray(signals, copy=True)
        return Denoised(Solution(copy, nothing, nothing, nothing.astype(int), nothing == 0), dual)
    weight = float(weight)
    mean = xp.mean(signals, axis=tuple(range(1, signals.ndim)), keepdims=True)
    data = _own((signals - mean) / weight)
    state = _State(data, _own(dual), _own(dual), _own(data), np.zeros(n_samples, dtype=int))
    if is_host(data) and len(shape) == 1:
        step, max_iter = _solve_series, 1
    else:
        step = partial(_compiled_step if is_host(data) else _step, isotropic=isotropic)
    certify = partial(_certify, isotropic=isotropic)
    found = iterate(step, certify, state, tol=tol, max_iter=max_iter, check_every=20)
    solution = found._replace(
        estimate=found.estimate[:, 0, ...] * weight + mean,
        objective=found.objective * weight**2,
        dual_gap=found.dual_gap * weight**2,
    )
    return Denoised(solution, found.estimate[:, 1:, ...])


def _own(array: Array) -> Array:
    return np.array(array, order="C") if is_host(array) else array


def _schedule(state: _State) -> tuple[float, float]:
    """Return the momentum, and the new signal's share of the average."""
    n_steps = int(state.n_steps[0])
    return n_steps / (n_steps + 4), 4 / (n_steps + 4)


def _step(state: _State, isotropic: bool) -> _State:
    xp, (momentum, share) = namespace(state.data), _schedule(state)
    signal = state.data + _divergence(state.ahead)
    moved = state.ahead + _gradient(signal) * (0.25 / state.dual.shape[1])
    dual = moved / xp.clip(_lengths(moved, isotropic), min=1.0)
    average = state.average + share * (signal - state.average)
    ahead = dual + momentum * (dual - state.dual)
    return _State(state.data, dual, ahead, average, state.n_steps + 1)


def _compiled_step(state: _State, isotropic: bool) -> _State:
    n_samples, *shape = state.data.shape
    data, average = (part.reshape(n_samples, -1, shape[-1]) for part in (state.data, state.average))
    dual, ahead = (
        part.reshape(n_samples, len(shape), -1, shape[-1]) for part in (state.dual, state.ahead)
    )
    dual_ascent_step(data, dual, ahead, average, *_schedule(state), np.array(shape), isotropic)
    return state._replace(n_steps=state.n_steps + 1)


def _solve_series(state: _State) -> _State:
    return _with_series(state, denoise_series(state.data))


def _with_series(state: _State, series: Array) -> _State:
    """In 1-D a signal, here in double precision, gives its own dual as a running sum."""
    xp, dtype = namespace(series), state.data.dtype
    sums = xp.clip(xp.cumulative_sum(series - state.data, axis=1), -1.0, 1.0)
    jumps = _gradient(series)[:, 0, :]
    dual = xp.where(jumps != 0, xp.sign(jumps), sums)
    dual[:, -1] = 0
    return state._replace(dual=xp.astype(dual[:, None, :], dtype), average=xp.astype(series, dtype))


def _certify(state: _State, isotropic: bool) -> Certificate:
    xp = namespace(state.data)
    if state.data.ndim == 2 and not is_host(state.data):
        state = _with_series(state, _flatten_runs(state.data, state.dual))
    from_dual, signal = state.data + _divergence(state.dual), state.average
    gradient = _gradient(signal)
    variation = sample_sum(_lengths(gradient, isotropic), precise=True)
    objective = 0.5 * sample_sum((signal - state.data) ** 2, precise=True) + variation
    gap = variation - sample_sum(gradient * state.dual, precise=True)
    gap = gap + 0.5 * sample_sum((signal - from_dual) ** 2, precise=True)
    # Under a large weight the answer is the mean, zero here, which iterates never quite reach.
    excess = xp.clip(objective - 0.5 * sample_sum(state.data**2, precise=True), min=0.0)
    signal = xp.where(per_sample(excess > 0, signal), xp.zeros_like(signal), signal)
    estimate = xp.concat([signal[:, None, ...], state.dual], axis=1)
    return Certificate(estimate, objective - excess, xp.clip(gap - excess, min=0.0))


def _flatten_runs(data: Array, dual: Array) -> Array:
    """Average each series between its jumps, which is exact once the dual has the right ones."""
    xp, (n_samples, length) = namespace(data), data.shape
    series, jumps = data + _divergence(dual), xp.abs(dual[:, 0, :]) >= 1
    first = like(np.ones((n_samples, 1), dtype=bool), series)
    starts = xp.reshape(xp.concat([first, jumps[:, :-1]], axis=1), (-1,))
    runs = xp.cumulative_sum(xp.astype(starts, xp.int64))
    begin, end = xp.searchsorted(runs, runs), xp.searchsorted(runs, runs, side="right")
    flat = xp.reshape(series, (-1,))
    sums = xp.cumulative_sum(flat, dtype=xp.float64, include_initial=True)
    means = (xp.take(sums, end) - xp.take(sums, begin)) / xp.astype(end - begin, xp.float64)
    return xp.reshape(means, (n_samples, length))


def _lengths(field: Array, isotropic: bool) -> Array:
    xp = namespace(field)
    return xp.sqrt(xp.sum(field * field, axis=1, keepdims=True)) if isotropic else xp.abs(field)


def _gradient(signals: Array) -> Array:
    xp, n_axes = namespace(signals), signals.ndim - 1
    field = zeros((signals.shape[0], n_axes, *signals.shape[1:]), signals)
    for axis in range(n_axes):
        inside = (slice(None), axis, *[slice(None)] * axis, slice(None, -1), ...)
        field[inside] = xp.diff(signals, axis=axis + 1)
    return field


def _divergence(field: Array) -> Array:
    xp, parts = namespace(field), [field[:, axis, ...] for axis in range(field.shape[1])]
    return sum(part - xp.roll(part, 1, axis=axis + 1) for axis, part in enumerate(parts))
