"""Coordinate descent on a bank: sixteen small lassos, one in each vector lane.

Each lane has its own signal, four unit atoms and alpha. With so few atoms a working set saves
little, and keeping it costs more than the updates. So every coefficient is swept, in all lanes at
once, by the damped updates with momentum of `descent`. Buffers are flat, with the lane last.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._runtime.jit import lean_helper
from ...._runtime.vectors import (
    add,
    larger,
    load,
    multiply,
    multiply_add,
    quotient,
    smaller,
    spread,
    store,
    subtract,
)

WIDTH, N_ATOMS = 16, 4
LANES = (False,) * WIDTH
GAP = 0.15
"""The relative duality gap that every lane must reach."""
MOST_SWEEPS = 2000
_DAMPING, _MOMENTUM, _LESS_MOMENTUM = 0.6, 0.8, 0.9
_CERTIFY_EVERY = 3
_TINY = 1e-30


class Bank(NamedTuple):
    """The dictionaries of all lanes."""

    atoms: np.ndarray
    """``(tap, atom, lane)``."""
    gram: np.ndarray
    """``(atom, atom, lane)``: the inner products of atoms at one position."""
    alphas: np.ndarray


class Iterate(NamedTuple):
    """Room for one solve."""

    signal: np.ndarray
    residual: np.ndarray
    last_residual: np.ndarray
    code: np.ndarray
    """``(position, atom, lane)``."""
    last_code: np.ndarray
    figures: np.ndarray
    """``(3, lane)``: the objective, its lower bound, and its rise since the last check."""


@lean_helper
def solve(bank: Bank, corners: np.ndarray, taps: Any, state: Iterate) -> float:
    """Code ``state.signal`` into ``state.code``, and return the worst lane's relative gap."""
    zero = spread(0, bank.alphas, LANES)
    for i in range(0, len(state.signal), WIDTH):
        store(state.residual, i, load(state.signal, i, LANES))
        store(state.last_residual, i, load(state.signal, i, LANES))
    for i in range(0, len(state.code), WIDTH):
        store(state.code, i, zero)
        store(state.last_code, i, zero)
    store(state.figures, 0, spread(np.inf, bank.alphas, LANES))
    store(state.figures, WIDTH, zero)
    gap, momentum = 1.0, _MOMENTUM
    for sweep in range(MOST_SWEEPS):
        _sweep(bank, corners, taps, state, min(momentum, max(sweep - 1, 0) / (sweep + 2)))
        if (sweep + 1) % _CERTIFY_EVERY == 0 or sweep == MOST_SWEEPS - 1:
            gap, has_risen = _certify(bank, corners, taps, state)
            if gap <= GAP:
                break
            if has_risen:  # Momentum can ring, and without it the descent is monotone.
                momentum *= _LESS_MOMENTUM
    return gap


@lean_helper
def _sweep(bank: Bank, corners: np.ndarray, taps: Any, state: Iterate, momentum: float) -> None:
    """Push the iterate on along its last move, and update every coefficient once."""
    atoms, gram, residual = bank.atoms, bank.gram, state.residual
    push, damping = spread(momentum, atoms, LANES), spread(_DAMPING, atoms, LANES)
    cut = multiply(damping, load(bank.alphas, 0, LANES))
    rule = (push, damping, cut, subtract(spread(0, atoms, LANES), cut))
    for i in range(0, len(residual), WIDTH):
        store(residual, i, _pushed(residual, state.last_residual, i, push))
    for position in range(len(corners)):
        at, slot = corners[position], position * N_ATOMS * WIDTH
        a, b, c, d = _correlate(residual, at, atoms, taps)
        # Each update reaches the next atom through the Gram matrix, and the residual only once.
        a = _update(state, slot, a, rule)
        b = _update(state, slot + WIDTH, _plus(b, a, gram, 1, 0), rule)
        c = _plus(_plus(c, a, gram, 2, 0), b, gram, 2, 1)
        c = _update(state, slot + 2 * WIDTH, c, rule)
        d = _plus(_plus(_plus(d, a, gram, 3, 0), b, gram, 3, 1), c, gram, 3, 2)
        d = _update(state, slot + 3 * WIDTH, d, rule)
        for tap in range(len(taps)):
            here = (at + taps[tap]) * WIDTH
            value = _plus(_plus(load(residual, here, LANES), a, atoms, tap, 0), b, atoms, tap, 1)
            store(residual, here, _plus(_plus(value, c, atoms, tap, 2), d, atoms, tap, 3))


