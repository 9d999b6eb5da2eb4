"""Sums over the patches of a signal and over the stripes of a code, on any array namespace.

There is one atom-sized patch at every position of a circular signal, and otherwise at every
position where it lies inside the signal. Along an axis that is shorter than the atoms, a patch is
the whole axis. A patch's stripe is the set of coefficients whose atoms reach into it.
"""

from collections.abc import Callable, Sequence
from operator import add
from typing import NamedTuple, TypeAlias

from ..._runtime.arrays import Array, namespace, zeros
from .geometry import code_lengths

Combine: TypeAlias = Callable[[Array, Array], Array]


class Windows(NamedTuple):
    """Sliding boxes on the last axes of an array. Box ``i`` starts at entry ``i - lead``."""

    lengths: tuple[int, ...]
    """The lengths of the axes that the boxes slide over."""
    widths: tuple[int, ...]
    leads: tuple[int, ...]
    counts: tuple[int, ...]
    """The number of boxes along each axis."""
    circular: bool
    """Whether boxes wrap round; otherwise what lies outside the array counts as zero."""

    def sums(self, array: Array, combine: Combine = add) -> Array:
        """Sum ``(..., *lengths)`` over each box, giving ``(..., *counts)``."""
        for axis, width in enumerate(self.widths, start=-len(self.widths)):
            size = self.counts[axis] + width - 1
            array = extend(array, axis, self.leads[axis], size, self.circular)
            array = _slide(array, axis, width, combine)
        return array

    def spread(self, values: Array, combine: Combine = add) -> Array:
        """The adjoint of `sums`: give each entry the sum of the values of the boxes it is in."""
        leads = tuple(width - 1 - lead for width, lead in zip(self.widths, self.leads, strict=True))
        adjoint = Windows(self.counts, self.widths, leads, self.lengths, self.circular)
        return adjoint.sums(values, combine)

    def largest_around(self, values: Array) -> Array:
        """Give each entry the largest of the non-negative values of the boxes it is in."""
        return self.spread(values, namespace(values).maximum)


def patch_windows(spatial: Sequence[int], atom_shape: Sequence[int], boundary: str) -> Windows:
    """Return the patches, as boxes on the spatial axes of signals."""
    widths, circular = tuple(map(min, spatial, atom_shape)), boundary == "circular"
    counts = code_lengths(spatial, widths, "circular" if circular else "valid")
    return Windows(tuple(spatial), widths, (0,) * len(widths), counts, circular)


def stripe_windows(spatial: Sequence[int], atom_shape: Sequence[int], boundary: str) -> Windows:
    """Return each patch's stripe, as boxes on code maps. No box holds a position twice."""
    patches = patch_windows(spatial, atom_shape, boundary)
    widths = tuple(patch + atom - 1 for patch, atom in zip(patches.widths, atom_shape, strict=True))
    if patches.circular:
        widths = tuple(map(min, widths, spatial))
    leads = tuple(0 if boundary == "full" else atom - 1 for atom in patches.widths)
    lengths = code_lengths(spatial, atom_shape, boundary)
    return Windows(lengths, widths, leads, patches.counts, patches.circular)


def extend(array: Array, axis: int, lead: int, size: int, circular: bool) -> Array:
    """Return ``size`` entries from index ``-lead`` on, wrapping at most once or adding zeros."""
    length = array.shape[axis]
    tail = size - lead - length
    if lead == 0 and tail <= 0:
        return _cut(array, axis, 0, size)
    before, after = _cut(array, axis, length - min(lead, length), length), array
    if not circular:
        shape = list(array.shape)
        shape[axis] = max(lead, tail)
        before = after = zeros(tuple(shape), array)
    parts = [_cut(before, axis, 0, lead), array, _cut(after, axis, 0, max(tail, 0))]
    return _cut(namespace(array).concat(parts, axis=axis), axis, 0, size)


def _cut(array: Array, axis: int, start: int, stop: int) -> Array:
    return array[(*[slice(None)] * (axis % array.ndim), slice(start, stop), ...)]


def _slide(array: Array, axis: int, width: int, combine: Combine) -> Array:
    """Sum by doubling. Unlike differences of running sums, this keeps small values and zeros."""
    count = array.shape[axis] - width + 1
    total, covered, span = None, 0, 1
    while True:
        if width & span:
            part = _cut(array, axis, covered, covered + count)
            total, covered = part if total is None else combine(total, part), covered + span
        if covered == width:
            return total
        length = array.shape[axis]
        array, span = (
            combine(_cut(array, axis, 0, length - span), _cut(array, axis, span, length)),
            2 * span,
        )
