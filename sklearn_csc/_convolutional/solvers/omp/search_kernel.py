"""Finding the atom that correlates most with a residual that changes only here and there.

Code positions are grouped in small tiles. Each tile has an upper bound on its correlations, and a
tournament tree holds the largest bound. A change to the residual only raises the bounds near it,
and a tile is correlated again only when it wins.
"""

from typing import NamedTuple

import numpy as np

from ...._runtime.jit import lean_helper


class Grid(NamedTuple):
    """The atoms and where they lie. Shapes have three axes, the missing ones of length one."""

    atoms: np.ndarray
    """``(n_atoms, n_taps)``."""
    norms: np.ndarray
    largest_norm: float
    corners: np.ndarray
    offsets: np.ndarray
    source: np.ndarray
    """Tap ``t`` at position ``p`` meets the entry ``source[corners[p] + offsets[t]]``."""
    lengths: np.ndarray
    reach: np.ndarray
    """The farthest that two overlapping atoms can be apart."""
    tile_shape: np.ndarray
    circular: bool


class Search(NamedTuple):
    """The bounds. Tile ``i`` is the leaf ``n_tiles + i`` of the tree."""

    tree: np.ndarray
    stale: np.ndarray
    best: np.ndarray
    """Each tile's strongest atom and its position, unless the tile is stale."""
    closed: np.ndarray
    """The positions that may take no more atoms."""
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
def _strongest_atom(
    grid: Grid, residual: np.ndarray, position: int, patch: np.ndarray
) -> tuple[float, int]:
    atoms, source, offsets, corner = grid.atoms, grid.source, grid.offsets, grid.corners[position]
    for tap in range(len(patch)):
        patch[tap] = residual[np.uint64(source[np.uint64(corner + offsets[tap])])]
    top, best = 0.0, 0
    for atom in range(len(atoms)):
        correlation = 0.0
        for tap in range(len(patch)):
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
    tree, node = search.tree, len(search.stale) + tile
    search.stale[tile], tree[node] = False, top
    while node > 1:
        node //= 2
        tree[node] = max(tree[2 * node], tree[2 * node + 1])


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
