"""The steps of orthogonal matching pursuit, with a least-squares fit that stays local.

The chosen atoms are orthonormalised as they come. Each basis vector is kept as its coefficients
on the atoms, a sparse column of the inverse Cholesky factor of their Gram matrix. A column is zero
outside its atom's cluster of overlapping atoms, and inside a large cluster it fades with distance
until it is lost in rounding, so that the cost of a step does not depend on the signal's length.
"""

from typing import NamedTuple

import numpy as np

from ...._runtime.jit import lean_helper, lean_kernel
from ...._runtime.vectors import lanes, load, multiply, multiply_add, spread, store, total
from .search_kernel import (
    TILE_LENGTH,
    Grid,
    Search,
    cells_near,
    correlate_leader,
    correlate_tile,
    raise_atom_bounds,
    settle,
    strongest_tile,
    unbroken_run,
)

MEMBER = np.dtype(
    [
        ("atom", "i8"),
        ("position", "i8"),
        ("value", "f8"),
        ("hidden", "f8"),  # The norm of what edges and data weights take off the atom.
        ("next_in_tile", "i8"),
        ("row", "i8"),  # The last factor entry of this atom; each links to the one before.
        ("column", "i8"),  # The first factor entry of its basis vector; the rest follow.
        ("projection", "f8"),
        ("weight", "f8"),
        ("projected", "?"),
        ("listed", "?"),
    ],
    align=True,
)
LINK = np.dtype([("column", "i4"), ("previous", "i4")])
PROGRESS = np.dtype([("size", "i8"), ("error", "f8"), ("exhausted", "?")], align=True)

BLOCK = 8
"""The entries of the canvas that are marked as painted together."""
_BLOCK_LANES = lanes(BLOCK)

_SLIGHT = 1e-4
"""A move this small beside the leading correlation is not worth a bound for each atom."""
_ROUNDING = 1e-12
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
    """Flat arrays over the entries, padded to whole blocks with weight zero.

    The first entry of the padding stands for all that lies outside.
    """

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
    weight: float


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
            if grid.coherence.size:
                correlate_leader(grid, search, signal.residual, tile)
                work += len(grid.offsets) * TILE_LENGTH
            else:
                correlate_tile(grid, search, signal.residual, tile)
                work += grid.atoms.size * grid.tile_shape[1] * grid.tile_shape[2]
            continue
        members[size].atom, members[size].position, members[size].row = atom, position, -1
        energy, n_projected = _project(grid, search, support, signal)
        count = _orthogonalise(grid, support, n_projected, limits.weight)
        work += count * (n_projected + len(grid.offsets))
        step, scale = _fit(support, signal, _paint(grid, support, signal, count), energy)
        if not scale:
            search.closed[position] = True
            continue
        _record(support, count, step, scale)
        if grid.coherence.size:
            _raise_bounds_by_coherence(grid, search, support, count, abs(step))
        else:
            _raise_bounds(grid, search, support, count, abs(step))
        members[size].next_in_tile, support.last_in_tile[tile] = support.last_in_tile[tile], size
        progress.size += 1
        if limits.per_stripe:
            _close_full_stripes(grid, search, support.stripe_counts, position, limits.per_stripe)


@lean_kernel
def squared_error(signal: Signal) -> float:
    """Return the weighted sum of the squared residuals."""
    residual, weights, error = signal.residual, signal.weights, 0.0
    for i in range(len(residual)):
        error += residual[i] ** 2 / weights[i] if weights[i] > 0 else 0.0
    return error


@lean_helper
def _project(grid: Grid, search: Search, support: Support, signal: Signal) -> tuple[float, int]:
    """Return the new atom's energy, and list its inner products with the basis."""
    members, canvas, links, values = support.members, signal.canvas, support.links, support.values
    source, offsets, atoms, listed = grid.source, grid.offsets, grid.atoms, support.lists[0]
    new = members[support.progress[0].size]
    corner, energy, hidden, count = grid.corners[new.position], 0.0, 0.0, 0
    for tap in range(len(offsets)):
        entry = source[corner + offsets[tap]]
        canvas[entry] = atoms[new.atom, tap] * signal.weights[entry]
        energy += canvas[entry] * atoms[new.atom, tap]
        hidden += (atoms[new.atom, tap] - canvas[entry]) ** 2
    new.hidden = np.sqrt(hidden)
    for tile in search.near[: cells_near(grid, new.position, True, search.near)]:
        index = support.last_in_tile[tile]
        while index >= 0:
            other = members[index]
            overlap = _overlap(grid, canvas, other.atom, other.position)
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
def _overlap(grid: Grid, canvas: np.ndarray, atom: int, position: int) -> float:
    taps, span, overlap = grid.atoms[atom], grid.spans[atom], 0.0
    for row in range(0, len(taps), grid.width):
        cell = grid.corners[position] + grid.offsets[row]
        start = unbroken_run(grid, cell, span)
        if start >= 0:
            for tap in range(span):
                overlap += taps[np.uint64(row + tap)] * canvas[np.uint64(start + tap)]
        else:
            for tap in range(span):
                overlap += taps[row + tap] * canvas[grid.source[cell + tap]]
    return overlap


