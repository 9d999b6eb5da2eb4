"""Finding the atom that correlates most with a residual that changes only here and there.

Code positions are grouped in small tiles. Each tile has an upper bound on its correlations, and a
tournament tree holds the largest bound. A change to the residual only raises the bounds near it,
and a tile is correlated again only when it wins. With long atoms a tile has a bound for each atom,
and only the atom that wins is correlated again.
"""

from typing import NamedTuple

import numpy as np

from ...._runtime.jit import lean_helper
from ...._runtime.vectors import lanes, load, multiply_add, spread, store

TILE_LENGTH = 32
"""The positions in a tile of a series."""
_TILE_LANES = lanes(TILE_LENGTH)


class Grid(NamedTuple):
    """The atoms and where they lie. Shapes have three axes, the missing ones of length one."""

    atoms: np.ndarray
    """``(n_atoms, n_taps)``."""
    width: int
    """The taps in a row of an atom, along the last axis."""
    spans: np.ndarray
    """The taps of each atom's rows after which all are zero."""
    norms: np.ndarray
    largest_norm: float
    corners: np.ndarray
    offsets: np.ndarray
    source: np.ndarray
    """Tap ``t`` at position ``p`` meets the entry ``source[corners[p] + offsets[t]]``."""
    n_entries: int
    lengths: np.ndarray
    reach: np.ndarray
    """The farthest that two overlapping atoms can be apart."""
    tile_shape: np.ndarray
    circular: bool
    coherence: np.ndarray
    """For each atom, its largest inner product with every atom in each tile round its own."""


class Search(NamedTuple):
    """The bounds. Tile ``i`` is the leaf ``n_tiles + i`` of the tree."""

    tree: np.ndarray
    stale: np.ndarray
    best: np.ndarray
    """Each tile's strongest atom and its position, unless the tile is stale."""
    closed: np.ndarray
    """The positions that may take no more atoms."""
    bounds: np.ndarray
    """``(n_tiles, n_atoms)``, or empty like the coherence."""
    slack: np.ndarray
    """What is yet to be added to all bounds of a tile."""
    patch: np.ndarray
    near: np.ndarray
    around: np.ndarray
    """Scratch, like the two before it: one patch, and two lists for `cells_near`."""


@lean_helper
def strongest_tile(search: Search) -> int:
    """Return the tile with the largest bound."""
    tree, node = search.tree, 1
    while node < len(search.stale):
        node = 2 * node + (tree[2 * node + 1] > tree[2 * node])
    return node - len(search.stale)


@lean_helper
def unbroken_run(grid: Grid, cell: int, length: int) -> int:
    """Return the entry at a cell of the source, or -1 if an edge breaks the run from there."""
    first, last = grid.source[np.uint64(cell)], grid.source[np.uint64(cell + length - 1)]
    return first if last == first + length - 1 and last < grid.n_entries else -1


@lean_helper
def _strongest_atom(
    grid: Grid, residual: np.ndarray, position: int, patch: np.ndarray
) -> tuple[float, int]:
    atoms, source, offsets, corner = grid.atoms, grid.source, grid.offsets, grid.corners[position]
    for tap in range(len(offsets)):
        patch[tap] = residual[np.uint64(source[np.uint64(corner + offsets[tap])])]
    top, best = 0.0, 0
    for atom in range(len(atoms)):
        correlation = 0.0
        for tap in range(len(offsets)):
            correlation += atoms[atom, tap] * patch[tap]
        if abs(correlation) > top:
            top, best = abs(correlation), atom
    return top, best


