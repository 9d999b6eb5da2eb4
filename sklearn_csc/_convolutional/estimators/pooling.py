"""Pooling sparse codes into short feature vectors."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse

STATISTICS = {
    "max": ("max",),
    "mean": ("mean",),
    "stats": tuple(
        f"{sign}_{name}" for sign in ("pos", "neg") for name in ("max", "mean", "active")
    ),
}


class Pooling(NamedTuple):
    """Statistics of each atom's code map over the cells of one or more grids.

    Features run over grids, then atoms, then cells in C order, then statistics.
    """

    kind: str
    grids: tuple[tuple[int, ...], ...]

    def n_features(self, n_atoms: int) -> int:
        return n_atoms * len(STATISTICS[self.kind]) * sum(map(math.prod, self.grids))

    def names(self, n_atoms: int) -> list[str]:
        return [
            f"atom{atom}{_cell_name(cell, grid)}_{statistic}"
            for grid in self.grids
            for atom, cell, statistic in product(
                range(n_atoms), np.ndindex(grid), STATISTICS[self.kind]
            )
        ]

    def apply(self, codes: scipy.sparse.csr_array, code_shape: tuple[int, ...]) -> np.ndarray:
        """Return ``(n_samples, n_features)``."""
        atom, *position = np.unravel_index(codes.indices, code_shape)
        code_map = (
            np.repeat(np.arange(codes.shape[0]), np.diff(codes.indptr)) * code_shape[0] + atom
        )
        features = []
        for grid in self.grids:
            cell, sizes = code_map, np.ones((), np.int64)
            for index, length, n_cells in zip(position, code_shape[1:], grid, strict=True):
                cell = cell * n_cells + index * n_cells // length
                edges = -(-np.arange(n_cells + 1) * length // n_cells)
                sizes = np.multiply.outer(sizes, np.diff(edges))
            all_sizes = np.tile(np.maximum(sizes.ravel(), 1), codes.shape[0] * code_shape[0])
            columns = self._statistics(codes.data, cell, all_sizes)
            features.append(np.stack(columns, axis=-1).reshape(codes.shape[0], -1))
        return np.hstack(features).astype(codes.dtype)

    def _statistics(
        self, values: np.ndarray, cell: np.ndarray, sizes: np.ndarray
    ) -> list[np.ndarray]:
        def largest(part: np.ndarray) -> np.ndarray:
            maxima = np.zeros(len(sizes), part.dtype)
            np.maximum.at(maxima, cell, part)
            return maxima

        def mean(part: np.ndarray) -> np.ndarray:
            return np.bincount(cell, part, len(sizes)) / sizes

        if self.kind != "stats":
            return [(largest if self.kind == "max" else mean)(np.abs(values))]
        parts = np.maximum(values, 0), np.maximum(-values, 0)
        return [column for part in parts for column in (largest(part), mean(part), mean(part > 0))]


def _cell_name(cell: tuple[int, ...], grid: tuple[int, ...]) -> str:
    if math.prod(grid) == 1:
        return ""
    return f"_cell{'x'.join(map(str, cell))}of{'x'.join(map(str, grid))}"
