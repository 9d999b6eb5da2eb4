"""Convolution of a signal, image or volume with a point spread function."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft

from .._base.arguments import check_option, check_shape
from .._base.conversion import as_float_array
from .._runtime.arrays import Array, like, namespace, to_host, zeros
from .._runtime.memory import require_memory
from ._linear_map import PreparedOperator
from ._row_operator import Product, fft_of


class Blur(PreparedOperator):
    """The convolution ``scipy.ndimage.convolve(x, kernel)`` of a flattened signal, image or volume.

    The result has the shape of the signal. It is computed by FFT, so a large kernel costs little.

    Parameters
    ----------
    kernel : array-like, with as many axes as ``shape``
        The real point spread function, whose centre is at index ``length // 2`` of each axis. It is
        used as given: divide it by its sum to keep the signal's brightness.
    shape : int or tuple of int
        The grid, with one to three axes.
    boundary : {"reflect", "circular"}, default="reflect"
        Beyond its edges the signal is mirrored, or repeats (SciPy's ``mode="wrap"``).

    Attributes
    ----------
    kernel : ndarray
    signal_shape : tuple of int
        The grid. ``shape`` is that of the matrix, as for every ``LinearOperator``.

    Examples
    --------
    >>> (Blur([0.25, 0.5, 0.25], 4) @ [8, 4, 4, 12]).round(6)
    array([ 7.,  5.,  6., 10.])
    """

    def __init__(
        self, kernel: Any, shape: int | Sequence[int], *, boundary: str = "reflect"
    ) -> None:
        check_option("boundary", boundary, ("reflect", "circular"))
        self.signal_shape = grid = check_shape("shape", shape)
        self.kernel, self.boundary = np.array(to_host(as_float_array("kernel", kernel))), boundary
        if self.kernel.ndim != len(grid) or self.kernel.size == 0:
            raise ValueError(
                f"kernel has shape {self.kernel.shape}, and shape={grid}. Pass a kernel with "
                f"{len(grid)} non-empty axes. For colour images give the shape of one channel, "
                "and set the estimator's channel_axis."
            )
        require_memory(64.0 * math.prod(grid), f"A blur of shape={grid}")
        super().__init__(np.float64, (math.prod(grid),) * 2)

    def _products(self, reference: Array) -> tuple[Product, Product]:
        """Mirror the signal if need be, convolve circularly, and cut the signal's place out."""
        xp, fft, grid = namespace(reference), fft_of(reference), self.signal_shape
        axes, taps = tuple(range(1, len(grid) + 1)), self.kernel.shape
        margins, period = [(0, 0)] * len(grid), grid
        if self.boundary == "reflect":
            period = tuple(
                scipy.fft.next_fast_len(n + k - 1, real=True)
                for n, k in zip(grid, taps, strict=True)
            )
            margins = [
                ((k - 1) // 2, p - n - (k - 1) // 2)
                for n, k, p in zip(grid, taps, period, strict=True)
            ]
        inside = (..., *(slice(low, low + n) for (low, _), n in zip(margins, grid, strict=True)))
        wrapped = np.zeros(period)
        lags = [(np.arange(k) - k // 2) % p for k, p in zip(taps, period, strict=True)]
        np.add.at(wrapped, np.ix_(*lags), self.kernel)
        response = like(scipy.fft.rfftn(wrapped), reference)
        conjugate = xp.conj(response)

        def convolve(grids: Array, response: Array) -> Array:
            spectra = fft.rfftn(grids, axes=axes)
            spectra *= response
            return fft.irfftn(spectra, s=period, axes=axes)

        def forward(rows: Array) -> Array:
            grids = xp.reshape(rows, (-1, *grid))
            for axis, margin in zip(axes, margins, strict=True):
                grids = _mirror(grids, axis, *margin)
            return xp.reshape(convolve(grids, response)[inside], rows.shape)

        def adjoint(rows: Array) -> Array:
            grids = zeros((rows.shape[0], *period), rows)
            grids[inside] = xp.reshape(rows, (-1, *grid))
            grids = convolve(grids, conjugate)
            for axis, margin in zip(axes, margins, strict=True):
                grids = _fold(grids, axis, *margin)
            return xp.reshape(grids, rows.shape)

        return forward, adjoint


def _copies(length: int, before: int, after: int) -> list[tuple[slice, slice, bool]]:
    """List the pieces of a mirrored axis: their places, their sources, and which are reversed."""
    pieces = []
    for copy in range(-before // length, -(-(length + after) // length)):
        start, stop = max(copy * length, -before), min((copy + 1) * length, length + after)
        low, high = start - copy * length, stop - copy * length
        source = slice(length - high, length - low) if copy % 2 else slice(low, high)
        pieces.append((slice(start + before, stop + before), source, bool(copy % 2)))
    return pieces


def _along(axis: int, part: slice) -> Any:
    return (*[slice(None)] * axis, part, ...)


def _piece(grids: Array, axis: int, part: slice, is_reversed: bool) -> Array:
    piece = grids[_along(axis, part)]
    return namespace(grids).flip(piece, axis=axis) if is_reversed else piece


def _mirror(grids: Array, axis: int, before: int, after: int) -> Array:
    copies = _copies(grids.shape[axis], before, after)
    pieces = [_piece(grids, axis, source, is_reversed) for _, source, is_reversed in copies]
    return namespace(grids).concat(pieces, axis=axis)


def _fold(grids: Array, axis: int, before: int, after: int) -> Array:
    """Apply the adjoint of ``_mirror``, overwriting ``grids``."""
    length = grids.shape[axis] - before - after
    folded = grids[_along(axis, slice(before, before + length))]
    for place, source, is_reversed in _copies(length, before, after):
        if place.start != before:
            folded[_along(axis, source)] += _piece(grids, axis, place, is_reversed)
    return folded
