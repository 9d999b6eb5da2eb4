"""Total variation denoising, by accelerated projected gradients on the dual problem.

The dual holds one vector for each entry of the signal, within the unit ball. The signal that
belongs to a dual iterate converges slowly, so the answer is a running average of those signals.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._runtime.arrays import (
    Array,
    contiguous,
    is_host,
    like,
    namespace,
    per_sample,
    sample_sum,
    to_host,
    zeros,
)
from .._runtime.threads import ThreadPool
from .solution import Solution
from .stopping import Certificate, iterate_in_runs
from .total_variation_bands import MOST_STEPS, Bands
from .total_variation_kernels import denoise_series


class _State(NamedTuple):
    data: Array
    answer: Array
    """The average signal, followed along axis 1 by the dual."""
    ahead: Array
    flat_objective: Array
    """The objective at the mean. Under a large weight it wins, yet iterates never reach it."""
    n_steps: np.ndarray


def denoise_total_variation(
    signals: Array,
    weight: float,
    *,
    isotropic: bool = True,
    tol: float = 1e-4,
    max_iter: int = 10_000,
    dual: Array | None = None,
    n_threads: int = 1,
) -> Solution:
    """Minimise ``0.5 * ||signal - x||^2 + weight * TV(x)`` for each of ``(n_samples, *spatial)``.

    ``TV`` sums the forward differences inside the grid: their absolute values or, if
    ``isotropic``, their Euclidean norm at each entry. ``tol`` bounds the duality gap divided by
    the objective. ``dual`` is an earlier result's, for a warm start; it is left unchanged. Its
    shape is ``(n_samples, n_axes, *spatial)``, with zeros at the far end of each axis.
    """
    xp, n_samples, shape = namespace(signals), signals.shape[0], tuple(signals.shape[1:])
    if dual is None or weight == 0:
        dual = zeros((n_samples, len(shape), *shape), signals)
    if weight == 0:
        return Solution.exact(xp.asarray(signals, copy=True), np.zeros(n_samples))._replace(
            dual=dual
        )
    weight = float(weight)
    mean = xp.mean(signals, axis=tuple(range(1, signals.ndim)), keepdims=True)
    data = contiguous(signals - mean)
    data /= weight
    flat = 0.5 * sample_sum(data * data, precise=True)
    answer = contiguous(xp.concat([data[:, None, ...], dual], axis=1))
    ahead = contiguous(xp.asarray(dual, copy=True))
    state = _State(data, answer, ahead, flat, np.zeros(n_samples, dtype=int))
    with ThreadPool(n_threads) as pool:
        bands = Bands(shape, isotropic, pool)
        advance: Callable[[_State, int], _State]
        if not is_host(data):
            advance = partial(_advance, isotropic=isotropic)
        elif len(shape) > 1:
            advance = partial(_advance_in_bands, bands=bands)
        else:
            advance, max_iter = _solve_series, 1
        certify = partial(_certify, isotropic=isotropic, bands=bands)
        found = iterate_in_runs(advance, certify, state, tol, max_iter, MOST_STEPS)
    scales = like(weight * (found.objective < to_host(flat)), data)
    return found._replace(
        estimate=found.estimate[:, 0, ...] * per_sample(scales, data) + mean,
        objective=found.objective * weight**2,
        dual_gap=found.dual_gap * weight**2,
        dual=found.estimate[:, 1:, ...],
    )


def _schedule(state: _State, n_steps: int) -> np.ndarray:
    """Return, for each next step, the momentum and the new signal's share of the average."""
    counts = state.n_steps[0] + np.arange(n_steps)
    return np.column_stack([counts / (counts + 4), 4 / (counts + 4)])


def _advance(state: _State, n_steps: int, isotropic: bool) -> _State:
    xp, ahead = namespace(state.data), state.ahead
    average, dual = state.answer[:, :1, ...], state.answer[:, 1:, ...]
    for momentum, share in _schedule(state, n_steps).tolist():
        signal = state.data + _divergence(ahead)
        moved = ahead + _gradient(signal) * (0.25 / dual.shape[1])
        previous, dual = dual, moved / xp.clip(_lengths(moved, isotropic), min=1.0)
        average = average + share * (signal[:, None, ...] - average)
        ahead = dual + momentum * (dual - previous)
    answer = xp.concat([average, dual], axis=1)
    return state._replace(answer=answer, ahead=ahead, n_steps=state.n_steps + n_steps)


def _advance_in_bands(state: _State, n_steps: int, bands: Bands) -> _State:
    schedule = _schedule(state, n_steps).astype(state.data.dtype)
    bands.advance(state.data, state.answer, state.ahead, schedule)
    return state._replace(n_steps=state.n_steps + n_steps)


def _solve_series(state: _State, n_steps: int) -> _State:
    return _with_series(state, denoise_series(state.data))


def _with_series(state: _State, series: Array) -> _State:
    """In 1-D a signal, here in double precision, gives its own dual as a running sum."""
    xp, dtype = namespace(series), state.data.dtype
    sums = xp.clip(xp.cumulative_sum(series - state.data, axis=1), -1.0, 1.0)
    jumps = _gradient(series)[:, 0, :]
    dual = xp.where(jumps != 0, xp.sign(jumps), sums)
    dual[:, -1] = 0
    return state._replace(answer=xp.astype(xp.stack([series, dual], axis=1), dtype))


def _certify(state: _State, isotropic: bool, bands: Bands) -> Certificate:
    xp, data = namespace(state.data), state.data
    if is_host(data):
        objective, gap = bands.certificate(data, state.answer)
    else:
        if data.ndim == 2:
            state = _with_series(state, _flatten_runs(data, state.answer[:, 1:, :]))
        objective, gap = _certificate_sums(data, state.answer, isotropic)
    best = xp.minimum(objective, state.flat_objective)
    return Certificate(state.answer, best, xp.clip(gap - (objective - best), min=0.0))


def _certificate_sums(data: Array, answer: Array, isotropic: bool) -> tuple[Array, Array]:
    signal, dual = answer[:, 0, ...], answer[:, 1:, ...]
    gradient, total = _gradient(signal), partial(sample_sum, precise=True)
    variation = total(_lengths(gradient, isotropic))
    mismatch = total((signal - data - _divergence(dual)) ** 2)
    return total((signal - data) ** 2) / 2 + variation, mismatch / 2 + variation - total(
        gradient * dual
    )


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
