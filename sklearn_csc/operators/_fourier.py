"""Samples of the discrete Fourier transform."""

import warnings
from typing import Any

import numpy as np
from scipy.special import bdtrc

from .._base.arguments import check_flag, check_number
from .._base.conversion import as_float_array
from .._runtime.arrays import (
    Array,
    complex_dtype,
    is_host,
    like,
    namespace,
    stays_on_device,
    to_host,
    zeros,
)
from .._runtime.memory import require_memory
from ._linear_map import PreparedOperator
from ._row_operator import Product, fft_of


class PartialFourier(PreparedOperator):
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
        self.mask = _check_mask(mask)
        self.signal_shape = self.mask.shape
        super().__init__(np.complex128, (int(self.mask.sum()), self.mask.size))

    def _products(self, reference: Array) -> tuple[Product, Product]:
        sampling = _Sampling(self.mask, reference)
        return sampling.sample, sampling.back_project

    def _squared_norm_bound(self) -> float:
        return 1.0


class MultiCoilFourier(PreparedOperator):
    """Parallel MRI: the Fourier samples that several coils take of a flattened image or volume.

    The output is ``fftn(sensitivities * x, norm="ortho")[:, mask].ravel()``, with the transform
    over the spatial axes: all samples of the first coil, then those of the second, and so on.

    Parameters
    ----------
    mask : array-like of bool, with one to three axes
        The frequencies measured, in unshifted order: entry zero is the mean.
    sensitivities : array-like of shape (n_coils, *mask.shape)
        Each coil's complex gain at each entry of the image.

    Attributes
    ----------
    mask : ndarray of bool
    sensitivities : ndarray of complex
    signal_shape : tuple of int
        The shape of the mask. ``shape`` is that of the matrix, as for every ``LinearOperator``.

    Notes
    -----
    Scanners, BART and SigPy store k-space with the mean at its centre. Apply ``np.fft.ifftshift``
    over the spatial axes to the k-space, the mask and the sensitivities, and ``np.fft.fftshift``
    to the image recovered.
    """

    def __init__(self, mask: Any, sensitivities: Any) -> None:
        self.mask = _check_mask(mask)
        self.signal_shape = self.mask.shape
        gains = to_host(as_float_array("sensitivities", sensitivities, allow_complex=True))
        if gains.shape[1:] != self.mask.shape or not len(gains):
            raise ValueError(
                f"sensitivities has shape {gains.shape} and mask has shape {self.mask.shape}. "
                "Pass one map of the mask's shape for each coil, with the coils on the first axis."
            )
        self.sensitivities = np.array(gains, complex_dtype(gains), order="C")
        super().__init__(np.complex128, (len(gains) * int(self.mask.sum()), self.mask.size))

    def _products(self, reference: Array) -> tuple[Product, Product]:
        xp, sampling = namespace(reference), _Sampling(self.mask, reference)
        gains = like(self.sensitivities.reshape(-1, self.mask.size), reference)
        conjugates, n_coils = xp.conj(gains), gains.shape[0]

        def forward(rows: Array) -> Array:
            samples = sampling.sample(rows[:, None, :] * gains, is_scratch=True)
            return xp.reshape(samples, (rows.shape[0], -1))

        def adjoint(rows: Array) -> Array:
            images = sampling.back_project(xp.reshape(rows, (rows.shape[0] * n_coils, -1)))
            images = xp.reshape(images, (rows.shape[0], n_coils, -1))
            images *= conjugates
            return xp.sum(images, axis=1)

        return forward, adjoint

    def _squared_norm_bound(self) -> float:
        return float(np.sum(np.abs(self.sensitivities) ** 2, axis=0, dtype=float).max())


class _Sampling:
    """A mask's Fourier samples of complex rows, on the device of ``reference``."""

    def __init__(self, mask: np.ndarray, reference: Array) -> None:
        self._grid, self._size, self._fft = mask.shape, mask.size, fft_of(reference)
        self._measured = like(np.flatnonzero(mask), reference)
        # The measured frequencies are numbered from one, and the others are zero.
        self._sources = like(np.cumsum(mask) * mask.ravel(), reference)

    def sample(self, rows: Array, is_scratch: bool = False) -> Array:
        spectra = self._transform(self._fft.fftn, rows, is_scratch)
        return namespace(rows).take(spectra, self._measured, axis=1)

    def back_project(self, rows: Array) -> Array:
        xp = namespace(rows)
        padded = xp.concat([zeros((rows.shape[0], 1), rows), rows], axis=1)
        return self._transform(self._fft.ifftn, xp.take(padded, self._sources, axis=1), True)

    def _transform(self, transform: Any, rows: Array, is_scratch: bool) -> Array:
        xp, options = namespace(rows), {"overwrite_x": is_scratch} if is_host(rows) else {}
        grids = xp.reshape(rows, (-1, *self._grid))
        spectra = transform(grids, axes=tuple(range(1, grids.ndim)), norm="ortho", **options)
        return xp.reshape(spectra, (-1, self._size))


def _check_mask(mask: Any) -> np.ndarray:
    values = np.asarray(to_host(mask) if stays_on_device(mask) else mask)
    if not 1 <= values.ndim <= 3 or not np.isin(values, (0, 1)).all() or not values.any():
        raise ValueError(
            f"mask has shape {values.shape} and type {values.dtype}. Pass a boolean array "
            "with one to three axes and at least one True entry."
        )
    values = values.astype(bool)
    if _looks_centred(values):
        warnings.warn(
            "mask looks centred: it is dense in its middle, which in unshifted order holds the "
            "highest frequencies. For centred k-space, apply np.fft.ifftshift over the spatial "
            "axes to the mask, the k-space and any sensitivities, and np.fft.fftshift to the "
            "image recovered.",
            stacklevel=3,
        )
    return values


def _looks_centred(mask: np.ndarray) -> bool:
    """Look for a box in the middle that is fuller than chance allows, and than at the origin."""
    for axis in range(mask.ndim):  # Whole lines count once.
        if (mask == mask.take([0], axis)).all():
            mask = mask.take([0], axis)
    for reach in np.unique(np.geomspace(1, max(max(mask.shape) // 8, 1), 8).astype(int)):
        reaches = [min(reach, length // 8) for length in mask.shape]
        middle, origin = (
            each[np.ix_(*(np.arange(-r, r + 1) for r in reaches))]
            for each in (np.fft.ifftshift(mask), mask)
        )
        chance = bdtrc(middle.sum() - 1, middle.size, mask.mean())
        if middle.mean() > origin.mean() + 0.3 and chance < 2e-3:
            return True
    return False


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
        real image, whose values at opposite frequencies are conjugates of one another.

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
