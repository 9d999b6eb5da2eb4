"""The undecimated wavelet transform."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np

from .._base.arguments import check_flag, check_number, check_option, check_shape
from .._runtime.arrays import Array, like, namespace
from .._runtime.memory import require_memory
from ._linear_map import PreparedOperator
from ._row_operator import Product, fft_of

_VANISHING_MOMENTS = {"haar": 1} | {f"db{order}": order for order in range(1, 11)}


class UndecimatedWavelet(PreparedOperator):
    """The shift-invariant wavelet transform of a flattened signal, image or volume.

    The output is one band after another, each the size of the signal: the ``2**n_axes - 1``
    detail bands of each level, finest level first. Borders wrap round, and any size will do.

    Parameters
    ----------
    shape : int or tuple of int
        The grid, with one to three axes.
    wavelet : {"haar", "db1", ..., "db10"}, default="haar"
        A Daubechies wavelet. The details of ``"dbN"`` vanish on polynomials of degree below N.
    n_levels : int, default=1
        The number of scales.
    approximation : bool, default=False
        Whether the coarse approximation follows as a last band. With it the operator is a tight
        frame, whose adjoint inverts it. It is not sparse, so leave it out for recovery.

    Attributes
    ----------
    signal_shape : tuple of int
        The grid. ``shape`` is that of the matrix, as for every ``LinearOperator``.
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        wavelet: str = "haar",
        n_levels: int = 1,
        *,
        approximation: bool = False,
    ) -> None:
        self.signal_shape = grid = check_shape("shape", shape)
        check_option("wavelet", wavelet, _VANISHING_MOMENTS)
        check_number("n_levels", n_levels, integer=True, at_least=1, at_most=max(grid).bit_length())
        check_flag("approximation", approximation)
        self.wavelet, self.n_levels, self.approximation = wavelet, n_levels, approximation
        n_rows = (n_levels * (2 ** len(grid) - 1) + int(approximation)) * math.prod(grid)
        require_memory(48.0 * n_rows, f"A wavelet transform of shape={grid}, n_levels={n_levels}")
        super().__init__(np.float64, (n_rows, math.prod(grid)))
        bands = _band_responses(grid, _daubechies(_VANISHING_MOMENTS[wavelet]), n_levels)
        self._responses = np.stack(bands if approximation else bands[:-1])

    def _products(self, reference: Array) -> tuple[Product, Product]:
        xp, responses = namespace(reference), like(self._responses, reference)

        def forward(rows: Array) -> Array:
            return self._signals(self._spectra(rows) * responses)

        def adjoint(rows: Array) -> Array:
            filtered = self._spectra(rows) * xp.conj(responses)
            return self._signals(xp.sum(filtered, axis=1, keepdims=True))

        return forward, adjoint

    def _spectra(self, rows: Array) -> Array:
        xp = namespace(rows)
        bands = xp.reshape(rows, (rows.shape[0], -1, *self.signal_shape))
        return fft_of(rows).rfftn(bands, axes=tuple(range(2, bands.ndim)))

    def _signals(self, spectra: Array) -> Array:
        xp = namespace(spectra)
        bands = fft_of(spectra).irfftn(
            spectra, s=self.signal_shape, axes=tuple(range(2, spectra.ndim))
        )
        return xp.reshape(bands, (spectra.shape[0], -1))

    def _power_spectrum(self) -> np.ndarray:
        """Return the eigenvalues of the Gram matrix, on the real transform's half grid."""
        return np.sum(np.abs(self._responses) ** 2, axis=0)


def _daubechies(n_moments: int) -> np.ndarray:
    """Return the minimum-phase low-pass filter, with taps that sum to one."""
    half_band = [math.comb(n_moments - 1 + power, power) for power in range(n_moments)]
    centres = 1 - 2 * np.roots(half_band[::-1]).astype(complex)
    zeros = centres + np.sqrt(centres**2 - 1)
    zeros = np.where(np.abs(zeros) < 1, zeros, 1 / zeros)
    taps = np.poly(np.concatenate([-np.ones(n_moments), zeros])).real
    return taps / taps.sum()


def _band_responses(grid: tuple[int, ...], low_pass: np.ndarray, n_levels: int) -> list[np.ndarray]:
    """Return the frequency response of each detail band, then that of the approximation."""
    delays = np.arange(len(low_pass))
    filters = np.stack([low_pass, (-1.0) ** delays * low_pass[::-1]])
    frequencies = [*map(np.fft.fftfreq, grid[:-1]), np.fft.rfftfreq(grid[-1])]
    details, coarse = [], np.ones(())
    for level in range(n_levels):
        pairs = [
            filters @ np.exp(-2j * np.pi * 2**level * np.outer(delays, frequency))
            for frequency in frequencies
        ]
        coarse, *bands = [coarse * reduce(np.multiply.outer, choice) for choice in product(*pairs)]
        details += bands
    return [*details, coarse]
