"""The correlation pass by Fourier transforms along the last axis.

Rows of the residual are cut into overlapping *blocks*, which lie side by side in the lanes of a
vector. An atom is a list of *pieces*: its rows, or the parts of a long series. Each piece meets the
block a fixed number further on, so their products add up before one inverse transform. That serves
two atoms, as its real and its imaginary part.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._runtime.jit import lean_helper, lean_kernel
from ...._runtime.vectors import add, load, multiply_add, spread, store, subtract
from .fourier import get, put, transform
from .patches import n_used, nth_used
from .scan import GROUP, Findings, Ridge, Sieve, Taps, Thresholds, keep_best, propose


class Blocks(NamedTuple):
    """Block ``i`` starts at ``i // per_row * row + i % per_row * hop``, and serves ``hop`` more."""

    row: int
    per_row: int
    hop: int
    n_read: int
    """How many of them a tile reads in each channel; a multiple of the lanes."""
    n_channels: int
    order: np.ndarray
    roots: np.ndarray


class Room(NamedTuple):
    """One thread's scratch arrays."""

    spectra: np.ndarray
    """Of a tile's blocks, as (frequency, real or imaginary, channel, block), flattened."""
    work: np.ndarray
    """A transform for each pair of atoms in a group."""
    best: np.ndarray
    """The top ratio at each place in the blocks, as a real part, and its atom as the imaginary."""
    starts: np.ndarray
    """The first position of each lane's block, and the end of the last."""
    stretch: np.ndarray


@lean_helper
def _start(blocks: Blocks, block: int) -> int:
    return block // blocks.per_row * blocks.row + block % blocks.per_row * blocks.hop


@lean_helper
def _copy_lanes(
    channel: np.ndarray, starts: np.ndarray, i: int, work: np.ndarray, first: int, count: int
) -> None:
    for lane in range(count):
        work[np.uint64(first + lane)] = channel[np.uint64(starts[lane] + i)]


@lean_helper
def _transform_blocks(
    channel: np.ndarray, start: int, first: int, blocks: Blocks, lanes: Any, room: Room
) -> None:
    """Write the spectra of a channel's blocks from ``start`` on, from index ``first`` on."""
    work, width, size = room.work[0], len(lanes), len(blocks.order)
    plane, starts, zero = blocks.n_channels * blocks.n_read, room.starts, spread(0, work, lanes)
    for block in range(0, blocks.n_read, width):
        for lane in range(width):
            starts[lane] = start + _start(blocks, block + lane)
        for i in range(size):
            k = blocks.order[i]
            put(work, k, zero, zero, lanes)
            inside = width
            while inside and starts[inside - 1] + i >= len(channel):
                inside -= 1
            if inside == width:  # With a fixed count, the loop is unrolled.
                _copy_lanes(channel, starts, i, work, 2 * width * k, width)
            else:
                _copy_lanes(channel, starts, i, work, 2 * width * k, inside)
        transform(work, blocks.roots, lanes)
        for k in range(size + 2):
            store(room.spectra, k * plane + first + block, load(work, k * width, lanes))


@lean_helper
def _accumulate(sums: Any, signal: Any, factors: np.ndarray, atom: int, lanes: Any) -> Any:
    """Add the conjugate of ``signal`` times an atom's factor."""
    real, imaginary = (
        spread(factors[2 * atom], factors, lanes),
        spread(factors[2 * atom + 1], factors, lanes),
    )
    negated = subtract(spread(0, factors, lanes), signal[1])
    return (
        multiply_add(signal[1], imaginary, multiply_add(signal[0], real, sums[0])),
        multiply_add(negated, real, multiply_add(signal[0], imaginary, sums[1])),
    )


@lean_helper
def _put_pair(work: np.ndarray, k: int, mirrored: int, a: Any, b: Any, lanes: Any) -> None:
    """Write the spectrum of ``a + 1j * b`` at a frequency and at its negative."""
    put(work, k, subtract(a[0], b[1]), add(a[1], b[0]), lanes)
    put(work, mirrored, add(a[0], b[1]), subtract(b[0], a[1]), lanes)


