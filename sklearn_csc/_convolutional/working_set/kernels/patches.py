"""Reading and writing the patch of a flat signal that lies under one atom.

`Layout` lays a sample out as one flat buffer, so these kernels serve any number of axes and
channels. An atom is a list of vector-wide chunks, each at a fixed offset from its position.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._runtime.jit import lean_helper, lean_kernel
from ...._runtime.vectors import (
    add,
    load,
    multiply,
    multiply_add,
    spread,
    store,
    total,
    where_greater,
)

# The bits of a position's kind. The lowest three tell the axes along which its atom wraps round.
WRAPS = 7
WEIGHTED = 8
NOT_A_POSITION = 16


class Atoms(NamedTuple):
    """Atoms cut into chunks, and what depends on where they are placed."""

    chunks: np.ndarray
    """The chunks of all atoms, end to end."""
    offsets: np.ndarray
    lanes: tuple[bool, ...]
    energy: np.ndarray
    kinds: np.ndarray
    """The kind of each position."""
    wrap_shifts: np.ndarray
    """For each set of axes, how far back the wrapped part of an atom is placed."""
    base: int
    """The buffer index of position zero."""
    used: np.ndarray | None
    """For atoms of several sizes, the chunks that each one reaches: see `n_used`."""


class Data(NamedTuple):
    """A batch in the kernels' layout, one row for each sample, and its loss."""

    signals: np.ndarray
    residuals: np.ndarray
    """Times their weights."""
    weights: np.ndarray
    """Zero in the padding. Unless the batch is ``weighted``, one row serves all samples."""
    weighted: bool
    n_channels: int
    limit: float | None
    """With a limit the loss is Huber's, and the weights must be zeros and ones."""


class Entries(NamedTuple):
    """Sparse codes, cell by cell, in order of position. A cell is one tile of one sample."""

    position: np.ndarray
    atom: np.ndarray
    value: np.ndarray
    velocity: np.ndarray
    """Each value's move in the last sweep."""
    start: np.ndarray
    stop: np.ndarray


@lean_helper
def n_used(used: Any, row: int, count: int) -> int:
    """Count the indices in a row of ``used``, which lists them after their number; None has all.

    Numba compiles only the branch for the type, so atoms of one size pay nothing for this.
    """
    if used is None:
        return count
    return used[row, 0]


@lean_helper
def nth_used(used: Any, row: int, n: int) -> int:
    if used is None:
        return n
    return used[row, np.uint64(1 + n)]


@lean_helper
def _atom_at(atoms: Atoms, first: int) -> int:
    return first // (len(atoms.offsets) * len(atoms.lanes))


@lean_helper
def _load_clipped(buffer: np.ndarray, at: int, lanes: Any, limit: Any) -> Any:
    values = load(buffer, at, lanes)
    if limit is None:
        return values
    low, high = spread(-limit, buffer, lanes), spread(limit, buffer, lanes)
    values = where_greater(values, low, values, low)
    return where_greater(high, values, values, high)


@lean_helper
def _dot_chunk(
    buffer: np.ndarray, at: int, atoms: Atoms, first: int, n: int, limit: Any, sums: Any
) -> Any:
    i, lanes = nth_used(atoms.used, _atom_at(atoms, first), n), atoms.lanes
    patch = _load_clipped(buffer, at + atoms.offsets[np.uint64(i)], lanes, limit)
    return multiply_add(patch, load(atoms.chunks, first + i * len(lanes), lanes), sums)


