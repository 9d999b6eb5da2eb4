"""Restoration in one call: a raw signal, image or volume in, and the same shape and range out.

Results are floats in the units of the input, so a ``uint8`` image comes back between 0 and 255.
The work is done on the CPU.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np

from ._base.arguments import check_flag, check_number, check_option
from ._base.axes import n_long_axes, read_atom_shape, refuse_unnamed_colours
from ._base.conversion import as_float_array
from ._convolutional.learning.initial_atoms import initial_atoms
from ._convolutional.model.smoothing import local_mean
from ._optim.noise import noise_level
from ._restoration.denoising import remove_noise
from ._restoration.inpainting import fill_holes
from ._restoration.separation import PENALTIES, TEXTURE_ATOMS, Separation
from ._runtime.arrays import Array, like, to_host
from ._runtime.blas import single_threaded_blas
from ._runtime.memory import require_memory
from ._runtime.tasks import threads_per_task
from ._runtime.threads import ThreadPool
from .datasets import dct_dictionary

__all__ = ["denoise", "inpaint", "separate_cartoon_texture"]

_ATOM_LENGTH = {1: 32, 2: 8, 3: 4}
_LARGEST_PATCH = 1024
_WORKING_COPIES = 24
_DETAIL_SIGMA = 3.0
_ALPHA_OVER_TV = {"l1inf": 1.0, "l1": 2.0}
_TV_WEIGHT = 0.4
"""In standard deviations of what a high-pass with that sigma leaves."""


def denoise(
    x: Any,
    noise_std: float | None = None,
    *,
    channel_axis: int | None = None,
    atom_shape: Any = None,
    adapt: bool = True,
    n_jobs: int | None = None,
) -> Array:
    """Remove white noise.

    Every patch is coded sparsely under orthonormal atoms, the results are averaged, and a second
    pass refits the coefficients with weights from the first.

    Parameters
    ----------
    x : array-like with one to three spatial axes, and any channel axis
    noise_std : float, optional
        The noise's standard deviation, in the units of ``x``. By default it is estimated.
    channel_axis : int, optional
        The axis of ``x`` that holds channels, such as -1 for a colour image. It is never guessed.
    atom_shape : int or tuple of int, optional
        The atoms' spatial lengths: by default 32, 8x8 or 4x4x4, and at most 1,024 entries.
    adapt : bool, default=True
        Learn the atoms from ``x``, starting from the DCT. Otherwise use the DCT.
    n_jobs : int, optional
        The number of threads. Results do not depend on it.

    Returns
    -------
    array of the shape of x

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_csc.restoration import denoise
    >>> clean = np.sin(np.arange(500) / 10)
    >>> noisy = clean + np.random.default_rng(0).normal(0, 0.2, 500)
    >>> bool(np.std(denoise(noisy) - clean) < 0.1)
    True
    """
    check_number("noise_std", noise_std, at_least=0, optional=True)
    check_flag("adapt", adapt)
    sample = _Sample(x, channel_axis)
    atoms, signal = sample.dct_atoms(atom_shape), sample.signal
    level = noise_level(signal[None]) if noise_std is None else float(noise_std) / sample.scale
    with _pool(n_jobs) as pool:
        if level > 1e-7:
            signal = remove_noise(signal, atoms, min(level, 1e7), adapt, pool)
    return sample.beside_input(sample.in_range(signal))


def inpaint(
    x: Any,
    *,
    channel_axis: int | None = None,
    atom_shape: Any = None,
    adapt: bool = True,
    n_jobs: int | None = None,
) -> Array:
    """Fill in the entries that are NaN or masked, leaving the others exactly as they are.

    A smooth interpolation is refined by coding every patch sparsely, under a falling threshold.
    Holes that are wider than an atom stay smooth inside.

    Parameters
    ----------
    x : array-like with one to three spatial axes, and any channel axis
        Each channel may have holes of its own.
    channel_axis : int, optional
        The axis of ``x`` that holds channels, such as -1 for a colour image. It is never guessed.
    atom_shape : int or tuple of int, optional
        The atoms' spatial lengths: by default 32, 8x8 or 4x4x4, and at most 1,024 entries.
    adapt : bool, default=True
        Learn the atoms from the estimate as it forms, starting from the DCT.
    n_jobs : int, optional
        The number of threads. Results do not depend on it.

    Returns
    -------
    array of the shape of x

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_csc.restoration import inpaint
    >>> x = np.sin(np.arange(200) / 10)
    >>> x[50:54] = np.nan
    >>> bool(abs(inpaint(x)[52] - np.sin(5.2)) < 0.02)
    True
    """
    check_flag("adapt", adapt)
    sample = _Sample(x, channel_axis, allow_nan=True)
    atoms, signal = sample.dct_atoms(atom_shape), sample.signal
    with _pool(n_jobs) as pool:
        if np.isnan(signal).any():
            signal = fill_holes(signal, atoms, adapt, pool)
    filled = np.where(np.isnan(sample.values), sample.in_range(signal), sample.values)
    return sample.beside_input(filled)


def separate_cartoon_texture(
    x: Any,
    *,
    penalty: str = "l1inf",
    tv_weight: float | None = None,
    alpha: float | None = None,
    n_components: int = 16,
    channel_axis: int | None = None,
    atom_shape: Any = None,
    adapt: bool = True,
    n_iter: int = 20,
    n_jobs: int | None = None,
) -> tuple[Array, Array]:
    """Split a signal into a piecewise smooth cartoon and a repeating texture.

    Lowers, over the cartoon, the codes ``z`` and zero-mean atoms ``D`` in turn::

        0.5 * ||x - cartoon - D z||^2 + alpha * penalty(z) + tv_weight * TV(cartoon)

    The problem is not convex, and the rounds are counted, not certified.

    Parameters
    ----------
    x : array-like with one to three spatial axes, and any channel axis
    penalty : {"l1inf", "l1"}, default="l1inf"
        The largest l1 norm of a stripe, or the l1 norm of the whole code.
    tv_weight : float, optional
        In the units of ``x``; more gives a flatter cartoon. By default it follows the size of
        the fine detail in ``x``.
    alpha : float, optional
        The mean weight on one coefficient, in the units of ``x``; more leaves more detail in the
        cartoon. With ``"l1inf"`` it is multiplied by the number of stripes that tile the code, so
        one value suits both penalties and any size of image. By default it is ``tv_weight``,
        or twice that with ``"l1"``.
    n_components : int, default=16
        The number of atoms. They start as patches of what total variation alone removes.
    channel_axis : int, optional
        The axis of ``x`` that holds channels, such as -1 for a colour image. It is never guessed.
    atom_shape : int or tuple of int, optional
        The atoms' spatial lengths: by default 32, 8x8 or 4x4x4. They should span a period of the
        texture.
    adapt : bool, default=True
        Update the atoms in each round.
    n_iter : int, default=20
        The number of rounds.
    n_jobs : int, optional
        The number of threads. Results do not depend on it.

    Returns
    -------
    cartoon, texture : arrays of the shape of x
        They add up to ``x``: the texture includes what neither model explains.
    """
    check_option("penalty", penalty, PENALTIES)
    check_number("tv_weight", tv_weight, above=0, optional=True)
    check_number("alpha", alpha, above=0, optional=True)
    check_number("n_components", n_components, at_least=1, at_most=1024, integer=True)
    check_number("n_iter", n_iter, at_least=1, integer=True)
    check_flag("adapt", adapt)
    sample, n_threads = _Sample(x, channel_axis), threads_per_task(n_jobs)
    signal, lengths = sample.signal, sample.atom_shape(atom_shape)
    if signal.any() and math.prod(lengths) > 1:
        detail = float(np.std(signal - local_mean(signal[None], _DETAIL_SIGMA)))
        weight = _TV_WEIGHT * detail if tv_weight is None else tv_weight / sample.scale
        cost = _ALPHA_OVER_TV[penalty] * weight if alpha is None else alpha / sample.scale
        separation = Separation(weight, cost, penalty, adapt, n_iter, n_threads)
        rest, rng = signal - separation.cartoon(signal)[0], np.random.default_rng(0)
        atoms = initial_atoms(rest[None], n_components, lengths, TEXTURE_ATOMS, rng)
        signal = separation.solve(signal, atoms.astype(signal.dtype))
    cartoon = sample.in_range(signal)
    return sample.beside_input(cartoon), sample.beside_input(sample.values - cartoon)


class _Sample:
    """The user's array as ``values``, channels first, and as ``signal``, centred with peak one."""

    def __init__(self, x: Any, channel_axis: int | None, allow_nan: bool = False) -> None:
        cure = "Fill them in with inpaint(x) first."
        self._input = as_float_array("x", x, allow_nan=allow_nan, nan_cure=cure)
        values, self._channel_axis = to_host(self._input), channel_axis
        _check_axes(values.shape, channel_axis)
        self.values = values[None] if channel_axis is None else np.moveaxis(values, channel_axis, 0)
        require_memory(_WORKING_COPIES * values.nbytes, f"Restoring x of shape {values.shape}")
        spatial = tuple(range(1, self.values.ndim))
        if np.isnan(self.values).all(axis=spatial).any():
            raise ValueError("x, or a channel of it, holds only NaN. Pass some observed entries.")
        self._range = [end(self.values, spatial, keepdims=True) for end in (np.nanmin, np.nanmax)]
        self._centre = self._range[0] / 2 + self._range[1] / 2
        self.scale = float(np.max(self._range[1] - self._centre)) or 1.0
        self.signal = np.ascontiguousarray((self.values - self._centre) / self.scale)

    def atom_shape(self, atom_shape: Any) -> tuple[int, ...]:
        spatial = self.signal.shape[1:]
        if self._channel_axis is None and not np.iterable(atom_shape):
            refuse_unnamed_colours("x is an array", spatial, "list every axis in atom_shape")
        if atom_shape is None:
            atom_shape = _ATOM_LENGTH[n_long_axes(spatial)]
        lengths = tuple(map(min, read_atom_shape(atom_shape, len(spatial)), spatial))
        if math.prod(lengths) > _LARGEST_PATCH:
            raise ValueError(
                f"atom_shape={atom_shape!r} has {math.prod(lengths):,} entries. Use at most "
                f"{_LARGEST_PATCH:,}."
            )
        return lengths

    def dct_atoms(self, atom_shape: Any) -> np.ndarray:
        return dct_dictionary(self.atom_shape(atom_shape))

    def in_range(self, signal: np.ndarray) -> np.ndarray:
        return np.clip(signal * self.scale + self._centre, *self._range)

    def beside_input(self, values: np.ndarray) -> Array:
        axis = self._channel_axis
        values = values[0] if axis is None else np.moveaxis(values, 0, axis)
        return like(np.ascontiguousarray(values), self._input)


def _check_axes(shape: tuple[int, ...], channel_axis: Any) -> None:
    is_axis = isinstance(channel_axis, Integral) and not isinstance(channel_axis, bool)
    if channel_axis is not None and not (is_axis and -len(shape) <= channel_axis < len(shape)):
        raise ValueError(
            f"channel_axis={channel_axis!r} is not an axis of x, which has shape {shape}. Use -1 "
            "for (height, width, channels), 0 for (channels, time), or None."
        )
    if not 1 <= len(shape) - is_axis <= 3 or 0 in shape:
        raise ValueError(
            f"x has shape {shape} with channel_axis={channel_axis}. Pass one signal, image or "
            "volume with no empty axis and no sample axis, and name any channels with channel_axis."
        )


@contextmanager
def _pool(n_jobs: int | None) -> Iterator[ThreadPool]:
    with ThreadPool(threads_per_task(n_jobs)) as pool, single_threaded_blas():
        yield pool
