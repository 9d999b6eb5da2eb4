"""The compiled loops of `groups`, for flat channels that end in `WIDTH` spare entries.

A patch or a window is given by the offsets of its *runs* along the last axis.
"""

from typing import Any

import numpy as np

from .._runtime.jit import lean_helper, lean_kernel
from .._runtime.vectors import (
    add,
    lanes,
    larger,
    load,
    multiply,
    multiply_add,
    spread,
    store,
    subtract,
    total,
    where_greater,
)

WIDTH, CHUNK = 16, 8
"""The lanes of most vectors, and of those that copy a run of a patch."""
N_MEMBERS = 3 * WIDTH
_LANES, _CHUNK_LANES = lanes(WIDTH), lanes(CHUNK)
_MOST_BISECTIONS = 60


@lean_kernel
def match(
    guide: np.ndarray,
    taps: np.ndarray,
    references: np.ndarray,
    corners: np.ndarray,
    window: np.ndarray,
    blur: np.ndarray,
    distances: np.ndarray,
    groups: np.ndarray,
) -> None:
    """Write each reference's group. ``window`` has an offset from the corner for each distance.

    It is -1 for the lanes beyond a run.
    """
    for group in range(len(references)):
        reference, corner = references[group], corners[group]
        shift = reference * 7919 % (len(blur) - len(window))
        farthest = spread(0, guide, _LANES)
        for at in range(0, len(window), WIDTH):
            first, squares = corner + window[at], load(blur, shift + at, _LANES)
            for tap in taps:
                own = spread(guide[np.uint64(reference + tap)], guide, _LANES)
                difference = subtract(load(guide, first + tap, _LANES), own)
                squares = multiply_add(difference, difference, squares)
            store(distances, at, squares)
            farthest = larger(farthest, squares)
            if window[at + WIDTH - 1] < 0 or first <= reference < first + WIDTH:
                for lane in range(at, at + WIDTH):
                    if window[lane] < 0 or corner + window[lane] == reference:
                        distances[lane] = np.inf
        groups[group] = reference
        _take_nearest(distances, total(farthest), corner, window, groups[group, 1:])


@lean_helper
def _take_nearest(distances: Any, high: Any, corner: int, window: Any, members: Any) -> None:
    """Bisect for the distance that admits enough candidates. Of equal ones, the first get in."""
    low, n_below = -1.0, 0
    zero, one = spread(0, distances, _LANES), spread(1, distances, _LANES)
    for n_step in range(_MOST_BISECTIONS):
        middle = float(np.float32((low + high) / 2 if n_step else 0.0))
        level, counts = spread(middle, distances, _LANES), zero
        for at in range(0, len(distances), WIDTH):
            counts = add(counts, where_greater(load(distances, at, _LANES), level, zero, one))
        count = int(total(counts))
        if count < len(members):
            low, n_below = middle, count
        else:
            high = middle
            if count == len(members) or middle == 0:
                break
    n_taken, n_ties, level = 0, len(members) - n_below, spread(high, distances, _LANES)
    for at in range(0, len(distances), WIDTH):
        if total(where_greater(load(distances, at, _LANES), level, zero, one)) > 0:
            for lane in range(at, at + WIDTH):
                if distances[lane] <= low or (n_ties > 0 and distances[lane] <= high):
                    members[n_taken] = corner + window[lane]
                    n_taken, n_ties = n_taken + 1, n_ties - int(distances[lane] > low)


