"""Samples of the discrete Fourier transform."""

from functools import partial
from typing import Any

import numpy as np

from .._base.arguments import check_flag, check_number
from .._runtime.arrays import Array, complex_dtype, like, namespace, stays_on_device, to_host, zeros
from .._runtime.memory import require_memory
from ._row_operator import Product, RowOperator


class PartialFourier(RowOperator):
    """The measurements ``fftn(x, norm="ortho")[mask]`` of a flattened signal, image or volume.

    The rows are orthonormal, and the adjoint is back-projection with zeros elsewhere.

    Parameters
    ----------
    mask : array-like of bool, with one to three axes
        The frequencies measured, in unshifted order: entry zero is the mean. Apply
        ``np.fft.ifftshift`` to a mask that has the mean at its centre.

    Attributes
    ----------
    mask : ndarray of bool
    signal_shape : tuple of int
        The shape of the mask. ``shape`` is that of the matrix, as for every ``LinearOperator``.
    """

    def __init__(self, mask: Any) -> None:
        values = np.asarray(to_host(mask) if stays_on_device(mask) else mask)
        if not 1 <= values.ndim <= 3 or not np.isin(values, (0, 1)).all() or not values.any():
            raise ValueError(
                f"mask has shape {values.shape} and type {values.dtype}. Pass a boolean array "
                "with one to three axes and at least one True entry."
            )
        self.mask = values.astype(bool)
        self.signal_shape = self.mask.shape
        super().__init__(np.complex128, (int(self.mask.sum()), self.mask.size))

    def _forward_rows(self, rows: Array) -> Array:
        return self._sample(like(np.flatnonzero(self.mask), rows), rows)

    def _adjoint_rows(self, rows: Array) -> Array:
        return self._back_project(self._sources(rows), rows)

    def _products(self, reference: Array) -> tuple[Product, Product]:
        measured, sources = like(np.flatnonzero(self.mask), reference), self._sources(reference)
        return partial(self._sample, measured), partial(self._back_project, sources)

    def _sources(self, reference: Array) -> Array:
        """Number the measured frequencies from one, and give the others zero."""
        return like(np.cumsum(self.mask) * self.mask.ravel(), reference)

    def _sample(self, measured: Array, rows: Array) -> Array:
        xp = namespace(rows)
        return xp.take(self._transform(xp.fft.fftn, rows), measured, axis=1)

    def _back_project(self, sources: Array, rows: Array) -> Array:
        xp = namespace(rows)
        padded = xp.concat([zeros((rows.shape[0], 1), rows), rows], axis=1)
        return self._transform(xp.fft.ifftn, xp.take(padded, sources, axis=1))

    def _transform(self, transform: Any, rows: Array) -> Array:
        xp = namespace(rows)
        grids = xp.reshape(xp.astype(rows, complex_dtype(rows)), (-1, *self.signal_shape))
        spectra = transform(grids, axes=tuple(range(1, grids.ndim)), norm="ortho")
        return xp.reshape(spectra, rows.shape)


def radial_lines(size: int, n_lines: int, *, symmetric: bool = True) -> np.ndarray:
    """Return a mask of evenly spaced lines through the origin of the Fourier plane.

    Each line has ``size`` points, one for each row or column that it crosses, and the first is
    horizontal.

    Parameters
    ----------
    size : int
        The side of the square image.
    n_lines : int
        The number of lines.
    symmetric : bool, default=True
        Whether the lines meet at the origin, so that points come in conjugate pairs. If not, they
        meet at a corner of the origin's cell, which gives the counts of Nam et al. (2013): 3,032
        points for 12 lines at size 256, and 7,112 for 14 at 512. Such a mask tells more about a
        real image, since a point without its conjugate gives that one away too.

    Returns
    -------
    mask : ndarray of bool, of shape (size, size)
        In unshifted order, for :class:`PartialFourier`. Draw ``np.fft.fftshift(mask)``.
    """
    check_number("size", size, integer=True, at_least=1)
    check_number("n_lines", n_lines, integer=True, at_least=1)
    check_flag("symmetric", symmetric)
    require_memory(size * (size + 40.0 * n_lines), f"A mask of size={size}, n_lines={n_lines}")
    angles = np.pi * np.arange(n_lines)[:, None] / n_lines
    steps = np.arange(size) - size // 2 + (0 if symmetric else 0.5)
    sine, cosine = np.sin(angles), np.cos(angles)
    leading = np.where(np.abs(sine) > np.abs(cosine), sine, cosine)
    points = np.round(steps * np.stack([sine, cosine]) / leading, 9)
    rows, columns = (np.rint(points) if symmetric else np.floor(points)).astype(int)
    mask = np.zeros((size, size), dtype=bool)
    mask[rows % size, columns % size] = True
    return mask
