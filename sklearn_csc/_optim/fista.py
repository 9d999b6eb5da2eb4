"""Accelerated proximal gradient descent (FISTA) with a gradient restart for each sample."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._runtime.arrays import (
    Array,
    namespace,
    per_sample,
    real_dtype,
    real_product,
    sample_sum,
    zeros,
)
from .solution import Solution
from .stopping import Certificate, iterate


class _State(NamedTuple):
    data: Any
    estimate: Array
    lookahead: Array
    inertia: Array


def fista(
    descend: Callable[[Array, Any], Array],
    certify: Callable[[Array, Any], Certificate],
    start: Array,
    data: Any,
    *,
    tol: float,
    max_iter: int,
    accelerated: bool = True,
    check_every: int = 10,
) -> Solution:
    """Minimise a smooth term plus a penalty; plain ISTA unless ``accelerated``.

    ``descend(point, data)`` takes one proximal gradient step, and ``certify(point, data)`` gives
    the duality gap. ``data`` is an array or a named tuple of arrays, samples first.
    """
    xp = namespace(start)

    def step(state: _State) -> _State:
        estimate = descend(state.lookahead, state.data)
        if not accelerated:
            return state._replace(estimate=estimate, lookahead=estimate)
        move = estimate - state.estimate
        uphill = sample_sum(real_product(state.lookahead - estimate, move)) > 0
        inertia = xp.where(uphill, xp.ones_like(state.inertia), state.inertia)
        next_inertia = (1 + xp.sqrt(1 + 4 * inertia**2)) / 2
        lookahead = estimate + per_sample((inertia - 1) / next_inertia, move) * move
        return _State(state.data, estimate, lookahead, next_inertia)

    return iterate(
        step,
        lambda state: certify(state.estimate, state.data),
        _State(data, start, start, zeros((start.shape[0],), start, real_dtype(start)) + 1),
        tol=tol,
        max_iter=max_iter,
        check_every=check_every,
    )
