"""Accelerated proximal gradient descent (FISTA) with a gradient restart for each sample."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._runtime.arrays import (
    Array,
    is_host,
    namespace,
    per_sample,
    real_dtype,
    real_product,
    real_view,
    sample_sum,
    zeros,
)
from .._runtime.jit import lean_kernel
from .solution import Solution
from .stopping import Certificate, iterate


class FistaState(NamedTuple):
    """The iterates, with the samples on the first axis of every field."""

    data: Any
    estimate: Array
    lookahead: Array
    inertia: Array

    @classmethod
    def at(cls, start: Array, data: Any) -> "FistaState":
        """Return a state of no momentum, whose arrays are its own."""
        estimate, lookahead = (namespace(start).asarray(start, copy=True) for _ in range(2))
        inertia = zeros((start.shape[0],), start, real_dtype(start)) + 1
        return cls(data, estimate, lookahead, inertia)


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
    extrapolate = _extrapolate_on_host if is_host(start) else _extrapolate

    def step(state: FistaState) -> FistaState:
        estimate = descend(state.lookahead, state.data)
        if not accelerated:
            return state._replace(estimate=estimate, lookahead=estimate)
        return FistaState(state.data, estimate, *extrapolate(estimate, state))

    return iterate(
        step,
        lambda state: certify(state.estimate, state.data),
        FistaState.at(start, data),
        tol=tol,
        max_iter=max_iter,
        check_every=check_every,
    )


def _extrapolate(estimate: Array, last: FistaState) -> tuple[Array, Array]:
    """Return the next lookahead and inertia. A step against the momentum restarts it."""
    xp, move = namespace(estimate), estimate - last.estimate
    uphill = sample_sum(real_product(last.lookahead - estimate, move)) > 0
    inertia = xp.where(uphill, xp.ones_like(last.inertia), last.inertia)
    next_inertia = (1 + xp.sqrt(1 + 4 * inertia**2)) / 2
    return estimate + per_sample((inertia - 1) / next_inertia, move) * move, next_inertia


def _extrapolate_on_host(estimate: np.ndarray, last: FistaState) -> tuple[np.ndarray, np.ndarray]:
    lookahead, inertia = np.ascontiguousarray(last.lookahead), last.inertia
    batches = (estimate, last.estimate, lookahead)
    extrapolate_rows(*(real_view(each).reshape(len(each), -1) for each in batches), inertia)
    return lookahead, inertia


@lean_kernel
def extrapolate_rows(
    estimates: np.ndarray, last_estimates: np.ndarray, lookaheads: np.ndarray, inertias: np.ndarray
) -> None:
    """Move the lookahead and the inertia of each real row on, in place."""
    for sample in range(len(estimates)):
        new, old, ahead = estimates[sample], last_estimates[sample], lookaheads[sample]
        slope = np.float32(0)
        for i in range(len(new)):
            slope += (ahead[i] - new[i]) * (new[i] - old[i])
        inertia = 1 if slope > 0 else inertias[sample]
        inertias[sample] = (1 + np.sqrt(1 + 4 * inertia**2)) / 2
        momentum = new.dtype.type((inertia - 1) / inertias[sample])
        for i in range(len(new)):
            ahead[i] = new[i] + momentum * (new[i] - old[i])