@lean_helper
def dot(buffer: np.ndarray, at: int, atoms: Atoms, first: int, limit: Any) -> Any:
    """Correlate the patch at ``at``, clipped to any limit, with the chunks from ``first`` on."""
    n, count = 0, n_used(atoms.used, _atom_at(atoms, first), len(atoms.offsets))
    one = other = spread(0, buffer, atoms.lanes)  # Two sums halve the chain of dependent additions.
    while n + 4 <= count:
        one = _dot_chunk(buffer, at, atoms, first, n, limit, one)
        other = _dot_chunk(buffer, at, atoms, first, n + 1, limit, other)
        one = _dot_chunk(buffer, at, atoms, first, n + 2, limit, one)
        other = _dot_chunk(buffer, at, atoms, first, n + 3, limit, other)
        n += 4
    for rest in range(count & 3):
        one = _dot_chunk(buffer, at, atoms, first, n + rest, limit, one)
    return total(add(one, other))


@lean_helper
def _place_chunk(
    buffer: np.ndarray, at: int, atoms: Atoms, first: int, n: int, factor: Any
) -> None:
    i, lanes = nth_used(atoms.used, _atom_at(atoms, first), n), atoms.lanes
    here, chunk = (
        at + atoms.offsets[np.uint64(i)],
        load(atoms.chunks, first + i * len(lanes), lanes),
    )
    store(buffer, here, multiply_add(factor, chunk, load(buffer, here, lanes)))


@lean_helper
def place(buffer: np.ndarray, at: int, atoms: Atoms, first: int, amount: float) -> None:
    """Add a multiple of an atom to the patch at index ``at``."""
    n, count = 0, n_used(atoms.used, _atom_at(atoms, first), len(atoms.offsets))
    factor = spread(amount, buffer, atoms.lanes)
    while n + 4 <= count:
        _place_chunk(buffer, at, atoms, first, n, factor)
        _place_chunk(buffer, at, atoms, first, n + 1, factor)
        _place_chunk(buffer, at, atoms, first, n + 2, factor)
        _place_chunk(buffer, at, atoms, first, n + 3, factor)
        n += 4
    for rest in range(count & 3):
        _place_chunk(buffer, at, atoms, first, n + rest, factor)


@lean_helper
def next_part(part: int, kind: int) -> int:
    """Step through the subsets of the wrapping axes from the empty one, which comes back last."""
    return (part - (kind & WRAPS)) & kind & WRAPS


@lean_helper
def wrapped_dot(
    buffer: np.ndarray, at: int, kind: int, atoms: Atoms, first: int, limit: Any
) -> float:
    """`dot` for an atom of any kind. The buffer's padding is zero, which crops each part."""
    result, part = 0.0, np.int64(0)
    while True:
        result += dot(buffer, at - atoms.wrap_shifts[part], atoms, first, limit)
        part = next_part(part, kind)
        if part == 0:
            return result


@lean_helper
def weighted_place(
    buffer: np.ndarray,
    weights: np.ndarray,
    at: int,
    kind: int,
    atoms: Atoms,
    first: int,
    amount: float,
) -> None:
    """`place` for an atom of any kind, times the data weights, which are zero in the padding."""
    chunks, offsets, lanes, atom = atoms.chunks, atoms.offsets, atoms.lanes, _atom_at(atoms, first)
    factor, part = spread(amount, buffer, lanes), np.int64(0)
    while True:
        corner = at - atoms.wrap_shifts[part]
        for n in range(n_used(atoms.used, atom, len(offsets))):
            i = nth_used(atoms.used, atom, n)
            here = corner + offsets[i]
            chunk = multiply(
                load(chunks, first + i * len(lanes), lanes), load(weights, here, lanes)
            )
            store(buffer, here, multiply_add(factor, chunk, load(buffer, here, lanes)))
        part = next_part(part, kind)
        if part == 0:
            return


@lean_helper
def correlate(
    buffer: np.ndarray, at: int, kind: int, atoms: Atoms, first: int, limit: Any
) -> float:
    """Correlate with an atom of any kind, in the fastest way."""
    if kind:
        return wrapped_dot(buffer, at, kind, atoms, first, limit)
    return np.float64(dot(buffer, at, atoms, first, limit))


