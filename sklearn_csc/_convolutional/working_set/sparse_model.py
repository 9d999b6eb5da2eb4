"""The convolutional dictionary on sparse codes: a batch's codes and residuals on the CPU."""

import math

import numpy as np
import scipy.sparse

from ..._runtime.arrays import divide, precise_inner
from ..._runtime.threads import ThreadPool
from ..model.codes import index_type
from ..model.geometry import fold_atoms, support_masks
from ..objective.loss import Loss, SquaredLoss
from ..objective.penalty import GapTerms
from .kernels.patches import WEIGHTED, Entries, add_patches, subtract_model
from .layout import Layout, aligned_zeros
from .tiles import Tiles

_MOST_PARTS, _PART_WORK = 16, 10**6


class SparseModel:
    """Sparse codes ``z`` together with ``weights * (signals - D z)`` in the kernels' layout.

    ``signals`` is only read. It is copied only under a loss with an intercept, to take that off.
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
        self.signals = self.loss.centre(signals, data_weights)
        self.weighted = data_weights is not None
        folded_shape = fold_atoms(atoms, signals.shape[2:], boundary).shape[2:]
        self.layout = layout = Layout(signals.shape[1:], folded_shape, boundary, signals.dtype)
        self.tiles = Tiles(layout, len(signals))
        self.residuals = layout.new_buffers(len(signals))
        self.weights = layout.new_buffers(len(signals) if self.weighted else 1)
        layout.interior(self.weights)[...] = data_weights if self.weighted else 1
        self._kinds = layout.kinds | np.uint8(WEIGHTED) if self.weighted else layout.kinds
        self.supports, self.atom_size = None, layout.n_channels * math.prod(folded_shape)
        if atom_shapes is not None:
            self.supports = support_masks(atom_shapes, folded_shape).repeat(layout.n_channels, 1)
            self.atom_size = int(self.supports.sum()) // len(atoms)
        self.set_atoms(atoms)
        self.set_codes(codes)

    def set_atoms(self, atoms: np.ndarray) -> None:
        """Replace the atoms. The residuals are out of date until `refresh`."""
        self.atom_shape = atoms.shape[2:]
        self.atoms = fold_atoms(atoms, self.layout.spatial, self.layout.boundary)
        self.packed = self.layout.pack(self.atoms, self._kinds, self.supports)

    def set_codes(self, codes: scipy.sparse.csr_array | None) -> None:
        """Replace the codes by flat CSR rows, or by zeros. `refresh` must follow."""
        layout = self.layout
        if codes is None:
            codes = scipy.sparse.csr_array((len(self.signals), 1))
        atom, index = np.divmod(codes.indices.astype(np.int64), math.prod(layout.code_lengths))
        position = layout.positions(index)
        offsets = np.arange(len(self.signals)) * layout.n_positions
        key = np.repeat(offsets, np.diff(codes.indptr)) + position
        order = np.argsort(key, kind="stable")
        bounds = np.searchsorted(key[order], offsets[:, None] + self.tiles.edges)
        self.entries = Entries(
            position[order],
            atom[order].astype(np.int32),
            codes.data[order].astype(np.float64),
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
        chosen, sample = self.nonzeros()
        n_samples, n_atoms = len(self.signals), len(self.atoms)
        map_size = math.prod(self.layout.code_lengths)
        key = (sample * n_atoms + self.entries.atom[chosen]).astype(
            np.min_scalar_type(n_samples * n_atoms)
        )
        chosen = chosen[np.argsort(key, kind="stable")]
        columns = self.entries.atom[chosen] * np.int64(map_size)
        columns += self.layout.code_index(self.entries.position[chosen])
        integers = index_type(n_atoms * map_size, len(chosen))
        starts = np.searchsorted(sample, np.arange(n_samples + 1))
        values = self.entries.value[chosen].astype(self.layout.dtype)
        return scipy.sparse.csr_array(
            (values, columns.astype(integers), starts.astype(integers)),
            shape=(n_samples, n_atoms * map_size),
        )

    def refresh(self, pool: ThreadPool, samples: np.ndarray | None = None) -> None:
        """Compute the residuals afresh, of all samples or of those in a mask."""
        chosen = slice(None) if samples is None or samples.all() else samples
        interior = self.layout.interior(self.residuals)
        interior[chosen] = self.signals[chosen]
        if self.weighted:
            self.residuals[chosen] *= self.weights[chosen]
        tiles = self.tiles
        cells = tiles.cells.reshape(-1, tiles.count)[chosen]
        for parity in range(min(2, tiles.count)):  # An atom may reach into the next tile.
            pool.map(self._subtract, self.share(pool, cells[:, parity::2].flatten()))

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

    def share(self, pool: ThreadPool, cells: np.ndarray) -> list[np.ndarray]:
        """Deal cells out into tasks that visit each of their entries once."""
        work = len(self.entries.value) * self.atom_size * len(cells) / len(self.tiles.cells)
        return pool.share(cells, work)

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

    def loss_value(self, samples: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return each sample's loss, in double precision."""
        if self.weighted or self.loss.limit is not None:
            return self.loss.value(*self._plain_residuals(samples))
        residuals = self.residuals[samples]
        return 0.5 * np.einsum("ij,ij->i", residuals, residuals, dtype=np.float64)

    def gap_terms(self, samples: np.ndarray | slice = slice(None)) -> GapTerms:
        """Return the loss's terms, with its gradient as the dual direction."""
        value = self.loss_value(samples)
        if self.loss.limit is None:
            return GapTerms(value, self.alignment(samples), value)
        dual, weights = self.layout.interior(self.gradients())[samples], self._data_weights(samples)
        return GapTerms(
            value,
            precise_inner(dual, self.signals[samples]),
            self.loss.conjugate(dual, weights),
            self.loss.dual_norm(dual, weights),
        )

    def alignment(self, samples: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the inner product of each residual with its signal, in double precision."""
        residuals, axes = self.layout.interior(self.residuals)[samples], range(self.signals.ndim)
        return np.einsum(residuals, axes, self.signals[samples], axes, [0], dtype=np.float64)

    def _plain_residuals(self, samples: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the residuals without their weights, and the problem's own data weights."""
        residuals = self.layout.interior(self.residuals)[samples]
        if self.weighted:
            residuals = divide(residuals, self.layout.interior(self.weights)[samples])
        return residuals, self._data_weights(samples)

    def _data_weights(self, samples: np.ndarray | slice) -> np.ndarray | None:
        return None if self.data_weights is None else self.data_weights[samples]

    def _subtract(self, cells: np.ndarray) -> None:
        subtract_model(
            cells, self.tiles.count, self.residuals, self.weights, self.entries, self.packed
        )