@lean_helper
def _certify(bank: Bank, corners: np.ndarray, taps: Any, state: Iterate) -> tuple[float, bool]:
    """Return the worst relative gap, and whether the objective of an unfinished lane has risen.

    The dual point is the residual, shrunk until no correlation exceeds alpha.
    """
    alphas, figures = load(bank.alphas, 0, LANES), state.figures
    zero, half = spread(0, figures, LANES), spread(0.5, figures, LANES)
    worst, norm, energy, alignment = alphas, zero, zero, zero
    for position in range(len(corners)):
        a, b, c, d = _correlate(state.residual, corners[position], bank.atoms, taps)
        highest, lowest = larger(larger(a, b), larger(c, d)), smaller(smaller(a, b), smaller(c, d))
        worst = larger(worst, larger(highest, subtract(zero, lowest)))
        here = zero
        for atom in range(N_ATOMS):
            value = load(state.code, (position * N_ATOMS + atom) * WIDTH, LANES)
            here = add(here, larger(value, subtract(zero, value)))
        norm = add(norm, here)
    for i in range(0, len(state.residual), WIDTH):
        value = load(state.residual, i, LANES)
        energy = multiply_add(value, value, energy)
        alignment = multiply_add(value, load(state.signal, i, LANES), alignment)
    loss, shrink = multiply(half, energy), quotient(alphas, worst)
    objective = multiply_add(alphas, norm, loss)
    bound = multiply(shrink, subtract(alignment, multiply(shrink, loss)))
    store(figures, 2 * WIDTH, subtract(objective, load(figures, 0, LANES)))
    store(figures, 0, objective)
    store(figures, WIDTH, larger(bound, load(figures, WIDTH, LANES)))
    worst_gap, has_risen = 0.0, False
    for lane in range(WIDTH):
        gap = (figures[lane] - figures[WIDTH + lane]) / (figures[lane] + _TINY)
        worst_gap = max(worst_gap, gap)
        has_risen |= gap > GAP and figures[2 * WIDTH + lane] > 0
    return worst_gap, has_risen


@lean_helper
def _correlate(residual: np.ndarray, at: int, atoms: np.ndarray, taps: Any) -> Any:
    a = b = c = d = spread(0, residual, LANES)
    for tap in range(len(taps)):
        value = load(residual, (at + taps[tap]) * WIDTH, LANES)
        a, b = _plus(a, value, atoms, tap, 0), _plus(b, value, atoms, tap, 1)
        c, d = _plus(c, value, atoms, tap, 2), _plus(d, value, atoms, tap, 3)
    return a, b, c, d


@lean_helper
def _update(state: Iterate, slot: int, correlation: Any, rule: Any) -> Any:
    """Soft-threshold one coefficient, and return its fall."""
    push, damping, high, low = rule
    old = _pushed(state.code, state.last_code, slot, push)
    free = multiply_add(damping, correlation, old)
    new = subtract(free, smaller(larger(free, low), high))
    store(state.code, slot, new)
    return subtract(old, new)


@lean_helper
def _pushed(values: np.ndarray, last: np.ndarray, index: int, push: Any) -> Any:
    now = load(values, index, LANES)
    move = subtract(now, load(last, index, LANES))
    store(last, index, now)
    return multiply_add(push, move, now)


@lean_helper
def _plus(total: Any, factor: Any, table: np.ndarray, row: int, atom: int) -> Any:
    """Return ``total + factor * table[row, atom]``."""
    return multiply_add(factor, load(table, (row * N_ATOMS + atom) * WIDTH, LANES), total)