@lean_kernel
def add_noise(
    signal: np.ndarray,
    pilot: np.ndarray,
    groups: np.ndarray,
    runs: np.ndarray,
    inside: np.ndarray,
    variances: np.ndarray,
    gains: np.ndarray,
    sums: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Add what each group's filter takes from its members to each row of ``sums``, times a gain.

    ``inside`` is one along a run of a patch, and then zero up to a multiple of `CHUNK`.
    """
    rows, columns, chunk = scratch[0], scratch[1], _CHUNK_LANES
    n_members, length, stride = groups.shape[1], int(inside.sum()), len(rows) // N_MEMBERS
    size, rounding = len(runs) * length, 16 * np.finfo(signal.dtype).eps
    for group in range(len(groups)):
        _read_centred(pilot, groups[group], runs, length, rows)
        trace = signal.dtype.type(0)
        for member in range(n_members):
            for tap in range(size):
                value = rows[np.uint64(member * stride + tap)]
                columns[np.uint64(tap * N_MEMBERS + member)] = value
                trace += value * value
        _read_centred(signal, groups[group], runs, length, rows)
        ridge = max(size * variances[group], rounding * trace)
        _solve(columns, size, 1 / ridge, n_members, rows, scratch[2], scratch[3])
        for output in range(len(sums)):
            target, gain = sums[output], spread(gains[output, group], rows, chunk)
            for part in range(0, length, CHUNK):
                factors = multiply(gain, load(inside, part, chunk))
                for member in range(n_members):
                    source, start = member * stride + part, groups[group, member] + part
                    for run in range(len(runs)):
                        at, noise = start + runs[run], load(rows, source + run * length, chunk)
                        store(target, at, multiply_add(factors, noise, load(target, at, chunk)))


@lean_kernel
def _read_centred(signal: Any, group: Any, runs: Any, length: int, rows: Any) -> None:
    """Give each member a row, less their mean. What spills beyond a run does no harm."""
    stride = len(rows) // N_MEMBERS
    for member in range(len(group)):
        for run in range(len(runs)):
            source, target = group[member] + runs[run], member * stride + run * length
            for part in range(0, length, CHUNK):
                store(rows, target + part, load(signal, source + part, _CHUNK_LANES))
    for first in range(0, stride, WIDTH):
        mean = spread(0, rows, _LANES)
        for at in range(first, len(group) * stride, stride):
            mean = add(mean, load(rows, at, _LANES))
        mean = multiply(mean, spread(1 / len(group), rows, _LANES))
        for at in range(first, len(group) * stride, stride):
            store(rows, at, subtract(load(rows, at, _LANES), mean))


@lean_helper
def _combine(
    target: Any, to: int, scale: float, factors: Any, rows: Any, count: int, walk: Any
) -> None:
    """Scale `N_MEMBERS` entries of the target, and add ``count`` rows, each times a factor.

    ``walk`` has the first index and the step of the factors, and then of the rows.
    """
    first, step, at, stride = walk
    scales = spread(scale, target, _LANES)
    a = multiply(scales, load(target, to, _LANES))
    b = multiply(scales, load(target, to + WIDTH, _LANES))
    c = multiply(scales, load(target, to + 2 * WIDTH, _LANES))
    for index in range(count):
        factor, row = (
            spread(factors[np.uint64(first + index * step)], rows, _LANES),
            at + index * stride,
        )
        a = multiply_add(factor, load(rows, row, _LANES), a)
        b = multiply_add(factor, load(rows, row + WIDTH, _LANES), b)
        c = multiply_add(factor, load(rows, row + 2 * WIDTH, _LANES), c)
    store(target, to, a)
    store(target, to + WIDTH, b)
    store(target, to + 2 * WIDTH, c)


@lean_kernel
def _solve(
    columns: Any, size: int, scale: float, n_rows: int, rows: Any, upper: Any, lower: Any
) -> None:
    """Multiply the rows by ``(scale * columns' columns + I)^-1``, through ``L diag(pivots) L'``.

    Row ``i`` of ``lower`` is minus column ``i`` of ``L``, with the inverse pivot on the diagonal.
    """
    n, stride, last = N_MEMBERS, len(rows) // N_MEMBERS, n_rows - 1
    for i in range(n_rows):
        for at in range(i * n, (i + 1) * n, WIDTH):
            store(upper, at, spread(0, upper, _LANES))
        _combine(upper, i * n, 1.0, columns, columns, size, (i, n, 0, n))
    for i in range(n_rows):
        _combine(upper, i * n, scale, lower, upper, i, (i, n, 0, n))
        inverse = 1 / (1 + max(upper[i * n + i], 0))
        for at in range(i * n, (i + 1) * n, WIDTH):
            store(lower, at, multiply(load(upper, at, _LANES), spread(-inverse, upper, _LANES)))
        lower[i * n + i] = inverse
        for first in range(0, stride, n):
            _combine(rows, i * stride + first, 1.0, lower, rows, i, (i, n, first, stride))
    for i in range(last, -1, -1):
        for first in range(0, stride, n):
            walk = i * n + last, -1, last * stride + first, -stride
            _combine(rows, i * stride + first, lower[i * n + i], lower, rows, last - i, walk)
