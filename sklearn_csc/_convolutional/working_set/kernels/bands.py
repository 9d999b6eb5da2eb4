"""Keeping the entries of the working set in order, and finding those of a band.

A band is the core or the seam of a tile: two runs of entries, and the stretches of the residual
that they touch. Bands that share no residual can run at once.
"""

from typing import NamedTuple

import numpy as np

from ...._runtime.jit import lean_helper, lean_kernel
from .patches import Entries


class Cut(NamedTuple):
    """How every sample is cut; see `Tiles`."""

    edges: np.ndarray
    has_seam: np.ndarray
    reach: int
    overlap: int


class Run(NamedTuple):
    first_entry: int
    end_entry: int
    start: int
    stop: int


class Band(NamedTuple):
    sample: int
    runs: tuple[Run, Run]
    span: int
    """The length of both stretches."""


@lean_kernel
def reserve(
    n_proposed: np.ndarray, admit: np.ndarray, old: Entries, starts: np.ndarray
) -> tuple[int, int]:
    """Say where each cell starts after a `merge`. Return the room of all, and of the largest."""
    size = largest = 0
    for cell in range(len(starts)):
        room = old.stop[cell] - old.start[cell] + n_proposed[cell] * admit[cell] + 1
        starts[cell], size, largest = size, size + room, max(largest, room)
    return size, largest


@lean_kernel
def merge(
    cells: np.ndarray,
    edges: np.ndarray,
    proposals: np.ndarray,
    admit: np.ndarray,
    old: Entries,
    new: Entries,
) -> None:
    """Fill ``new`` with the non-zeros of ``old`` and, in cells that admit them, the proposals."""
    n_tiles = len(edges) - 1
    for cell in cells:
        proposed, tile = proposals[cell // n_tiles], cell % n_tiles
        position, end = edges[tile] if admit[cell] else edges[tile + 1], edges[tile + 1]
        out = new.start[cell]
        for entry in range(old.start[cell], old.stop[cell] + 1):
            is_last = entry == old.stop[cell]
            if not is_last and old.value[entry] == 0:
                continue
            while position < (end if is_last else old.position[entry]):
                atom = proposed[np.uint64(position)]
                # Written whether or not it is kept: a branch here could not be predicted.
                new.position[np.uint64(out)], new.atom[np.uint64(out)] = position, atom
                out += atom >= 0
                position += 1
            if not is_last:
                here, atom = old.position[entry], old.atom[entry]
                new.position[out], new.atom[out] = here, atom
                new.value[out], new.velocity[out] = old.value[entry], old.velocity[entry]
                out += 1
                if position == here and proposed[here] == atom:
                    position += 1
        new.stop[cell] = out


@lean_kernel
def list_by_atom(
    entries: Entries,
    grid: np.ndarray,
    code_shape: np.ndarray,
    next_places: np.ndarray,
    rows: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Write the non-zeros as the values, sorted columns and row starts of CSR."""
    values, columns, starts = rows
    n_tiles, starts[0] = len(entries.start) // (len(starts) - 1), 0
    for sample in range(len(starts) - 1):
        # The gaps between cells hold zeros.
        first, end = entries.start[sample * n_tiles], entries.stop[(sample + 1) * n_tiles - 1]
        next_places[:] = 0
        for entry in range(first, end):
            if entries.value[entry]:
                next_places[entries.atom[entry]] += 1
        place = starts[sample]
        for atom in range(len(next_places)):
            next_places[atom], place = place, place + next_places[atom]
        starts[sample + 1] = place
        for entry in range(first, end):
            if entries.value[entry]:
                atom, rest, column, stride = entries.atom[entry], entries.position[entry], 0, 1
                for axis in range(len(grid) - 1, 0, -1):
                    rest, along = divmod(rest, grid[axis])
                    column, stride = column + along * stride, stride * code_shape[axis + 1]
                place, next_places[atom] = next_places[atom], next_places[atom] + 1
                values[place] = entries.value[entry]
                columns[place] = column + (atom * code_shape[1] + rest) * stride


@lean_helper
def _locate(cell: int, position: int, entries: Entries) -> int:
    """Find the cell's first entry at or after a position."""
    low, high = entries.start[cell], entries.stop[cell]
    while low < high:
        middle = (low + high) // 2
        if entries.position[middle] < position:
            low = middle + 1
        else:
            high = middle
    return low


@lean_helper
def _run(cell: int, start: int, last: int, stop: int, base: int, entries: Entries) -> Run:
    """The entries from ``start`` up to ``last``, and the residual up to ``stop``."""
    return Run(
        _locate(cell, start, entries), _locate(cell, last, entries), base + start, base + stop
    )


@lean_helper
def find_band(cell: int, seam: bool, cut: Cut, base: int, entries: Entries) -> Band:
    """Return the core of a cell, or the seam at its end."""
    sample, tile = divmod(cell, len(cut.has_seam))
    start, stop = cut.edges[tile], cut.edges[tile + 1]
    if not seam:
        core = _run(cell, start, stop - cut.reach * cut.has_seam[tile], stop, base, entries)
        return Band(sample, (core, Run(0, 0, 0, 0)), stop - start)
    following, depth = (tile + 1) % len(cut.has_seam), cut.reach + cut.overlap
    start = cut.edges[following]
    runs = (
        _run(cell, stop - depth, stop, stop, base, entries),
        _run(cell - tile + following, start, start + cut.overlap, start + depth, base, entries),
    )
    return Band(sample, runs, 2 * depth)
