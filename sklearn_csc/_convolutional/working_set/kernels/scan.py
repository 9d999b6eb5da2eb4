"""The correlation pass: find the atom that most violates optimality at each position.

Correlations are never stored. Four atoms meet one wide vector of positions in registers, and only
the running maximum leaves them.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._runtime.jit import lean_helper, lean_kernel
from ...._runtime.vectors import (
    greatest,
    larger,
    load,
    multiply,
    multiply_add,
    spread,
    store,
    where_greater,
)
from .patches import NOT_A_POSITION, Entries, n_used, nth_used

_EIGHT = (False,) * 8
GROUP = 4
STRETCH = 1024
"""Positions between visits to the scalar code; a multiple of every vector width."""


class Thresholds(NamedTuple):
    """A coefficient's threshold: ``per_atom[atom] / inverse_weights[sample, atom, position]``."""

    per_atom: np.ndarray
    inverse_weights: np.ndarray
    """Broadcast along its first two axes. Its last is empty if all weights are one."""
    positive: bool
    ridge: float
    """The factor on half the squared norm."""


class Ridge(NamedTuple):
    """What the squared term takes off the correlations of the non-zeros."""

    entries: Entries
    slopes: np.ndarray
    """For each entry, over its atom's threshold."""
    room: np.ndarray
    """Zeros for one stretch of every atom."""


class Taps(NamedTuple):
    """Atoms over their penalties as ``(group, tap, atom in the group)``, with each tap's offset."""

    values: np.ndarray
    offsets: np.ndarray
    lanes: tuple[bool, ...]
    atoms: np.ndarray
    """The atoms of each group."""
    used: np.ndarray | None
    """For atoms of several sizes, the taps that each group reaches."""


class Sieve(NamedTuple):
    """Of every ``spacing`` positions, the strongest is proposed if above its sample's level."""

    kinds: np.ndarray
    spacing: int
    levels: np.ndarray
    share: float
    """A proposal must also exceed this share of its cell's worst ratio so far."""


class Findings(NamedTuple):
    """What the scan leaves behind."""

    atom: np.ndarray
    """For each sample and position the atom that should enter, or -1."""
    n_proposed: np.ndarray
    """The number of those in each cell."""
    worst: np.ndarray
    """Each cell's largest correlation over threshold, which is at most one at the optimum."""


@lean_helper
def keep_best(
    ratio: Any, atom: int, best: Any, which: Any, mirror: Any, buffer: np.ndarray, lanes: Any
) -> Any:
    """Update the top ratios and their atoms. ``mirror`` is minus one if either sign counts."""
    ratio = larger(ratio, multiply(ratio, mirror))
    return larger(ratio, best), where_greater(ratio, best, spread(atom, buffer, lanes), which)


@lean_helper
def _keep_weighed(
    ratio: Any,
    atom: int,
    best: Any,
    which: Any,
    inverse_weights: np.ndarray,
    position: int,
    mirror: Any,
    lanes: Any,
) -> Any:
    if inverse_weights.shape[1]:
        ratio = multiply(
            ratio, load(inverse_weights[min(atom, len(inverse_weights) - 1)], position, lanes)
        )
    return keep_best(ratio, atom, best, which, mirror, inverse_weights, lanes)


@lean_helper
def _first_sum(ridge: Any, atom: int, index: int, buffer: np.ndarray, lanes: Any) -> Any:
    if ridge is None:
        return spread(0, buffer, lanes)
    return load(ridge.room[atom], index, lanes)


@lean_helper
def _mark_ridge(ridge: Any, cell: int, entry: int, start: int, length: int, sign: float) -> int:
    """Write a stretch's slopes, times ``sign``, from the cell's ``entry`` on. Return the next."""
    if ridge is None:
        return entry
    entries, first = ridge.entries, ridge.entries.start[cell]
    while first + entry < entries.stop[cell] and entries.position[first + entry] < start + length:
        at = first + entry
        ridge.room[entries.atom[at], entries.position[at] - start] = sign * ridge.slopes[at]
        entry += 1
    return entry


