"""Cutting a sample into the small, independent signals that dilated atoms code.

An atom whose taps are ``scale`` entries apart meets only every ``scale``-th entry: one polyphase
part of the sample. The sample has been smoothed to that scale, so its parts are much alike and a
few of them serve. Long parts are cut further, into pieces that stay in the cache.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..._base.axes import n_long_axes

_MOST_POSITIONS = 2048
"""In one piece."""
_FEWEST_POSITIONS = 48
"""In all pieces together, where the sample has as many: pooling fewer would be noisy."""


class Pieces(NamedTuple):
    """Pieces of one shape, each with a margin of half an atom, and flattened."""

    sources: np.ndarray
    """``(n_pieces, piece size)``: the flat index into the sample, or -1 beyond its edges."""
    corners: np.ndarray
    """The index into a piece of an atom's first tap, at each position."""
    taps: tuple[int, ...]
    """The distance of each tap from the first."""
    places: np.ndarray
    """``(n_pieces, n_positions, n_axes)``: the atom's centre, as a fraction of each axis."""

    @property
    def centres(self) -> np.ndarray:
        """``(n_pieces, n_positions)``: the sources of the atom's middle tap."""
        return self.sources.take(self.corners + self.taps[len(self.taps) // 2], axis=1)


def cut_pieces(spatial: tuple[int, ...], atom_shape: tuple[int, ...], scale: int) -> Pieces:
    """Lay out samples of one shape for atoms whose lengths are odd."""
    n_axes, n_coded = len(spatial), n_long_axes(atom_shape)
    along = []
    for axis, (length, width) in enumerate(zip(spatial, atom_shape, strict=True)):
        index = _cut_axis(length, width, scale, n_coded)
        others = [other for other in range(2 * n_axes) if other % n_axes != axis]
        along.append(np.expand_dims(index, others))
    along = list(np.broadcast_arrays(*along))
    shape = along[0].shape[n_axes:]
    along = [index.reshape(-1, math.prod(shape)) for index in along]
    inside = reduce(
        np.logical_and,
        ((index >= 0) & (index < n) for index, n in zip(along, spatial, strict=True)),
    )
    sources = np.where(inside, np.ravel_multi_index(along, spatial, mode="clip"), -1)
    corners = _sweep_order(shape, atom_shape)
    taps = np.ravel_multi_index(tuple(np.indices(atom_shape)), shape).ravel()
    centres = np.stack([index[:, corners + taps[len(taps) // 2]] for index in along], axis=-1)
    places = np.ascontiguousarray((centres + 0.5) / spatial, np.float32)
    return Pieces(sources, corners, tuple(taps.tolist()), places)


def _cut_axis(length: int, width: int, scale: int, n_axes: int) -> np.ndarray:
    """Return the indices along one axis, with a row for each phase and piece."""
    period, n_positions = min(scale, length), -(-length // scale)
    wanted = math.ceil(_FEWEST_POSITIONS ** (1 / n_axes) * period / length)
    n_phases = min(period, max(wanted, 2 if n_axes == 1 else 1))
    n_pieces = math.ceil(n_positions / _MOST_POSITIONS ** (1 / n_axes))
    size = -(-n_positions // n_pieces)
    phases = (2 * np.arange(n_phases) + 1) * period // (2 * n_phases)
    starts = np.add.outer(phases, np.arange(n_pieces) * size * scale).ravel()
    return np.add.outer(starts, scale * (np.arange(size + width - 1) - width // 2))


def _sweep_order(shape: tuple[int, ...], atom_shape: tuple[int, ...]) -> np.ndarray:
    """Order positions in runs that do not overlap, each far from the run before it.

    From left to right, coordinate descent needs several times as many sweeps.
    """
    widths = np.array(atom_shape)
    index = np.indices(shape - widths + 1).reshape(len(shape), -1)
    run = np.ravel_multi_index(tuple(index % widths[:, None]), atom_shape) * 7 % widths.prod()
    return np.ravel_multi_index(tuple(index[:, np.argsort(run, kind="stable")]), shape)
