"""The steps of orthogonal matching pursuit, with a least-squares fit that stays local.

The chosen atoms are orthonormalised as they come. Each basis vector is kept as its coefficients
on the atoms, a sparse column of the inverse Cholesky factor of their Gram matrix. A column is zero
outside its atom's cluster of overlapping atoms, and inside a large cluster it fades with distance
until it is lost in rounding, so that the cost of a step does not depend on the signal's length.
"""

from typing import NamedTuple

import numpy as np

from ...._runtime.jit import lean_helper, lean_kernel
from .search_kernel import Grid, Search, cells_near, correlate_tile, strongest_tile

MEMBER = np.dtype(
    [
        ("atom", "i8"),
        ("position", "i8"),
        ("value", "f8"),
        ("next_in_tile", "i8"),
        ("row", "i8"),  # The last factor entry of this atom; each links to the one before.
        ("column", "i8"),  # The first factor entry of its basis vector; the rest follow.
        ("projection", "f8"),
        ("share", "f8"),
        ("projected", "?"),
        ("shared", "?"),
    ],
    align=True,
)
LINK = np.dtype([("column", "i4"), ("previous", "i4")])
PROGRESS = np.dtype([("size", "i8"), ("error", "f8"), ("exhausted", "?")], align=True)

_DEPENDENT = 1e-12
"""The part of an atom's energy outside the span of the others, under which it adds nothing."""
_WORK_PER_CALL = 2e8
"""Multiply-adds after which Python gets a chance to notice Ctrl-C."""


class Support(NamedTuple):
    """The chosen atoms and the entries of their factor. Linked lists end at -1."""

    members: np.ndarray
    lists: np.ndarray
    """Scratch for two lists of members."""
    values: np.ndarray
    rows: np.ndarray
    links: np.ndarray
    last_in_tile: np.ndarray
    stripe_counts: np.ndarray
    progress: np.ndarray


class Signal(NamedTuple):
    """Flat arrays over the entries, and a last one of weight zero for all that lies outside."""

    residual: np.ndarray
    """Multiplied by the weights."""
    weights: np.ndarray
    canvas: np.ndarray
    """Scratch on which atoms are summed, which is zero between uses."""
    painted: np.ndarray
    painted_list: np.ndarray


class Limits(NamedTuple):
    """When to stop, and what to take for rounding."""

    size: int
    error: float
    per_stripe: int
    """Zero for no limit."""
    correlation: float
    share: float


@lean_kernel
def pursue(grid: Grid, search: Search, support: Support, signal: Signal, limits: Limits) -> None:
    """Add atoms until a limit is met, the arrays are full or it is time for a pause."""
    progress, members, work = support.progress[0], support.members, 0
    while progress.size < limits.size and progress.error > limits.error and work < _WORK_PER_CALL:
        size = progress.size
        if size + 1 == len(members) or members[size].column + size >= len(support.values):
            return
        if search.tree[1] <= limits.correlation:
            progress.exhausted = True
            return
        tile = strongest_tile(search)
        atom, position = search.best[tile, 0], search.best[tile, 1]
        if search.stale[tile] or search.closed[position]:
            correlate_tile(grid, search, signal.residual, tile)
            work += grid.atoms.size * grid.tile_shape[1] * grid.tile_shape[2]
            continue
        members[size].atom, members[size].position, members[size].row = atom, position, -1
        energy, n_projected = _project(grid, search, support, signal)
        count = _orthogonalise(grid, support, n_projected, limits.share)
        work += count * (n_projected + len(grid.offsets))
        if not _fit(grid, search, support, signal, count, energy):
            search.closed[position] = True
            continue
        members[size].next_in_tile, support.last_in_tile[tile] = support.last_in_tile[tile], size
        progress.size += 1
        if limits.per_stripe:
            _close_full_stripes(grid, search, support.stripe_counts, position, limits.per_stripe)


@lean_helper
def _project(grid: Grid, search: Search, support: Support, signal: Signal) -> tuple[float, int]:
    """Return the new atom's energy, and list its inner products with the basis."""
    members, canvas, links, values = support.members, signal.canvas, support.links, support.values
    source, offsets, atoms, listed = grid.source, grid.offsets, grid.atoms, support.lists[0]
    new = members[support.progress[0].size]
    corner, energy, count = grid.corners[new.position], 0.0, 0
    for tap in range(len(offsets)):
        entry = source[corner + offsets[tap]]
        canvas[entry] = atoms[new.atom, tap] * signal.weights[entry]
        energy += canvas[entry] * atoms[new.atom, tap]
    for tile in search.near[: cells_near(grid, new.position, True, search.near)]:
        index = support.last_in_tile[tile]
        while index >= 0:
            other, overlap = members[index], 0.0
            other_corner = grid.corners[other.position]
            for tap in range(len(offsets)):
                overlap += atoms[other.atom, tap] * canvas[source[other_corner + offsets[tap]]]
            link = other.row if overlap != 0 else -1
            while link >= 0:
                basis = members[links[link].column]
                if not basis.projected:
                    basis.projected, basis.projection = True, 0.0
                    listed[count] = links[link].column
                    count += 1
                basis.projection += overlap * values[link]
                link = links[link].previous
            index = other.next_in_tile
    for tap in range(len(offsets)):
        canvas[source[corner + offsets[tap]]] = 0
    return energy, count