@lean_helper
def add_atom(
    buffer: np.ndarray,
    weights: np.ndarray,
    at: int,
    kind: int,
    atoms: Atoms,
    first: int,
    amount: float,
) -> None:
    """Add a weighted atom of any kind, in the fastest way."""
    if kind:
        weighted_place(buffer, weights, at, kind, atoms, first, amount)
    else:
        place(buffer, at, atoms, first, amount)


@lean_helper
def weighted_energy(weights: np.ndarray, at: int, kind: int, atoms: Atoms, first: int) -> float:
    """Return the atom's squared norm under the data weights."""
    chunks, offsets, lanes, atom = atoms.chunks, atoms.offsets, atoms.lanes, _atom_at(atoms, first)
    sums, part = spread(0, weights, lanes), np.int64(0)
    while True:
        corner = at - atoms.wrap_shifts[part]
        for n in range(n_used(atoms.used, atom, len(offsets))):
            i = nth_used(atoms.used, atom, n)
            chunk = load(chunks, first + i * len(lanes), lanes)
            sums = multiply_add(
                multiply(chunk, chunk), load(weights, corner + offsets[i], lanes), sums
            )
        part = next_part(part, kind)
        if part == 0:
            return np.float64(total(sums))


@lean_kernel
def reset_residuals(cells: np.ndarray, edges: np.ndarray, base: int, data: Data) -> None:
    """Give the cells the residuals of zero codes."""
    length = data.residuals.shape[1] // data.n_channels
    for cell in cells:
        sample, tile = divmod(cell, len(edges) - 1)
        residuals, signals = data.residuals[sample], data.signals[sample]
        weights = data.weights[sample % len(data.weights)]
        for channel in range(data.n_channels):
            first = channel * length + base
            for i in range(np.uint64(first + edges[tile]), np.uint64(first + edges[tile + 1])):
                residuals[i] = signals[i] * weights[i] if data.weighted else signals[i]


@lean_kernel
def subtract_model(
    cells: np.ndarray,
    n_tiles: int,
    buffers: np.ndarray,
    weights: np.ndarray,
    entries: Entries,
    atoms: Atoms,
) -> None:
    """Subtract the weighted atoms that ``entries`` place in the given cells."""
    size = len(atoms.offsets) * len(atoms.lanes)
    for cell in cells:
        sample = cell // n_tiles
        buffer, weight = buffers[sample], weights[sample % len(weights)]
        for entry in range(entries.start[cell], entries.stop[cell]):
            position, amount = entries.position[entry], -entries.value[entry]
            if amount == 0:
                continue
            at, first = atoms.base + position, entries.atom[entry] * size
            add_atom(buffer, weight, at, np.int64(atoms.kinds[position]), atoms, first, amount)


@lean_kernel
def add_patches(
    cells: np.ndarray,
    n_tiles: int,
    buffers: np.ndarray,
    entries: Entries,
    atoms: Atoms,
    sums: np.ndarray,
) -> None:
    """Add each entry times its patch to its atom's chunks in ``sums`` (the atoms' adjoint)."""
    offsets, lanes = atoms.offsets, atoms.lanes
    for cell in cells:
        buffer = buffers[cell // n_tiles]
        for entry in range(entries.start[cell], entries.stop[cell]):
            if entries.value[entry] == 0:
                continue
            position, factor = entries.position[entry], spread(entries.value[entry], buffer, lanes)
            atom = entries.atom[entry]
            first = atom * len(offsets) * len(lanes)
            kind, part = np.int64(atoms.kinds[position]), np.int64(0)
            while True:
                corner = atoms.base + position - atoms.wrap_shifts[part]
                for n in range(n_used(atoms.used, atom, len(offsets))):
                    i = nth_used(atoms.used, atom, n)
                    here, patch = first + i * len(lanes), load(buffer, corner + offsets[i], lanes)
                    store(sums, here, multiply_add(factor, patch, load(sums, here, lanes)))
                part = next_part(part, kind)
                if part == 0:
                    break