@lean_helper
def _orthogonalise(grid: Grid, support: Support, n_projected: int, negligible: float) -> int:
    """List each atom's weight in the new atom less its projection, and return their number."""
    members, values, rows, listed = support.members, support.values, support.rows, support.lists[1]
    size = support.progress[0].size
    listed[0], members[size].weight, count = size, 1.0, 1
    negligible *= grid.norms[members[size].atom]
    for index in support.lists[0, :n_projected]:
        members[index].projected, projection = False, members[index].projection
        if abs(projection) <= negligible:
            continue
        for entry in range(members[index].column, members[index + 1].column):
            member = members[np.uint64(rows[np.uint64(entry)])]
            if not member.listed:
                member.listed, member.weight, listed[count] = True, 0.0, rows[entry]
                count += 1
            member.weight -= projection * values[np.uint64(entry)]
    kept = 0
    for index in listed[:count]:
        members[index].listed, listed[kept] = False, index
        kept += abs(members[index].weight) * grid.norms[members[index].atom] > negligible
    return kept


@lean_helper
def _paint(grid: Grid, support: Support, signal: Signal, count: int) -> int:
    """Sum the listed atoms by their weights on the canvas, and count the blocks that they cover."""
    canvas, n_covered = signal.canvas, 0
    for index in support.lists[1, :count]:
        member = support.members[index]
        taps, span, weight = grid.atoms[member.atom], grid.spans[member.atom], member.weight
        for row in range(0, len(taps), grid.width):
            cell = grid.corners[member.position] + grid.offsets[row]
            start = unbroken_run(grid, cell, span)
            if start >= 0:
                for tap in range(span):
                    canvas[np.uint64(start + tap)] += weight * taps[np.uint64(row + tap)]
                for block in range(start // BLOCK, (start + span - 1) // BLOCK + 1):
                    n_covered = _mark(signal, block, n_covered)
            else:
                for tap in range(span):
                    canvas[grid.source[cell + tap]] += weight * taps[row + tap]
                    n_covered = _mark(signal, grid.source[cell + tap] // BLOCK, n_covered)
    return n_covered


@lean_helper
def _mark(signal: Signal, block: int, n_covered: int) -> int:
    if signal.painted[np.uint64(block)]:
        return n_covered
    signal.painted[block], signal.painted_list[n_covered] = True, block
    return n_covered + 1


@lean_helper
def _fit(
    support: Support, signal: Signal, n_covered: int, atom_energy: float
) -> tuple[float, float]:
    """Take the canvas' direction out of the residual, and return the step and one over its norm.

    Both are zero if the direction is too short to be trusted.
    """
    residual, weights, canvas, painted, listed = signal
    covered = listed[:n_covered]
    squares = products = spread(0, canvas, _BLOCK_LANES)
    for block in covered:
        values = load(canvas, block * BLOCK, _BLOCK_LANES)
        weighted = multiply(load(weights, block * BLOCK, _BLOCK_LANES), values)
        squares = multiply_add(weighted, values, squares)
        products = multiply_add(load(residual, block * BLOCK, _BLOCK_LANES), values, products)
    energy, alignment = total(squares), total(products)
    independent = energy > _DEPENDENT * atom_energy
    step = alignment / energy if independent else 0.0
    for block in covered:
        at, painted[block] = block * BLOCK, False
        weighted = multiply(load(weights, at, _BLOCK_LANES), load(canvas, at, _BLOCK_LANES))
        factor, before = spread(-step, canvas, _BLOCK_LANES), load(residual, at, _BLOCK_LANES)
        store(residual, at, multiply_add(factor, weighted, before))
        store(canvas, at, spread(0, canvas, _BLOCK_LANES))
    support.progress[0].error -= step * alignment
    return step, energy**-0.5 if independent else 0.0


@lean_helper
def _record(support: Support, count: int, step: float, scale: float) -> None:
    """Move the coefficients, and append the new basis vector to the factor."""
    members, size = support.members, support.progress[0].size
    entry = members[size].column
    for index in support.lists[1, :count]:
        member, link = members[index], support.links[entry]
        member.value += step * member.weight
        support.values[entry], support.rows[entry] = scale * member.weight, index
        link.column, link.previous, member.row = size, member.row, entry
        entry += 1
    members[size + 1].column = entry


@lean_helper
def _raise_bounds(grid: Grid, search: Search, support: Support, count: int, step: float) -> None:
    """Allow for the most that the moved atoms can have added to any correlation."""
    tree, stale, step = search.tree, search.stale, step * grid.largest_norm
    for index in support.lists[1, :count]:
        member = support.members[index]
        change = step * abs(member.weight) * grid.norms[member.atom]
        for tile in search.near[: cells_near(grid, member.position, True, search.near)]:
            node, stale[tile] = len(stale) + tile, True
            bound = tree[node] + change
            while node and tree[node] < bound:
                tree[node] = bound
                node //= 2


@lean_helper
def _raise_bounds_by_coherence(
    grid: Grid, search: Search, support: Support, count: int, step: float
) -> None:
    """The same for each atom apart. The coherence holds for whole atoms, and slack for the rest."""
    low, high, slight = len(search.stale), 0, _SLIGHT * search.tree[1] / grid.largest_norm
    for index in support.lists[1, :count]:
        member = support.members[index]
        move, norm = step * abs(member.weight), grid.norms[member.atom]
        slack = move * (member.hidden + _ROUNDING * norm)
        if move * norm < slight:
            move, slack = 0.0, move * norm
        start, stop = raise_atom_bounds(
            grid, search, member.atom, member.position, move, slack * grid.largest_norm
        )
        low, high = min(low, start), max(high, stop)
    settle(search, low, high)


@lean_helper
def _close_full_stripes(
    grid: Grid, search: Search, counts: np.ndarray, position: int, limit: int
) -> None:
    for centre in search.around[: cells_near(grid, position, False, search.around)]:
        counts[centre] += 1
        if counts[centre] == limit:
            for member in search.near[: cells_near(grid, centre, False, search.near)]:
                search.closed[member] = True
