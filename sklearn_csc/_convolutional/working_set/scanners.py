"""Two ways to correlate residuals with every atom: directly, or by Fourier transforms."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.fft

from ..._runtime.vectors import lanes, register_bytes
from .kernels.fourier import transform_tables
from .kernels.scan import GROUP, STRETCH, Findings, Ridge, Sieve, Taps, Thresholds, scan
from .kernels.spectral_scan import Blocks, Room, spectral_scan
from .layout import Layout, aligned_zeros, list_indices
from .tiles import Tiles

# Measured costs, in multiply-adds of a vector.
_PASS_COST, _SPILLED_PASS_COST = 3.5, 4.5
"""For each element of a transform and each doubling of its size; the second beyond the cache."""
_CACHED_BYTES = 2**15
_MOVE_COST = 2.0
"""To move one number between the order of positions and that of lanes."""
_SELECTION_COST, _SET_UP_COST = 5, 1e5
_SMALLEST, _MOST_SPECTRA_BYTES = 32, 2**27


def _groups(n_atoms: int, supports: np.ndarray | None) -> np.ndarray:
    """Group atoms of like size, since a group costs as much as all of its atoms reach."""
    order = np.arange(n_atoms)
    if supports is not None:
        order = np.argsort(supports.reshape(n_atoms, -1).sum(axis=1), kind="stable")
    return order[np.minimum(np.arange(n_atoms + -n_atoms % GROUP), n_atoms - 1)].reshape(-1, GROUP)


class _Direct:
    def __init__(
        self, layout: Layout, tiles: Tiles, atoms: np.ndarray, supports: np.ndarray | None
    ) -> None:
        self.base, self.edges, self.n_atoms = layout.base, tiles.edges, len(atoms)
        self.cost = _direct_cost(layout, tiles, atoms, supports)
        groups = _groups(len(atoms), supports)
        values = (
            atoms.reshape(len(atoms), -1)[groups].swapaxes(1, 2).astype(layout.dtype, order="C")
        )
        used = None if supports is None else list_indices(supports[groups].any(axis=1))
        # The four sums fill half of the vector registers.
        wide = lanes({64: 256, 32: 64, 16: 32}[register_bytes()] // layout.dtype.itemsize)
        self.taps = Taps(values, layout.tap_offsets, wide, groups, used)

    def __call__(
        self,
        cells: np.ndarray,
        residuals: np.ndarray,
        thresholds: Thresholds,
        sieve: Sieve,
        findings: Findings,
        ridge: Ridge | None,
    ) -> None:
        scratch = np.empty((2, STRETCH), residuals.dtype)
        if ridge is not None:
            ridge = ridge._replace(room=np.zeros((self.n_atoms, STRETCH), residuals.dtype))
        where = (cells, self.edges, residuals, self.base)
        scan(*where, self.taps, thresholds, sieve, findings, scratch, ridge)


class _Cutting(NamedTuple):
    """How transforms of one size would cut a tile into blocks, and an atom's rows into pieces."""

    size: int
    row: int
    per_row: int
    hop: int
    piece: int
    n_pieces: int
    n_served: int
    """The blocks that hold the tile's positions, in whole vectors."""
    n_read: int

    @classmethod
    def of(cls, size: int, layout: Layout, longest: int) -> "_Cutting":
        length, width = layout.atom_shape[-1], _width(layout)
        piece = length if 3 * length <= 2 * size or len(layout.grid) > 1 else size // 2
        hop = size - piece + (piece == length)
        row, per_row, n_pieces = hop, 1, -(-length // piece)
        ahead = n_pieces - 1
        if len(layout.grid) > 1:
            row, per_row = layout.grid[-1], -(-layout.code_lengths[-1] // hop)
            ahead = (layout.reach - layout.padded_row) // row * per_row
        n_served = _round_up(-(-longest // row) * per_row, width)
        n_read = (_round_up(n_served + ahead, width) // width | 1) * width  # Odd, for the cache.
        return cls(size, row, per_row, hop, piece, n_pieces, n_served, n_read)

    def cost(self, layout: Layout, n_atoms: int, supports: np.ndarray | None) -> float:
        """Estimate the work of a tile."""
        width, size, item = _width(layout), self.size, layout.dtype.itemsize
        n_pieces = layout.n_channels * math.prod(layout.atom_shape[:-1]) * self.n_pieces
        if (
            n_atoms * n_pieces + layout.n_channels * self.n_read
        ) * size * item > _MOST_SPECTRA_BYTES:
            return math.inf
        per_pass = _PASS_COST if 4 * size * width * item <= _CACHED_BYTES else _SPILLED_PASS_COST
        transform = per_pass * math.log2(size) + 6
        inverse = _round_up(n_atoms, GROUP) / 2 * (5 * _filled(supports) * n_pieces + transform)
        forward = layout.n_channels * (transform + _MOVE_COST * width)
        moves = 2 * _MOVE_COST * self.hop * self.n_served
        return size * (inverse * self.n_served + forward * self.n_read) / width + moves

    def pieces(self, atoms: np.ndarray) -> np.ndarray:
        """Cut atoms, or masks of their taps, into ``(n_atoms, n_pieces, piece)``."""
        padded = np.zeros((*atoms.shape[:-1], self.n_pieces * self.piece), atoms.dtype)
        padded[..., : atoms.shape[-1]] = atoms
        return padded.reshape(len(atoms), -1, self.piece)


class _Spectral:
    def __init__(
        self,
        layout: Layout,
        tiles: Tiles,
        atoms: np.ndarray,
        supports: np.ndarray | None,
        cutting: _Cutting,
    ) -> None:
        self.base, self.edges, size = layout.base, tiles.edges, cutting.size
        self.cost = cutting.cost(layout, len(atoms), supports)
        geometry = (cutting.row, cutting.per_row, cutting.hop, cutting.n_read, layout.n_channels)
        self.blocks = Blocks(*geometry, *transform_tables(size, layout.dtype))
        groups = _groups(len(atoms), supports)
        pieces = cutting.pieces(atoms.astype(layout.dtype))
        spectra = scipy.fft.rfft(pieces, size, norm="forward")[groups].transpose(0, 3, 2, 1)
        channel, within = np.divmod(layout.tap_offsets[:: layout.atom_shape[-1]], layout.length)
        offsets = channel * cutting.n_read + within // cutting.row * cutting.per_row
        used = None
        if supports is not None:
            used = list_indices(cutting.pieces(supports)[groups].any(axis=(1, 3)))
        self.taps = Taps(
            spectra.copy().view(layout.dtype),
            np.add.outer(offsets, np.arange(cutting.n_pieces)).ravel(),
            lanes(_width(layout)),
            groups,
            used,
        )

    def __call__(
        self,
        cells: np.ndarray,
        residuals: np.ndarray,
        thresholds: Thresholds,
        sieve: Sieve,
        findings: Findings,
        ridge: Ridge | None,
    ) -> None:
        blocks, width, dtype = self.blocks, len(self.taps.lanes), residuals.dtype
        size = len(blocks.order)
        work = aligned_zeros(3 * 2 * size * width, dtype).reshape(3, -1)
        room = Room(
            aligned_zeros((size + 2) * blocks.n_channels * blocks.n_read, dtype),
            work[:2],
            work[2],
            np.empty(width + 1, np.int64),
            np.empty((2, (width // blocks.per_row + 2) * blocks.row), dtype),
        )
        where = (cells, self.edges, residuals, self.base, blocks)
        spectral_scan(*where, self.taps, thresholds, sieve, findings, room, ridge)


Scanner: TypeAlias = _Direct | _Spectral


def make_scanner(
    layout: Layout, tiles: Tiles, atoms: np.ndarray, supports: np.ndarray | None
) -> Scanner:
    """Return the cheaper way to scan the tiles with atoms that are divided by their penalties."""
    least, best = _direct_cost(layout, tiles, atoms, supports) - _SET_UP_COST / tiles.count, None
    size = _SMALLEST
    while least > 0 and size <= 16 * max(layout.atom_shape[-1], 8):
        if len(layout.grid) == 1 or size > layout.atom_shape[-1]:
            cutting = _Cutting.of(size, layout, tiles.longest)
            if (cost := cutting.cost(layout, len(atoms), supports)) < least:
                least, best = cost, cutting
        size *= 2
    if best is None:
        return _Direct(layout, tiles, atoms, supports)
    return _Spectral(layout, tiles, atoms, supports, best)


def _direct_cost(
    layout: Layout, tiles: Tiles, atoms: np.ndarray, supports: np.ndarray | None
) -> float:
    each = _filled(supports) * atoms[0].size + _SELECTION_COST
    return _round_up(len(atoms), GROUP) * each * tiles.longest / _width(layout)


def _filled(supports: np.ndarray | None) -> float:
    return 1.0 if supports is None else float(supports.mean())


def _width(layout: Layout) -> int:
    return register_bytes() // layout.dtype.itemsize


def _round_up(count: int, multiple: int) -> int:
    return count + -count % multiple
