"""The flat memory layout on which the compiled kernels work.

Each channel of a sample is stored in C order on a grid with ``atom length - 1`` zeros after every
axis, behind a leading run of zeros. One row's trailing zeros are the next row's leading ones, so
an atom that hangs over any edge meets only padding. A position is a flat index into that grid.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._runtime.vectors import lanes, register_bytes
from ..model.geometry import code_lengths, crop
from .kernels.patches import NOT_A_POSITION, WEIGHTED, Atoms

SLACK = 64
"""Elements after the last position that the widest vector may read."""


class Layout:
    """Where samples, positions and taps lie in a buffer. Circular atoms must be folded first."""

    def __init__(
        self, sample_shape: Sequence[int], atom_shape: Sequence[int], boundary: str, dtype: np.dtype
    ) -> None:
        self.n_channels, self.spatial = sample_shape[0], tuple(sample_shape[1:])
        self.atom_shape, self.boundary, self.dtype = tuple(atom_shape), boundary, dtype
        self.code_lengths = code_lengths(self.spatial, atom_shape, boundary)
        overhang = (
            np.array(atom_shape) - 1 if boundary != "valid" else np.zeros(len(atom_shape), int)
        )
        grid = overhang + self.spatial
        grid[1:] += 8 * (grid[1:] % 128 == 0)  # Rows a power of two apart would share cache sets.
        self.grid = tuple(map(int, grid))
        self.strides = np.array([math.prod(self.grid[axis + 1 :]) for axis in range(len(grid))])
        self.origin = int(overhang @ self.strides)
        self.base = self.origin if boundary == "circular" else 0
        self.n_rows = max(self.spatial[0], self.code_lengths[0])
        self.n_positions = self.n_rows * int(self.strides[0])
        self.width = _chunk_width(atom_shape[-1], dtype)
        self.padded_row = -(-atom_shape[-1] // self.width) * self.width
        self.reach = int((np.array(atom_shape) - 1)[:-1] @ self.strides[:-1]) + self.padded_row
        """The span of buffer that placing one atom writes to, in each channel."""
        self.length = self.origin + math.prod(self.grid) + self.reach + SLACK
        self.kinds = self._kinds()
        self.tap_offsets = self._offsets(np.arange(atom_shape[-1]))
        self._chunk_offsets = self._offsets(np.arange(0, self.padded_row, self.width))
        periods = (self.strides * self.spatial).tolist()
        shifts = [sum(p for axis, p in enumerate(periods) if part >> axis & 1) for part in range(8)]
        self._wrap_shifts = np.array(shifts)

    def new_buffers(self, n_samples: int) -> np.ndarray:
        """Return zeroed buffers, one row for each sample."""
        return np.zeros((n_samples, self.n_channels * self.length), self.dtype)

    def interior(self, buffers: np.ndarray) -> np.ndarray:
        """View the signals inside ``buffers`` as ``(n_samples, n_channels, *spatial)``."""
        return crop(self._on_grid(buffers), self.spatial)

    def set_halo(self, buffers: np.ndarray, wrapped: bool) -> None:
        """Continue circular signals into the padding, as the scan needs, or zero it again."""
        if self.boundary == "circular":
            for axis, (n, m) in enumerate(zip(self.spatial, self.atom_shape, strict=True), start=2):
                along = self._on_grid(buffers).swapaxes(0, axis)
                along[n : n + m - 1] = along[: m - 1] if wrapped else 0

    def positions(self, code_index: np.ndarray) -> np.ndarray:
        """Convert flat indices into one code map to positions."""
        return np.ravel_multi_index(np.unravel_index(code_index, self.code_lengths), self.grid)

    def on_positions(self, maps: np.ndarray) -> np.ndarray:
        """Spread ``(a, b, *code_lengths)`` over the positions, with slack for wide loads."""
        spread = np.zeros((*maps.shape[:2], self.n_positions + SLACK), self.dtype)
        gridded = spread[..., : self.n_positions].reshape(*maps.shape[:2], -1, *self.grid[1:])
        crop(gridded, self.code_lengths)[...] = maps
        return spread

    def pack(self, atoms: np.ndarray, kinds: np.ndarray, supports: np.ndarray | None) -> Atoms:
        """Cut atoms into aligned chunks. ``supports`` marks the taps of atoms of several sizes."""
        chunks = aligned_zeros(len(atoms) * len(self._chunk_offsets) * self.width, self.dtype)
        self.unpack(chunks)[...] = atoms
        energy = np.square(chunks.reshape(len(atoms), -1), dtype=np.float64).sum(axis=1)
        used = None if supports is None else list_indices(supports[..., :: self.width])
        return Atoms(
            chunks,
            self._chunk_offsets,
            lanes(self.width),
            energy,
            kinds,
            self._wrap_shifts,
            self.base,
            used,
        )

    def unpack(self, chunks: np.ndarray) -> np.ndarray:
        """View chunks as atoms."""
        rows = chunks.reshape(-1, self.n_channels, *self.atom_shape[:-1], self.padded_row)
        return rows[..., : self.atom_shape[-1]]

    def _on_grid(self, buffers: np.ndarray) -> np.ndarray:
        channels = buffers.reshape(len(buffers), self.n_channels, self.length)
        grids = channels[..., self.origin : self.origin + math.prod(self.grid)]
        return grids.reshape(len(buffers), self.n_channels, *self.grid)

    def _offsets(self, along_row: np.ndarray) -> np.ndarray:
        offsets = np.arange(self.n_channels) * self.length
        for m, stride in zip(self.atom_shape[:-1], self.strides[:-1], strict=True):
            offsets = np.add.outer(offsets, np.arange(m) * stride)
        return np.add.outer(offsets, along_row).ravel()

    def _kinds(self) -> np.ndarray:
        kinds = np.zeros((self.n_rows, *self.grid[1:]), np.uint8)
        for axis, (n, m) in enumerate(zip(self.spatial, self.atom_shape, strict=True)):
            along = kinds.swapaxes(0, axis)
            if self.boundary == "full":
                along[: m - 1] |= WEIGHTED
                along[n:] |= WEIGHTED
            elif self.boundary == "circular":
                along[n - m + 1 :] |= WEIGHTED | 1 << axis
            along[self.code_lengths[axis] :] |= NOT_A_POSITION
        return kinds.ravel()


def list_indices(masks: np.ndarray) -> np.ndarray:
    """Return a row for each mask: the number of its marks, and then their flat indices."""
    flat = masks.reshape(len(masks), -1)
    return np.column_stack([flat.sum(axis=1), np.argsort(~flat, axis=1, kind="stable")]).copy()


def aligned_zeros(size: int, dtype: np.dtype) -> np.ndarray:
    """Return zeros that start on a cache line."""
    room = np.zeros(size + 64, dtype)
    skip = -room.__array_interface__["data"][0] % 64 // room.itemsize
    return room[skip : skip + size]


def _chunk_width(row_length: int, dtype: np.dtype) -> int:
    """Take eight lanes, or sixteen where they fit one register and add little padding."""
    fits = 16 * dtype.itemsize <= register_bytes()
    return 16 if fits and (-row_length % 16 < 8 or row_length > 64) else 8
