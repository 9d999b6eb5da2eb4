"""The convolutional dictionary on sparse codes: a batch's codes and residuals on the CPU."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy.sparse

from ..._runtime.arrays import divide
from ..._runtime.threads import ThreadPool
from ..model.codes import index_type
from ..model.geometry import fold_atoms, support_masks
from ..objective.loss import Loss, SquaredLoss
from ..objective.penalty import GapTerms
from .kernels.bands import list_by_atom
from .kernels.patches import WEIGHTED, Data, Entries, add_patches, reset_residuals, subtract_model
from .kernels.sums import ALIGNMENT, CONJUGATE, LOSS, sum_loss
from .layout import Layout, aligned_zeros
from .tiles import Tiles

_MOST_PARTS, _PART_WORK = 16, 10**6
_MOST_REMEMBERED = 2**16


def _arrange(
    shape: tuple[int, ...], atom_shape: tuple[int, ...], boundary: str, dtype: np.dtype
) -> tuple[Layout, Tiles]:
    layout = Layout(shape[1:], atom_shape, boundary, dtype)
    return layout, Tiles(layout, shape[0])


_arrange_small = lru_cache(16)(_arrange)
"""For a stream of short series, arranging each would take longer than coding it."""


class SparseModel:
    """Sparse codes ``z`` together with ``weights * (signals - D z)`` in the kernels' layout.

    It keeps a copy of the signals in that layout, less any intercept.
    """

    def __init__(
        self,
        signals: np.ndarray,
        atoms: np.ndarray,
        boundary: str,
        data_weights: np.ndarray | None = None,
        codes: scipy.sparse.csr_array | None = None,
        *,
        loss: Loss | None = None,
        atom_shapes: np.ndarray | None = None,
    ) -> None:
        self.loss, self.data_weights = loss or SquaredLoss(), data_weights
        self.weighted = data_weights is not None
        folded_shape = fold_atoms(atoms, signals.shape[2:], boundary).shape[2:]
        arrange = _arrange_small if signals.size <= _MOST_REMEMBERED else _arrange
        self.layout, self.tiles = arrange(signals.shape, folded_shape, boundary, signals.dtype)
        layout = self.layout
        padded, self.residuals = layout.new_buffers(len(signals)), layout.new_buffers(len(signals))
        layout.interior(padded)[...] = self.loss.centre(signals, data_weights)
        self.weights = layout.new_buffers(len(signals) if self.weighted else 1)
        layout.interior(self.weights)[...] = data_weights if self.weighted else 1
        self.data = Data(
            padded, self.residuals, self.weights, self.weighted, layout.n_channels, self.loss.limit
        )
        self._losses = np.zeros((*self.tiles.shape, 3))
        self._kinds = layout.kinds | np.uint8(WEIGHTED) if self.weighted else layout.kinds
        self.supports, self.atom_size = None, layout.n_channels * math.prod(folded_shape)
        if atom_shapes is not None:
            self.supports = support_masks(atom_shapes, folded_shape).repeat(layout.n_channels, 1)
            self.atom_size = int(self.supports.sum()) // len(atoms)
        self.set_atoms(atoms)
        self.set_codes(codes)

    @property
    def signals(self) -> np.ndarray:
        """A view, made anew so that it still is one after a model has travelled to a worker."""
        return self.layout.interior(self.data.signals)

    def set_atoms(self, atoms: np.ndarray) -> None:
        """Replace the atoms. The residuals are out of date until `refresh`."""
        self.atom_shape = atoms.shape[2:]
        self.atoms = fold_atoms(atoms, self.layout.spatial, self.layout.boundary)
        self.packed = self.layout.pack(self.atoms, self._kinds, self.supports)

    def set_codes(self, codes: scipy.sparse.csr_array | None) -> None:
        """Replace the codes by flat CSR rows, or by zeros. `refresh` must follow."""
        layout = self.layout
        if codes is None:
            nothing, bounds = np.zeros(0), np.zeros(len(self.tiles.cells), np.int64)
            indices = np.zeros(0, np.int64), np.zeros(0, np.int32)
            self.entries = Entries(*indices, nothing, nothing, bounds, bounds)
            return
        atom, index = np.divmod(codes.indices.astype(np.int64), math.prod(layout.code_lengths))
        position = layout.positions(index)
        offsets = np.arange(len(self.residuals)) * layout.n_positions
        key = np.repeat(offsets, np.diff(codes.indptr)) + position
        order = np.argsort(key, kind="stable")
        bounds = np.searchsorted(key[order], offsets[:, None] + self.tiles.edges)
        self.entries = Entries(
            position[order],
            atom[order].astype(np.int32),
            codes.data[order].astype(np.float64),
            np.zeros(len(order)),
            bounds[:, :-1].flatten(),
            bounds[:, 1:].flatten(),
        )

    def nonzeros(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the indices into ``entries`` of the non-zero coefficients, and their samples."""
        # The gaps between cells hold zeros.
        chosen = np.flatnonzero(self.entries.value != 0)
        firsts = np.searchsorted(chosen, self.entries.start[:: self.tiles.count])
        return chosen, np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(chosen)))

    def codes(self) -> scipy.sparse.csr_array:
        """Return the codes as flat CSR rows."""
        layout, count = self.layout, int(np.count_nonzero(self.entries.value))
        code_shape = (len(self.atoms), *layout.code_lengths)
        shape = (len(self.residuals), math.prod(code_shape))
        values, columns, starts = rows = (
            np.empty(count),
            np.empty(count, np.int64),
            np.empty(shape[0] + 1, np.int64),
        )
        room = np.empty(len(self.atoms), np.int64)
        list_by_atom(self.entries, np.array(layout.grid), np.array(code_shape), room, rows)
        integers = index_type(shape[1], count)
        return scipy.sparse.csr_array(
            (values.astype(layout.dtype), columns.astype(integers), starts.astype(integers)), shape
        )

    def refresh(self, pool: ThreadPool, samples: np.ndarray | None = None) -> None:
        """Compute the residuals afresh, of all samples or of those in a mask."""
        tiles, cells = self.tiles, self.tiles.of(samples)
        self._map_cells(pool, reset_residuals, cells)
        if len(self.entries.value):
            for parity in range(min(2, tiles.count)):  # An atom may reach into the next tile.
                mine = cells if tiles.count == 1 else cells[parity::2].copy()
                model = (self.residuals, self.weights, self.entries, self.packed)
                pool.deal(subtract_model, mine, self._work(mine), tiles.count, *model)

    def gradients(self) -> np.ndarray:
        """Return the loss's gradient in the layout of the residuals, once those are centred."""
        limit = self.loss.limit
        return self.residuals if limit is None else np.clip(self.residuals, -limit, limit)

    def centre(self, samples: np.ndarray | slice = slice(None)) -> np.ndarray | float:
        """Refit any intercept of some samples to their residuals, and return its change."""
        if not self.loss.has_intercept:
            return 0.0
        change = self.loss.location(*self._plain_residuals(samples))
        self.shift_intercept(change, samples)
        return change

    def shift_intercept(self, change: np.ndarray, samples: np.ndarray | slice) -> None:
        self.signals[samples] -= change
        weights = self._data_weights(samples)
        self.layout.interior(self.residuals)[samples] -= change * (
            1 if weights is None else weights
        )

    def _work(self, cells: np.ndarray) -> float:
        """Return the multiply-adds of one visit to each entry of some cells."""
        return len(self.entries.value) * self.atom_size * len(cells) / len(self.tiles.cells)

    def atom_correlation(self, pool: ThreadPool) -> np.ndarray:
        """Correlate the loss's gradient with the codes: minus its gradient in the atoms."""
        cells, size, dtype = self.tiles.cells, len(self.packed.chunks), self.layout.dtype
        # The parts do not depend on the pool, so neither does the rounding of their sum.
        work = len(self.entries.value) * self.atom_size
        n_parts = min(len(cells), _MOST_PARTS, 1 + work // _PART_WORK)
        sums, gradients = (
            aligned_zeros(n_parts * size, dtype).reshape(n_parts, size),
            self.gradients(),
        )

        def add(part: int) -> None:
            mine = cells[part::n_parts].copy()
            add_patches(mine, self.tiles.count, gradients, self.entries, self.packed, sums[part])

        pool.map(add, range(n_parts))
        folded = self.layout.unpack(sums.sum(axis=0))
        if folded.shape[2:] == self.atom_shape:
            return folded
        extra = [(0, m - n) for m, n in zip(self.atom_shape, folded.shape[2:], strict=True)]
        return np.pad(folded, [(0, 0), (0, 0), *extra], mode="wrap")

    def loss_sums(self, pool: ThreadPool, cells: np.ndarray) -> np.ndarray:
        """Renew the loss's sums over some cells, and return all as (sample, tile, column)."""
        self._map_cells(pool, sum_loss, cells, self._losses)
        return self._losses

    def gap_terms(self, pool: ThreadPool) -> GapTerms:
        """Return the loss's terms for each sample, with its gradient as the dual direction."""
        sums = self.loss_sums(pool, self.tiles.cells).sum(axis=1).T
        largest_multiple = float(self.loss.limit is not None)
        return GapTerms(sums[LOSS], sums[ALIGNMENT], sums[CONJUGATE], largest_multiple)

    def _map_cells(
        self, pool: ThreadPool, kernel: Callable[..., None], cells: np.ndarray, *more: np.ndarray
    ) -> None:
        """Run a kernel that passes once over the cells' data."""
        work = len(cells) * self.tiles.longest * self.layout.n_channels
        pool.deal(kernel, cells, work, self.tiles.edges, self.layout.base, self.data, *more)

    def _plain_residuals(self, samples: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the residuals without their weights, and the problem's own data weights."""
        residuals = self.layout.interior(self.residuals)[samples]
        if self.weighted:
            residuals = divide(residuals, self.layout.interior(self.weights)[samples])
        return residuals, self._data_weights(samples)

    def _data_weights(self, samples: np.ndarray | slice) -> np.ndarray | None:
        return None if self.data_weights is None else self.data_weights[samples]
