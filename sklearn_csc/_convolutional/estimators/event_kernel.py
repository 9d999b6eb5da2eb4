"""Merging the coefficients of one sample into events.

The lasso spreads one occurrence of a pattern over neighbouring shifts and similar atoms. Each
coefficient is therefore judged by its whole neighbourhood: by how much of its atom is in the signal
that those coefficients make. The strongest takes its neighbours with it, then the strongest that is
left, and so on.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.jit import inline, kernel


class Neighbourhood(NamedTuple):
    """What makes coefficients neighbours, and how their atoms overlap."""

    min_distance: np.ndarray
    periods: np.ndarray
    """The sample's lengths if it wraps round, and otherwise lengths that no distance nears."""
    peaks: np.ndarray
    lengths: np.ndarray
    overlaps: np.ndarray
    """``[a, b, lag]``: ``a`` at unit norm times ``b`` moved; flat lags start at ``1 - lengths``."""


@inline
def _offset(position: np.ndarray, centre: int, other: int, axis: int, period: int) -> int:
    return (position[other, axis] - position[centre, axis] + period // 2) % period - period // 2


@kernel
def _gather(
    centre: int,
    atom: np.ndarray,
    position: np.ndarray,
    value: np.ndarray,
    near: Neighbourhood,
    takes: bool,
) -> float:
    """Return the strength of a coefficient with its neighbours; with ``takes``, zero them all."""
    n, own, strength, n_seen = len(value), atom[centre], 0.0, 0
    for step in (1, -1):
        other = centre if step == 1 else (centre - 1) % n
        while n_seen < n and (
            abs(_offset(position, centre, other, 0, near.periods[0])) < near.min_distance[0]
        ):
            is_near, overlaps, lag = True, True, 0
            for axis, length in enumerate(near.lengths):
                offset = _offset(position, centre, other, axis, near.periods[axis])
                is_near &= abs(offset) < near.min_distance[axis]
                offset += near.peaks[own, axis] - near.peaks[atom[other], axis]
                overlaps &= abs(offset) < length
                lag = lag * (2 * length - 1) + offset + length - 1
            if is_near and overlaps:
                strength += value[other] * near.overlaps[own, atom[other], lag]
            if is_near and takes:
                value[other] = 0
            other, n_seen = (other + step) % n, n_seen + 1
    return strength


@kernel
def strengths_of(
    atom: np.ndarray, position: np.ndarray, value: np.ndarray, near: Neighbourhood
) -> np.ndarray:
    """Return each coefficient's strength. They must be sorted along the first axis."""
    strengths = np.empty(len(value))
    for centre in range(len(value)):
        strengths[centre] = _gather(centre, atom, position, value, near, False)
    return strengths


@kernel
def merge(
    order: np.ndarray,
    atom: np.ndarray,
    position: np.ndarray,
    value: np.ndarray,
    near: Neighbourhood,
) -> np.ndarray:
    """Let coefficients take their neighbours in turn. Return their strengths, zero if taken."""
    left, strengths = value.copy(), np.zeros(len(value))
    for centre in order:
        if left[centre] != 0:
            strengths[centre] = _gather(centre, atom, position, left, near, True)
    return strengths
