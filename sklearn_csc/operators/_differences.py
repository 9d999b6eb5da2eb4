"""Differences between neighbours, on grids and on graphs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._base.arguments import check_number, check_option, check_shape
from .._base.conversion import as_float_array
from .._runtime.arrays import Array, namespace, stays_on_device, to_host, zeros
from ._linear_map import LinearMap, PreparedOperator
from ._row_operator import Product, RowOperator


class FiniteDifference(RowOperator):
    """Forward differences along every axis of a flattened signal, image or volume.

    The output is ``np.diff(x, axis=a).ravel()`` for each axis ``a`` in turn. It is zero inside
    constant regions, and its l1 norm is the anisotropic total variation.

    Parameters
    ----------
    shape : int or tuple of int
        The grid, with one to three axes.
    boundary : {"valid", "circular"}, default="valid"
        With ``"circular"`` the last entry of an axis also neighbours the first.
    spacing : float or tuple of float, default=None
        The distance between neighbours along each axis, by which its differences are divided.
        Give it for voxels that are not cubes. ``None`` is one.

    Attributes
    ----------
    signal_shape : tuple of int
        The grid. ``shape`` is that of the matrix, as for every ``LinearOperator``.
    spacing : tuple of float, or None

    Examples
    --------
    >>> FiniteDifference(4) @ [1, 1, 3, 3]
    array([0., 2., 0.])
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        boundary: str = "valid",
        spacing: float | Sequence[float] | None = None,
    ) -> None:
        check_option("boundary", boundary, ("valid", "circular"))
        self.signal_shape = check_shape("shape", shape)
        self.boundary, self.spacing = boundary, _check_spacing(spacing, len(self.signal_shape))
        n_rows = sum(math.prod(band) for band in self._band_shapes())
        super().__init__(np.float64, (n_rows, math.prod(self.signal_shape)))

    def _band_shapes(self) -> list[tuple[int, ...]]:
        grid, lost = self.signal_shape, int(self.boundary == "valid")
        return [(*grid[:axis], grid[axis] - lost, *grid[axis + 1 :]) for axis in range(len(grid))]

    def _split(self, rows: Array) -> list[Array]:
        """Return the differences along each axis, as a batch of grids."""
        xp, bands, start = namespace(rows), [], 0
        for shape in self._band_shapes():
            stop = start + math.prod(shape)
            band = rows[:, start:stop] if stop > start else zeros((0,), rows)
            bands.append(xp.reshape(band, (rows.shape[0], *shape)))
            start = stop
        return bands

    def _join(self, bands: list[Array]) -> Array:
        xp = namespace(bands[0])
        flat = [xp.reshape(band, (band.shape[0], math.prod(band.shape[1:]))) for band in bands]
        return xp.concat(flat, axis=1)

    def _neighbours(self, rows: Array) -> list[tuple[Array, Array]]:
        """Return, for each axis, the entries at the far and the near end of every difference."""
        xp = namespace(rows)
        grids = xp.reshape(rows, (rows.shape[0], *self.signal_shape))
        if self.boundary == "circular":
            return [(xp.roll(grids, -1, axis=axis), grids) for axis in range(1, grids.ndim)]
        return [(grids[_tail(axis)], grids[_head(axis)]) for axis in range(1, grids.ndim)]

    def _forward_rows(self, rows: Array) -> Array:
        return self._join(self._over_spacing([far - near for far, near in self._neighbours(rows)]))

    def _over_spacing(self, bands: list[Array]) -> list[Array]:
        if self.spacing is None:
            return bands
        return [band / step for band, step in zip(bands, self.spacing, strict=True)]

    def _adjoint_rows(self, rows: Array) -> Array:
        xp, grids = namespace(rows), zeros((rows.shape[0], *self.signal_shape), rows)
        for axis, band in enumerate(self._over_spacing(self._split(rows)), start=1):
            if self.boundary == "circular":
                grids += xp.roll(band, 1, axis=axis) - band
            else:
                grids[_tail(axis)] += band
                grids[_head(axis)] -= band
        return xp.reshape(grids, (rows.shape[0], self.shape[1]))

    def _gradient_lengths(self, energies: Array) -> Array:
        """Replace each squared difference by the norm of all that start at the same entry."""
        xp = namespace(energies)
        squares = zeros((energies.shape[0], *self.signal_shape), energies)
        axes = range(1, squares.ndim)
        starts = [_head(axis) if self.boundary == "valid" else ... for axis in axes]
        for start, band in zip(starts, self._split(energies), strict=True):
            squares[start] += band
        lengths = xp.sqrt(squares)
        return self._join([lengths[start] for start in starts])

    def _from_field(self, field: Array) -> Array:
        """Pick the valid differences out of an array of shape ``(n_samples, n_axes, *grid)``."""
        return self._join([field[:, axis, ...][_head(axis + 1)] for axis in range(field.shape[1])])

    def _edges(self) -> np.ndarray:
        pairs = self._neighbours(np.arange(self.shape[1])[None])
        return np.concatenate([np.c_[near.ravel(), far.ravel()] for far, near in pairs])

    def _power_spectrum(self) -> np.ndarray:
        """Return the circular Laplacian's eigenvalues, on the real transform's half grid."""
        *leading, last = self.signal_shape
        return self._laplacian_response([*map(np.fft.fftfreq, leading), np.fft.rfftfreq(last)])

    def _laplacian_response(self, frequencies: list[np.ndarray]) -> np.ndarray:
        """Return the Gram matrix's gain on a grid of frequencies, in cycles for each entry."""
        gains = self._over_spacing([2 * np.sin(np.pi * each) for each in np.ix_(*frequencies)])
        return np.asarray(sum(gain**2 for gain in gains))


