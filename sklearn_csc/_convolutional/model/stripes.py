"""The stripes of a code as the columns of a matrix, and the dictionary that maps them to patches.

With ``stripes = stripe_windows(...)`` and ``patches = patch_windows(...)``, for every boundary::

    stripe_dictionary(atoms, stripes) @ extract_stripes(z, stripes) == extract_patches(D z, patches)
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._runtime.arrays import Array, like, namespace, zeros
from .geometry import code_lengths, fold_atoms, pad_end
from .patches import extract_patches, overlap_add
from .windows import Windows, extend

_BAND_ENTRIES = 2**19
"""The entries of one sample that a band's largest array holds, unless a single row has more."""


def extract_stripes(codes: Array, stripes: Windows) -> Array:
    """Return ``(n_samples, n_atoms * prod(widths), n_stripes)`` from shaped codes."""
    bands = Bands(stripes, stripes.counts[0])
    return bands.columns(bands.cut(codes)[0])


def add_stripes(matrix: Array, stripes: Windows) -> Array:
    """The adjoint of `extract_stripes`: add each column to the codes where its stripe lies."""
    bands = Bands(stripes, stripes.counts[0])
    return bands.join([bands.slab(matrix)])


def stripe_dictionary(atoms: Array, stripes: Windows) -> Array:
    """Return all shifts of the atoms as a patch sees them: ``(patch size, stripe size)``."""
    xp, n_axes = namespace(atoms), len(stripes.widths)
    shifts = fold_atoms(atoms, stripes.lengths, "circular") if stripes.circular else atoms
    for axis in reversed(range(n_axes)):
        length, width = shifts.shape[2 + axis], stripes.widths[axis]
        n_rows = length if stripes.circular else width - length + 1
        taps = np.arange(n_rows)[:, None] - np.arange(width) + length - 1
        taps = taps % stripes.lengths[axis] if stripes.circular else taps
        taps[(taps < 0) | (taps > length)] = length
        before, after = shifts.shape[: 2 + axis], shifts.shape[3 + axis :]
        padded = pad_end(shifts, (length + 1, *after))
        shifts = xp.take(padded, like(taps.ravel(), atoms), axis=2 + axis)
        shifts = xp.reshape(shifts, (*before, n_rows, width, *after))
    order = (1, *range(2, shifts.ndim, 2), 0, *range(3, shifts.ndim, 2))
    n_columns = atoms.shape[0] * math.prod(stripes.widths)
    return xp.reshape(xp.permute_dims(shifts, order), (-1, n_columns))


def footprints(spatial: Sequence[int], atom_shape: Sequence[int], boundary: str) -> Windows:
    """Return the box of signal under each code position. Circular atoms must be folded first."""
    leads = tuple(m - 1 if boundary == "full" else 0 for m in atom_shape)
    counts = code_lengths(spatial, atom_shape, boundary)
    return Windows(tuple(spatial), tuple(atom_shape), leads, counts, boundary == "circular")


def centred_stripes(lengths: Sequence[int], atom_shape: Sequence[int], circular: bool) -> Windows:
    """Return the stripe round each code position: the positions whose atoms overlap its own."""
    widths = tuple(2 * m - 1 for m in atom_shape)
    if circular:
        widths, atom_shape = tuple(map(min, widths, lengths)), tuple(map(min, atom_shape, lengths))
    leads = tuple(m - 1 for m in atom_shape)
    return Windows(tuple(lengths), widths, leads, tuple(lengths), circular)


def band_rows(counts: Sequence[int], entries_per_position: int) -> int:
    """Return the rows in a band. They follow from the shapes, so no result depends on n_jobs."""
    return max(1, _BAND_ENTRIES // (entries_per_position * math.prod(counts[1:])))


class Bands:
    """Sliding boxes in bands of ``n_rows`` along their first axis, to work on one at a time.

    A band's *slab* is the part of the array that its boxes cover, with its margins filled in.
    """

    def __init__(self, windows: Windows, n_rows: int) -> None:
        self.windows, count = windows, windows.counts[0]
        self.rows = [slice(at, min(at + n_rows, count)) for at in range(0, count, n_rows)]
        self._extent = [n + m - 1 for n, m in zip(windows.counts, windows.widths, strict=True)]

    def cut(self, array: Array) -> list[Array]:
        """Return the slabs of an ``(n_samples, n_maps, *lengths)`` array."""
        windows = self.windows
        for axis, (lead, size) in enumerate(zip(windows.leads, self._extent, strict=True), start=2):
            array = extend(array, axis, lead, size, windows.circular)
        margin = windows.widths[0] - 1
        return [array[:, :, rows.start : rows.stop + margin, ...] for rows in self.rows]

    def join(self, slabs: Sequence[Array]) -> Array:
        """The adjoint of `cut`."""
        array = zeros((*slabs[0].shape[:2], *self._extent), slabs[0])
        for rows, slab in zip(self.rows, slabs, strict=True):
            array[:, :, rows.start : rows.start + slab.shape[2], ...] += slab
        lengths, _, leads, _, circular = self.windows
        for axis, (lead, length) in enumerate(zip(leads, lengths, strict=True), start=2):
            array = _retract(array, axis, lead, length, circular)
        return array

    def split(self, array: Array) -> list[Array]:
        """Return each band's rows of an array that broadcasts to ``(..., *counts)``."""
        return [array if array.shape[2] == 1 else array[:, :, rows, ...] for rows in self.rows]

    def columns(self, slab: Array) -> Array:
        """Return the boxes of a slab as ``(n_samples, n_maps * prod(widths), n_boxes)``."""
        return extract_patches(slab, self._inside(slab.shape[2] - self.windows.widths[0] + 1))

    def slab(self, columns: Array) -> Array:
        """The adjoint of `columns`."""
        n_rows = columns.shape[2] // math.prod(self.windows.counts[1:])
        return overlap_add(columns, self._inside(n_rows))

    def _inside(self, n_rows: int) -> Windows:
        _, widths, _, counts, _ = self.windows
        lengths = (n_rows + widths[0] - 1, *self._extent[1:])
        return Windows(lengths, widths, (0,) * len(widths), (n_rows, *counts[1:]), False)


def _retract(array: Array, axis: int, lead: int, length: int, circular: bool) -> Array:
    """The adjoint of `extend`, which may overwrite ``array``."""
    before, end = (slice(None),) * axis, lead + length
    tail = array.shape[axis] - end
    if circular and lead:
        array[(*before, slice(length, end), ...)] += array[(*before, slice(lead), ...)]
    if circular and tail:
        array[(*before, slice(lead, lead + tail), ...)] += array[(*before, slice(end, None), ...)]
    return array[(*before, slice(lead, end), ...)]