@lean_helper
def correlate_tile(grid: Grid, search: Search, residual: np.ndarray, tile: int) -> None:
    """Replace a tile's bound by its largest correlation."""
    lengths, shape = grid.lengths, grid.tile_shape
    rest, k = divmod(tile, -(-lengths[2] // shape[2]))
    i, j = divmod(rest, -(-lengths[1] // shape[1]))
    top, best_atom, best_position = 0.0, 0, 0
    for a in range(i * shape[0], min((i + 1) * shape[0], lengths[0])):
        for b in range(j * shape[1], min((j + 1) * shape[1], lengths[1])):
            for c in range(k * shape[2], min((k + 1) * shape[2], lengths[2])):
                position = (a * lengths[1] + b) * lengths[2] + c
                if not search.closed[position]:
                    size, atom = _strongest_atom(grid, residual, position, search.patch)
                    if size > top:
                        top, best_atom, best_position = size, atom, position
    search.best[tile, 0], search.best[tile, 1] = best_atom, best_position
    search.stale[tile] = False
    _set_bound(search, tile, top)


@lean_helper
def _set_bound(search: Search, tile: int, bound: float) -> None:
    tree, node = search.tree, len(search.stale) + tile
    while node and tree[node] != bound:
        tree[node], bound = bound, max(bound, tree[node ^ 1])
        node //= 2


@lean_helper
def correlate_leader(grid: Grid, search: Search, residual: np.ndarray, tile: int) -> None:
    """Replace the largest of a tile's bounds by that atom's largest correlation."""
    bounds, patch, first, atom = search.bounds[tile], search.patch, tile * TILE_LENGTH, 0
    for other in range(len(bounds)):
        atom = other if bounds[other] > bounds[atom] else atom
    count, span = min(TILE_LENGTH, len(grid.corners) - first), grid.spans[atom]
    sums, taps = spread(0, residual, _TILE_LANES), grid.atoms[atom]
    for row in range(0, len(taps), grid.width):
        cell = first + grid.offsets[row]
        start, values = unbroken_run(grid, cell, span + count - 1), residual
        if start < 0 or count < TILE_LENGTH:
            start, values = 0, patch
            for i in range(span + count - 1):
                patch[i] = residual[np.uint64(grid.source[np.uint64(cell + i)])]
        for tap in range(span):
            factor = spread(taps[np.uint64(row + tap)], residual, _TILE_LANES)
            sums = multiply_add(factor, load(values, start + tap, _TILE_LANES), sums)
    store(patch, 0, sums)
    top, best = 0.0, 0
    for i in range(count):
        if abs(patch[i]) > top and not search.closed[first + i]:
            top, best = abs(patch[i]), i
    bounds[atom], search.best[tile, 0], search.best[tile, 1] = top, atom, first + best
    search.stale[tile] = _settle(search, tile) > top


@lean_helper
def raise_atom_bounds(
    grid: Grid, search: Search, atom: int, position: int, move: float, slack: float
) -> tuple[int, int]:
    """Allow for a move of one coefficient, and return the range of tiles left to `settle`."""
    n_tiles, n_atoms = search.bounds.shape
    reach, wraps = grid.coherence.shape[1] // n_atoms // 2, np.int64(grid.circular)
    coherence, low, high = grid.coherence[atom], n_tiles, 0
    for turn in range(-wraps, wraps + 1):
        origin = (position + turn * len(grid.corners)) // TILE_LENGTH - reach
        start, stop = max(origin, 0), min(origin + 2 * reach + 1, n_tiles)
        if start >= stop:
            continue
        low, high = min(low, start), max(high, stop)
        for tile in range(start, stop):
            search.slack[np.uint64(tile)] += slack
        for tile in range(start, stop if move else start):
            bounds, at = search.bounds[tile], (tile - origin) * n_atoms
            for other in range(n_atoms):
                bounds[other] += move * coherence[np.uint64(at + other)]
    return low, high


@lean_helper
def settle(search: Search, low: int, high: int) -> None:
    """Bring the tree up to date with the tiles of a range whose bounds were raised."""
    for tile in range(low, high):
        if search.slack[tile]:
            search.stale[tile] = True
            _settle(search, tile)


@lean_helper
def _settle(search: Search, tile: int) -> float:
    bounds, slack, top = search.bounds[tile], search.slack[tile], 0.0
    for atom in range(len(bounds)):
        bounds[atom] += slack
    for bound in bounds:
        top = bound if bound > top else top
    search.slack[tile] = 0
    _set_bound(search, tile, top)
    return top


@lean_helper
def cells_near(grid: Grid, position: int, tiled: bool, found: np.ndarray) -> int:
    """List the tiles, or else the positions, of the stripe round ``position``, and count them."""
    count, stride, found[0] = 1, 1, 0
    for axis in (2, 1, 0):
        length, reach = grid.lengths[axis], grid.reach[axis]
        size = grid.tile_shape[axis] if tiled else 1
        position, at = divmod(position, length)
        n_cells, low, high = -(-length // size), at - reach, at + reach
        if not grid.circular:
            low, high = max(low, 0), min(high, length - 1)
        first = low % length // size + low // length * n_cells
        last = high % length // size + high // length * n_cells
        n_near = min(last - first + 1, n_cells)
        for step in range(n_near - 1, -1, -1):
            shift = (first + step) % n_cells * stride
            for i in range(count):
                found[step * count + i] = found[i] + shift
        count, stride = count * n_near, stride * n_cells
    return count