def _check_spacing(spacing: Any, n_axes: int) -> tuple[float, ...] | None:
    if spacing is None:
        return None
    steps = tuple(spacing) if np.iterable(spacing) else (spacing,) * n_axes
    if len(steps) != n_axes:
        raise ValueError(
            f"spacing={spacing!r} does not suit a shape with {n_axes} axes. Pass one positive "
            "number for each axis."
        )
    for step in steps:
        check_number("spacing", step, at_least=1e-15, at_most=1e15)
    return tuple(map(float, steps))


def _head(axis: int) -> Any:
    return (*[slice(None)] * axis, slice(None, -1), ...)


def _tail(axis: int) -> Any:
    return (*[slice(None)] * axis, slice(1, None), ...)


class GraphDifference(PreparedOperator):
    """Differences across the edges of a graph: ``weight * (x[j] - x[i])`` for edge ``(i, j)``.

    Parameters
    ----------
    edges : array-like of shape (n_edges, 2), or sparse array of shape (n_nodes, n_nodes)
        Pairs of node numbers, or a sparse adjacency matrix such as scikit-learn's
        ``kneighbors_graph`` returns. A matrix gives one edge, with ``i < j``, for each pair of
        nodes linked in either direction, weighted by the larger of its two entries.
    n_nodes : int, default=None
        By default, the size of the matrix or one more than the largest node number.
    weights : array-like of shape (n_edges,), default=None
        Positive weights for a list of edges. By default all are one.

    Attributes
    ----------
    edges : ndarray of shape (n_edges, 2)
    weights : ndarray of shape (n_edges,)
    """

    def __init__(self, edges: Any, n_nodes: int | None = None, *, weights: Any = None) -> None:
        check_number("n_nodes", n_nodes, integer=True, at_least=1, optional=True)
        if scipy.sparse.issparse(edges):
            if weights is not None:
                raise ValueError("weights conflicts with edges, a matrix of weights. Drop weights.")
            n_nodes = n_nodes or edges.shape[0]
            edges, weights = _edges_of_adjacency(edges)
        self.edges = _check_edges(edges, n_nodes)
        self.weights = _check_weights(weights, len(self.edges))
        super().__init__(np.float64, (len(self.edges), n_nodes or int(self.edges.max()) + 1))
        entries = np.outer(self.weights, [-1, 1]).ravel()
        starts = np.arange(0, self.edges.size + 1, 2)
        self._matrix = scipy.sparse.csr_array((entries, self.edges.flatten(), starts), self.shape)

    def _products(self, reference: Array) -> tuple[Product, Product]:
        linear = LinearMap(self._matrix, reference)
        return linear.forward, linear.adjoint

    def _edges(self) -> np.ndarray:
        return self.edges


def _edges_of_adjacency(adjacency: Any) -> tuple[np.ndarray, np.ndarray]:
    if adjacency.shape[0] != adjacency.shape[-1]:
        raise ValueError(f"edges is a matrix of shape {adjacency.shape}. Pass a square one.")
    adjacency = abs(scipy.sparse.csr_array(adjacency, dtype=np.float64))
    upper = scipy.sparse.triu(adjacency.maximum(adjacency.T), k=1, format="csr").tocoo()
    return np.c_[upper.row, upper.col], upper.data


def _check_edges(edges: Any, n_nodes: int | None) -> np.ndarray:
    pairs = np.array(to_host(edges) if stays_on_device(edges) else edges)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs) or pairs.dtype.kind not in "iu":
        raise ValueError(
            f"edges has shape {pairs.shape} and type {pairs.dtype}. Pass one or more pairs of "
            "integers, with shape (n_edges, 2), or a SciPy sparse adjacency matrix."
        )
    if pairs.min() < 0 or (n_nodes is not None and pairs.max() >= n_nodes):
        raise ValueError(
            f"edges names nodes from {pairs.min()} to {pairs.max()}, with n_nodes={n_nodes}. "
            "Number the nodes from 0 to n_nodes - 1."
        )
    return pairs.astype(np.int64)


def _check_weights(weights: Any, n_edges: int) -> np.ndarray:
    if weights is None:
        return np.ones(n_edges)
    values = np.array(to_host(as_float_array("weights", weights)), dtype=np.float64)
    if values.shape != (n_edges,) or values.min() <= 0:
        raise ValueError(
            f"weights has shape {values.shape} and least value {values.min(initial=np.inf)}. "
            f"Pass one positive weight for each of the {n_edges} edges."
        )
    return values