@lean_helper
def _strongest(
    buffer: np.ndarray,
    base: int,
    start: int,
    index: int,
    taps: Taps,
    scales: np.ndarray,
    positive: bool,
    ridge: Any,
) -> Any:
    values, offsets, lanes, members, used = taps
    position, mirror = start + index, spread(1 if positive else -1, buffer, lanes)
    best = which = spread(0, buffer, lanes)
    for group in range(len(values)):
        atoms = members[group]
        a = _first_sum(ridge, atoms[0], index, buffer, lanes)
        b = _first_sum(ridge, atoms[1], index, buffer, lanes)
        c = _first_sum(ridge, atoms[2], index, buffer, lanes)
        d = _first_sum(ridge, atoms[3], index, buffer, lanes)
        for n in range(n_used(used, group, len(offsets))):
            tap = nth_used(used, group, n)
            signal = load(buffer, base + position + offsets[tap], lanes)
            a = multiply_add(signal, spread(values[group, tap, 0], buffer, lanes), a)
            b = multiply_add(signal, spread(values[group, tap, 1], buffer, lanes), b)
            c = multiply_add(signal, spread(values[group, tap, 2], buffer, lanes), c)
            d = multiply_add(signal, spread(values[group, tap, 3], buffer, lanes), d)
        best, which = _keep_weighed(a, atoms[0], best, which, scales, position, mirror, lanes)
        best, which = _keep_weighed(b, atoms[1], best, which, scales, position, mirror, lanes)
        best, which = _keep_weighed(c, atoms[2], best, which, scales, position, mirror, lanes)
        best, which = _keep_weighed(d, atoms[3], best, which, scales, position, mirror, lanes)
    return best, which


@lean_helper
def _largest(values: np.ndarray, length: int) -> float:
    tops, whole = spread(0, values, _EIGHT), length - length % len(_EIGHT)
    for i in range(0, whole, len(_EIGHT)):
        tops = larger(load(values, i, _EIGHT), tops)
    top = np.float64(greatest(tops))
    for i in range(whole, length):
        top = max(top, values[i])
    return top


@lean_helper
def _thin(ratios: np.ndarray, proposals: np.ndarray, spacing: int, count: int) -> int:
    """Keep the strongest of ``count`` proposals in runs of ``spacing``. Return how many stay."""
    i = kept = 0
    while count:
        while proposals[np.uint64(i)] < 0:
            i += 1
        leader, atom, end = np.uint64(i), proposals[i], min(i + spacing, len(proposals))
        for other in range(np.uint64(i), np.uint64(end)):
            if ratios[other] > ratios[leader]:
                leader, atom = np.uint64(other), proposals[other]
            count -= proposals[other] >= 0
            proposals[other] = -1
        proposals[leader], i, kept = atom, end, kept + 1
    return kept


@lean_helper
def propose(
    cell: int,
    sample: int,
    start: int,
    length: int,
    scratch: np.ndarray,
    sieve: Sieve,
    findings: Findings,
) -> None:
    """Turn a stretch's top ratios and their atoms, the rows of ``scratch``, into findings."""
    ratios, winners = scratch[0], scratch[1]
    proposals, kinds = findings.atom[sample, start : start + length], sieve.kinds[start:]
    for i in range(length):
        ratios[i] = ratios[i] if kinds[i] < NOT_A_POSITION else 0
    worst = max(findings.worst[cell], _largest(ratios, length))
    level, count = max(sieve.levels[sample], sieve.share * worst), 0
    for i in range(length):
        proposals[i] = np.int32(winners[i]) if ratios[i] > level else np.int32(-1)
        count += ratios[i] > level
    if sieve.spacing > 1:
        count = _thin(ratios, proposals, sieve.spacing, count)
    findings.n_proposed[cell] += count
    findings.worst[cell] = worst


@lean_kernel
def scan(
    cells: np.ndarray,
    edges: np.ndarray,
    residuals: np.ndarray,
    base: int,
    taps: Taps,
    thresholds: Thresholds,
    sieve: Sieve,
    findings: Findings,
    scratch: np.ndarray,
    ridge: Ridge | None,
) -> None:
    """Correlate the cells directly, and renew their findings."""
    n_tiles = len(edges) - 1
    for cell in cells:
        sample, tile, entry = cell // n_tiles, cell % n_tiles, np.int64(0)
        scales = thresholds.inverse_weights[sample % len(thresholds.inverse_weights)]
        findings.n_proposed[cell] = findings.worst[cell] = 0
        for start in range(edges[tile], edges[tile + 1], STRETCH):
            length = min(STRETCH, edges[tile + 1] - start)
            _mark_ridge(ridge, cell, entry, start, length, -1.0)
            for i in range(0, length, len(taps.lanes)):
                best, which = _strongest(
                    residuals[sample], base, start, i, taps, scales, thresholds.positive, ridge
                )
                store(scratch[0], i, best)
                store(scratch[1], i, which)
            entry = _mark_ridge(ridge, cell, entry, start, length, 0.0)
            propose(cell, sample, start, length, scratch, sieve, findings)