@lean_helper
def _correlate(block: int, group: int, blocks: Blocks, taps: Taps, room: Room) -> None:
    """Leave in ``room.work`` the correlations of a group of atoms with a vector of blocks."""
    lanes, order, plane = taps.lanes, blocks.order, blocks.n_channels * blocks.n_read
    zero = spread(0, room.spectra, lanes)
    for k in range(len(order) // 2 + 1):
        a = b = c = d = zero, zero
        for n in range(n_used(taps.used, group, len(taps.offsets))):
            piece = np.uint64(nth_used(taps.used, group, n))
            at, factors = 2 * k * plane + block + taps.offsets[piece], taps.values[group, k, piece]
            signal = load(room.spectra, at, lanes), load(room.spectra, at + plane, lanes)
            a = _accumulate(a, signal, factors, 0, lanes)
            b = _accumulate(b, signal, factors, 1, lanes)
            c = _accumulate(c, signal, factors, 2, lanes)
            d = _accumulate(d, signal, factors, 3, lanes)
        _put_pair(room.work[0], order[k], order[-k], a, b, lanes)
        _put_pair(room.work[1], order[k], order[-k], c, d, lanes)
    transform(room.work[0], blocks.roots, lanes)
    transform(room.work[1], blocks.roots, lanes)


@lean_helper
def _subtract_ridge(
    ridge: Any, cell: int, entry: int, atoms: np.ndarray, width: int, room: Room
) -> int:
    """Take a group's slopes off, from the cell's ``entry`` on. Return the next blocks' entry."""
    if ridge is None:
        return entry
    entries, at = ridge.entries, ridge.entries.start[cell] + entry
    for lane in range(width):
        while at < entries.stop[cell] and entries.position[at] < room.starts[lane + 1]:
            place = 2 * width * (entries.position[at] - room.starts[lane]) + lane
            for member in range(GROUP):
                if atoms[member] == entries.atom[at]:
                    room.work[member // 2, place + member % 2 * width] -= ridge.slopes[at]
            at += 1
    return at - entries.start[cell]


@lean_helper
def _weigh(values: np.ndarray, part: int, scales: np.ndarray, hop: int, starts: np.ndarray) -> None:
    """Multiply the real or imaginary parts by their positions' factors."""
    width = len(starts) - 1
    for lane in range(width):
        for i in range(min(hop, starts[lane + 1] - starts[lane])):
            values[np.uint64((2 * i + part) * width + lane)] *= scales[np.uint64(starts[lane] + i)]


@lean_helper
def _keep_group(atoms: np.ndarray, hop: int, positive: bool, lanes: Any, room: Room) -> None:
    mirror = spread(1 if positive else -1, room.best, lanes)
    for i in range(hop):
        best, which = get(room.best, i, lanes)
        for pair in range(GROUP // 2):
            one, other = get(room.work[pair], i, lanes)
            best, which = keep_best(one, atoms[2 * pair], best, which, mirror, room.best, lanes)
            best, which = keep_best(
                other, atoms[2 * pair + 1], best, which, mirror, room.best, lanes
            )
        put(room.best, i, best, which, lanes)


@lean_helper
def _in_order(hop: int, room: Room) -> None:
    """Copy the top ratios and their atoms into the stretch, by position."""
    starts, ratios, winners = room.starts, room.stretch[0], room.stretch[1]
    width = len(starts) - 1
    for lane in range(width):
        first, length = starts[lane] - starts[0], starts[lane + 1] - starts[lane]
        for i in range(min(hop, length)):
            ratios[np.uint64(first + i)] = room.best[np.uint64(2 * i * width + lane)]
            winners[np.uint64(first + i)] = room.best[np.uint64((2 * i + 1) * width + lane)]
        for i in range(hop, length):  # The padding after a row.
            ratios[first + i] = winners[first + i] = 0


@lean_kernel
def spectral_scan(
    cells: np.ndarray,
    edges: np.ndarray,
    residuals: np.ndarray,
    base: int,
    blocks: Blocks,
    taps: Taps,
    thresholds: Thresholds,
    sieve: Sieve,
    findings: Findings,
    room: Room,
    ridge: Ridge | None,
) -> None:
    """Do as `scan`. The taps' values are spectra: (group, frequency, piece, atom and part)."""
    lanes, width, hop, starts = taps.lanes, len(taps.lanes), blocks.hop, room.starts
    length = residuals.shape[1] // blocks.n_channels
    for cell in cells:
        sample, tile = divmod(cell, len(edges) - 1)
        scales = thresholds.inverse_weights[sample % len(thresholds.inverse_weights)]
        findings.n_proposed[cell] = findings.worst[cell] = 0
        for channel in range(blocks.n_channels):
            values = residuals[sample, channel * length : (channel + 1) * length]
            _transform_blocks(
                values, base + edges[tile], channel * blocks.n_read, blocks, lanes, room
            )
        block = entry = following = np.int64(0)
        while edges[tile] + _start(blocks, block) < edges[tile + 1]:
            for lane in range(width + 1):
                starts[lane] = min(edges[tile] + _start(blocks, block + lane), edges[tile + 1])
            for i in range(2 * hop):
                store(room.best, i * width, spread(0, room.best, lanes))
            for group in range(len(taps.atoms)):
                atoms = taps.atoms[group]
                _correlate(block, group, blocks, taps, room)
                following = _subtract_ridge(ridge, cell, entry, atoms, width, room)
                for member in range(GROUP * (len(scales) > 1)):
                    _weigh(room.work[member // 2], member % 2, scales[atoms[member]], hop, starts)
                _keep_group(atoms, hop, thresholds.positive, lanes, room)
            if len(scales) == 1 and scales.shape[1]:
                _weigh(room.best, 0, scales[0], hop, starts)
            _in_order(hop, room)
            propose(
                cell, sample, starts[0], starts[width] - starts[0], room.stretch, sieve, findings
            )
            block, entry = block + width, following
