"""The convolutional dictionary on sparse codes: a batch's codes and residuals on the CPU."""

import math

import numpy as np
import scipy.sparse

from ..._runtime.threads import ThreadPool
from ..model.codes import index_type
from ..model.geometry import fold_atoms
from .kernels.patches import WEIGHTED, Entries, add_patches, subtract_model
from .layout import Layout, aligned_zeros
from .tiles import Tiles

_MOST_PARTS, _PART_WORK = 16, 10**6


class SparseModel:
    """Sparse codes ``z`` together with ``weights * (signals - D z)`` in the kernels' layout.

    ``signals`` is only read, and is not copied.
    """

    def __init__(
        self,
        signals: np.ndarray,
        atoms: np.ndarray,
        boundary: str,
        data_weights: np.ndarray | None = None,
        codes: scipy.sparse.csr_array | None = None,
    ) -> None:
        self.signals, self.weighted = signals, data_weights is not None
        folded_shape = fold_atoms(atoms, signals.shape[2:], boundary).shape[2:]
        self.layout = layout = Layout(signals.shape[1:], folded_shape, boundary, signals.dtype)
        self.tiles = Tiles(layout, len(signals))
        self.residuals = layout.new_buffers(len(signals))
        self.weights = layout.new_buffers(len(signals) if self.weighted else 1)
        layout.interior(self.weights)[...] = data_weights if self.weighted else 1
        self._kinds = layout.kinds | np.uint8(WEIGHTED) if self.weighted else layout.kinds
        self.set_atoms(atoms)
        self.set_codes(codes)

    def set_atoms(self, atoms: np.ndarray) -> None:
        """Replace the atoms. The residuals are out of date until `refresh`."""
        self.atom_shape = atoms.shape[2:]
        self.atoms = fold_atoms(atoms, self.layout.spatial, self.layout.boundary)
        self.packed = self.layout.pack(self.atoms, self._kinds)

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

    def share(self, pool: ThreadPool, cells: np.ndarray) -> list[np.ndarray]:
        """Deal cells out into tasks that visit each of their entries once."""
        work = len(self.entries.value) * self.atoms[0].size * len(cells) / len(self.tiles.cells)
        return pool.share(cells, work)

    def atom_correlation(self, pool: ThreadPool) -> np.ndarray:
        """Correlate the residuals with the codes, which is minus the gradient in the atoms."""
        cells, size, dtype = self.tiles.cells, len(self.packed.chunks), self.layout.dtype
        # The parts do not depend on the pool, so neither does the rounding of their sum.
        work = len(self.entries.value) * self.atoms[0].size
        n_parts = min(len(cells), _MOST_PARTS, 1 + work // _PART_WORK)
        sums = aligned_zeros(n_parts * size, dtype).reshape(n_parts, size)

        def add(part: int) -> None:
            mine = cells[part::n_parts].copy()
            add_patches(
                mine, self.tiles.count, self.residuals, self.entries, self.packed, sums[part]
            )

        pool.map(add, range(n_parts))
        folded = self.layout.unpack(sums.sum(axis=0))
        if folded.shape[2:] == self.atom_shape:
            return folded
        extra = [(0, m - n) for m, n in zip(self.atom_shape, folded.shape[2:], strict=True)]
        return np.pad(folded, [(0, 0), (0, 0), *extra], mode="wrap")

    def misfit(self, samples: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return each sample's weighted squared error, in double precision."""
        residuals = self.residuals[samples]
        plain = residuals
        if self.weighted:
            weights = self.weights[samples]
            plain = np.divide(residuals, weights, out=np.zeros_like(residuals), where=weights > 0)
        return np.einsum("ij,ij->i", residuals, plain, dtype=np.float64)

    def alignment(self, samples: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the inner product of each residual with its signal, in double precision."""
        residuals, axes = self.layout.interior(self.residuals)[samples], range(self.signals.ndim)
        return np.einsum(residuals, axes, self.signals[samples], axes, [0], dtype=np.float64)

    def _subtract(self, cells: np.ndarray) -> None:
        subtract_model(
            cells, self.tiles.count, self.residuals, self.weights, self.entries, self.packed
        )
