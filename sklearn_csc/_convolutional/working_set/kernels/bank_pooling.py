"""Feeding a bank piece by piece, and pooling each code while it is still in the cache."""

from typing import NamedTuple

import numpy as np

from ...._runtime.jit import lean_helper, lean_kernel
from ...._runtime.vectors import (
    add,
    larger,
    load,
    multiply,
    multiply_add,
    quotient,
    smaller,
    spread,
    square_root,
    store,
    subtract,
    where_greater,
)
from ...model.polyphase import Pieces
from .bank_descent import LANES, N_ATOMS, WIDTH, Bank, Iterate, solve

KNEE, CEILING = 4.0, 1e6
"""Signals are clipped to the ceiling and compressed to ``x / (1 + (x / KNEE)^2)^(3/8)``. That keeps
the order of amplitudes, while a spike can neither swamp the statistics nor stall the solver."""
FULLY_ACTIVE = 0.1
"""Below this fraction of alpha a coefficient counts in proportion, so counts are continuous."""
N_TOTALS = 8
"""For each atom: both signs' maximum, count and windowed sum, then the positions that were
counted and those that were in the window."""


class Feed(NamedTuple):
    """Each lane's signal: the sum over terms of ``weights * views[rows]``."""

    rows: np.ndarray
    """``(term, lane)``."""
    weights: np.ndarray
    windows: np.ndarray
    """``(atom, axis, start or stop, lane)``, flat."""


@lean_kernel
def code_and_pool(
    views: np.ndarray,
    counted: np.ndarray,
    pieces: Pieces,
    feed: Feed,
    bank: Bank,
    state: Iterate,
    totals: np.ndarray,
    gaps: np.ndarray,
) -> None:
    """Add to each sample's ``totals``, and raise its entry of ``gaps`` to the worst one reached.

    ``views`` is ``(sample, row, entry)``, and ``counted`` is ``(sample, piece, position)``. The
    last piece's signal and code stay in ``state``.
    """
    for sample in range(len(views)):
        for piece in range(len(pieces.sources)):
            _mix(views[sample], pieces.sources[piece], feed, state.signal)
            gaps[sample] = max(gaps[sample], solve(bank, pieces.corners, pieces.taps, state))
            places, chosen = pieces.places[piece], counted[sample, piece]
            _pool(state.code, places, chosen, feed.windows, bank.alphas, totals[sample])


@lean_helper
def _mix(views: np.ndarray, sources: np.ndarray, feed: Feed, signal: np.ndarray) -> None:
    zero, one = spread(0, signal, LANES), spread(1, signal, LANES)
    high, low = spread(CEILING, signal, LANES), spread(-CEILING, signal, LANES)
    for i in range(0, len(signal), WIDTH):
        store(signal, i, zero)
    for term in range(len(feed.rows)):
        for lane in range(WIDTH):
            row, weight = views[feed.rows[term, lane]], feed.weights[term, lane]
            for i in range(len(sources) if weight else 0):
                if sources[i] >= 0:
                    signal[np.uint64(i * WIDTH + lane)] += weight * row[np.uint64(sources[i])]
    for i in range(0, len(signal), WIDTH):
        value = smaller(larger(load(signal, i, LANES), low), high)
        growth = multiply_add(multiply(value, value), spread(KNEE**-2, signal, LANES), one)
        root = square_root(square_root(growth))
        store(signal, i, quotient(value, multiply(root, square_root(root))))


@lean_helper
def _pool(
    code: np.ndarray,
    places: np.ndarray,
    counted: np.ndarray,
    windows: np.ndarray,
    alphas: np.ndarray,
    totals: np.ndarray,
) -> None:
    zero, one, n_axes = spread(0, code, LANES), spread(1, code, LANES), places.shape[1]
    gain = quotient(spread(1 / FULLY_ACTIVE, code, LANES), load(alphas, 0, LANES))
    for atom in range(N_ATOMS):
        top = count = total = negative_top = negative_count = negative_total = size = window = zero
        for position in range(len(places)):
            if not counted[position]:
                continue
            inside = one
            for axis in range(n_axes):
                at = 2 * (atom * n_axes + axis) * WIDTH
                place = spread(places[position, axis], code, LANES)
                inside = where_greater(load(windows, at, LANES), place, zero, inside)
                inside = where_greater(place, load(windows, at + WIDTH, LANES), zero, inside)
            value = load(code, (position * N_ATOMS + atom) * WIDTH, LANES)
            up, down = larger(value, zero), larger(subtract(zero, value), zero)
            top, negative_top = larger(top, up), larger(negative_top, down)
            count = add(count, smaller(multiply(gain, up), one))
            negative_count = add(negative_count, smaller(multiply(gain, down), one))
            total = multiply_add(inside, up, total)
            negative_total = multiply_add(inside, down, negative_total)
            size, window = add(size, one), add(window, inside)
        found = (top, count, total, negative_top, negative_count, negative_total, size, window)
        for i in range(N_TOTALS):
            at = (atom * N_TOTALS + i) * WIDTH
            old = load(totals, at, LANES)
            store(totals, at, larger(old, found[i]) if i == 0 or i == 3 else add(old, found[i]))
