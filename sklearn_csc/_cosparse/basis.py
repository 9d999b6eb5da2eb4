"""Transforms of flat real signals in which an analysis operator's Gram matrix is diagonal."""

import numpy as np
import scipy.fft

from .._runtime.arrays import Array, complex_dtype, is_host, like, namespace
from ..operators._real_form import as_complex, as_real
from ..operators._row_operator import fft_of
from .analysis import Analysis

NORM_MARGIN = 1.1
"""Covers the error of a squared norm that was estimated by power iteration."""


class Basis:
    """The identity, for operators of which only the norm is known.

    ``bound`` is a diagonal in the basis that is at least the Gram matrix.
    """

    def __init__(self, analysis: Analysis, bound: np.ndarray | None = None) -> None:
        if bound is None:
            bound = np.array([NORM_MARGIN * analysis.squared_norm])
        self.bound = like(bound.ravel(), analysis.reference)

    def forward(self, signals: Array) -> Array:
        return signals

    def inverse(self, spectra: Array) -> Array:
        return spectra


class FourierBasis(Basis):
    """The real Fourier transform on a grid, of each part of a signal."""

    def __init__(self, analysis: Analysis, grid: tuple[int, ...]) -> None:
        self._grid, self._axes = grid, tuple(range(1, len(grid) + 1))
        on_grid = analysis.grid == grid
        super().__init__(analysis, self._laid_out(analysis) if on_grid else None)

    def _laid_out(self, analysis: Analysis) -> np.ndarray:
        return np.tile(analysis.power_spectrum().ravel(), analysis.n_parts)

    def forward(self, signals: Array) -> Array:
        xp = namespace(signals)
        grids = xp.reshape(signals, (-1, *self._grid))
        spectra = fft_of(signals).rfftn(grids, axes=self._axes, norm="ortho")
        return xp.reshape(spectra, (signals.shape[0], -1))

    def inverse(self, spectra: Array) -> Array:
        xp = namespace(spectra)
        halves = xp.reshape(spectra, (-1, *self._grid[:-1], self._grid[-1] // 2 + 1))
        signals = fft_of(spectra).irfftn(halves, s=self._grid, axes=self._axes, norm="ortho")
        return xp.reshape(signals, (spectra.shape[0], -1))


class ComplexFourierBasis(FourierBasis):
    """The Fourier transform of a complex signal, whose opposite frequencies are independent."""

    def _laid_out(self, analysis: Analysis) -> np.ndarray:
        kernel = np.fft.irfftn(analysis.power_spectrum(), self._grid, range(len(self._grid)))
        spectrum = np.fft.fftn(kernel).real
        return np.where(spectrum > 1e-14 * spectrum.max(), spectrum, 0.0)

    def forward(self, signals: Array) -> Array:
        xp = namespace(signals)
        grids = xp.reshape(as_complex(signals), (-1, *self._grid))
        spectra = fft_of(signals).fftn(grids, axes=self._axes, norm="ortho")
        return xp.reshape(spectra, (signals.shape[0], -1))

    def inverse(self, spectra: Array) -> Array:
        xp = namespace(spectra)
        grids = xp.reshape(spectra, (-1, *self._grid))
        signals = fft_of(spectra).ifftn(grids, axes=self._axes, norm="ortho")
        return as_real(xp.reshape(signals, spectra.shape))


class CosineBasis(Basis):
    """The cosine transform, which is exact for finite differences that stop at the edges."""

    def __init__(self, analysis: Analysis) -> None:
        self._grid = analysis.source.signal_shape
        self._axes = tuple(range(1, len(self._grid) + 1))
        gains = analysis.source._laplacian_response([np.arange(n) / (2 * n) for n in self._grid])
        super().__init__(analysis, np.tile(gains.ravel(), analysis.n_parts))
        self._steps = [_CosineByFFT(n, self.bound) for n in self._grid if not is_host(self.bound)]

    def forward(self, signals: Array) -> Array:
        xp = namespace(signals)
        grids = xp.reshape(signals, (-1, *self._grid))
        if is_host(grids):
            grids = scipy.fft.dctn(grids, axes=self._axes)
        for step in self._steps:
            grids = step.forward(xp.moveaxis(grids, 1, -1))
        return xp.reshape(grids, signals.shape)

    def inverse(self, spectra: Array) -> Array:
        xp = namespace(spectra)
        grids = xp.reshape(spectra, (-1, *self._grid))
        if is_host(grids):
            grids = scipy.fft.idctn(grids, axes=self._axes)
        for step in self._steps:
            grids = step.inverse(xp.moveaxis(grids, 1, -1))
        return xp.reshape(grids, spectra.shape)


class _CosineByFFT:
    """The array API has no cosine transform. This is Makhoul's (1980), along the last axis."""

    def __init__(self, length: int, reference: Array) -> None:
        index = np.arange(length)
        order = np.concatenate([index[::2], index[1::2][::-1]])
        twiddles = np.exp(-0.5j * np.pi * index / length)
        self._order, self._back = like(order, reference), like(np.argsort(order), reference)
        self._opposite, self._twiddles = like(-index % length, reference), like(twiddles, reference)
        self._untwiddles = like(twiddles.conj(), reference)
        self._quadrature = like(-1j * (index > 0), reference)

    def forward(self, values: Array) -> Array:
        xp = namespace(values)
        ordered = xp.astype(xp.take(values, self._order, axis=-1), complex_dtype(values))
        return xp.real(xp.fft.fft(ordered) * self._twiddles)

    def inverse(self, values: Array) -> Array:
        xp = namespace(values)
        spectra = values + self._quadrature * xp.take(values, self._opposite, axis=-1)
        return xp.take(xp.real(xp.fft.ifft(spectra * self._untwiddles)), self._back, axis=-1)


def basis_for(analysis: Analysis) -> Basis:
    """Return the basis that suits an analysis operator best."""
    if analysis.grid is None:
        return Basis(analysis)
    if getattr(analysis.source, "boundary", None) == "valid":
        return CosineBasis(analysis)
    return FourierBasis(analysis, analysis.grid)