@lean_helper
def _orthogonalise(grid: Grid, support: Support, n_projected: int, negligible: float) -> int:
    """List each atom's share in the new atom less its projection, and return their number."""
    members, values, rows, listed = support.members, support.values, support.rows, support.lists[1]
    size = support.progress[0].size
    listed[0], members[size].share, count = size, 1.0, 1
    negligible *= grid.norms[members[size].atom]
    for index in support.lists[0, :n_projected]:
        members[index].projected, projection = False, members[index].projection
        if abs(projection) <= negligible:
            continue
        for entry in range(members[index].column, members[index + 1].column):
            member = members[np.uint64(rows[np.uint64(entry)])]
            if not member.shared:
                member.shared, member.share, listed[count] = True, 0.0, rows[entry]
                count += 1
            member.share -= projection * values[np.uint64(entry)]
    kept = 0
    for index in listed[:count]:
        members[index].shared, listed[kept] = False, index
        kept += abs(members[index].share) * grid.norms[members[index].atom] > negligible
    return kept


@lean_helper
def _paint(grid: Grid, support: Support, signal: Signal, count: int) -> int:
    """Sum the listed shares of atoms on the canvas, and count the entries that they cover."""
    source, offsets, atoms = grid.source, grid.offsets, grid.atoms
    canvas, painted, covered, n_covered = signal.canvas, signal.painted, signal.painted_list, 0
    for index in support.lists[1, :count]:
        member = support.members[index]
        corner, atom, share = grid.corners[member.position], member.atom, member.share
        for tap in range(len(offsets)):
            entry = np.uint64(source[np.uint64(corner + offsets[tap])])
            canvas[entry] += share * atoms[atom, tap]
            if not painted[entry]:
                painted[entry], covered[n_covered] = True, entry
                n_covered += 1
    return n_covered


@lean_helper
def _fit(
    grid: Grid, search: Search, support: Support, signal: Signal, count: int, atom_energy: float
) -> bool:
    """Take the new direction out of the residual, unless it is too short to be trusted."""
    residual, weights, canvas, painted, listed = signal
    covered, energy, alignment = listed[: _paint(grid, support, signal, count)], 0.0, 0.0
    for entry in covered:
        energy += weights[entry] * canvas[entry] ** 2
        alignment += residual[entry] * canvas[entry]
    independent = energy > _DEPENDENT * atom_energy
    step = alignment / energy if independent else 0.0
    for entry in covered:
        residual[entry] -= step * weights[entry] * canvas[entry]
        canvas[entry], painted[entry] = 0, False
    if independent:
        support.progress[0].error -= step * alignment
        _record(support, count, step, energy**-0.5)
        _raise_bounds(grid, search, support, count, abs(step))
    return independent


@lean_helper
def _record(support: Support, count: int, step: float, scale: float) -> None:
    """Move the coefficients, and append the new basis vector to the factor."""
    members, size = support.members, support.progress[0].size
    entry = members[size].column
    for index in support.lists[1, :count]:
        member, link = members[index], support.links[entry]
        member.value += step * member.share
        support.values[entry], support.rows[entry] = scale * member.share, index
        link.column, link.previous, member.row = size, member.row, entry
        entry += 1
    members[size + 1].column = entry


@lean_helper
def _raise_bounds(grid: Grid, search: Search, support: Support, count: int, step: float) -> None:
    """Allow for the most that the moved atoms can have added to any correlation."""
    tree, stale, step = search.tree, search.stale, step * grid.largest_norm
    for index in support.lists[1, :count]:
        member = support.members[index]
        change = step * abs(member.share) * grid.norms[member.atom]
        for tile in search.near[: cells_near(grid, member.position, True, search.near)]:
            node, stale[tile] = len(stale) + tile, True
            bound = tree[node] + change
            while node and tree[node] < bound:
                tree[node] = bound
                node //= 2


@lean_helper
def _close_full_stripes(
    grid: Grid, search: Search, counts: np.ndarray, position: int, limit: int
) -> None:
    for centre in search.around[: cells_near(grid, position, False, search.around)]:
        counts[centre] += 1
        if counts[centre] == limit:
            for member in search.near[: cells_near(grid, centre, False, search.near)]:
                search.closed[member] = True
