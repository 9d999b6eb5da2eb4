"""Restoration in one call: a raw signal, image or volume in, and the same shape and range out.

Results are floats in the units of the input, so a ``uint8`` image comes back between 0 and 255.
The work is done on the CPU.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ._base.arguments import check_flag, check_number, check_option
from ._convolutional.learning.initial_atoms import initial_atoms
from ._convolutional.model.smoothing import local_mean
from ._optim.impulses import winsorised
from ._restoration.denoising import remove_noise
from ._restoration.impulse_noise import find_impulses, is_impulsive
from ._restoration.inpainting import fill_holes, hot_entries
from ._restoration.sample import Sample
from ._restoration.separation import PENALTIES, TEXTURE_ATOMS, Separation
from ._restoration.smooth_fill import smooth_fill
from ._runtime.arrays import Array
from ._runtime.blas import single_threaded_blas
from ._runtime.tasks import threads_per_task
from ._runtime.threads import ThreadPool
from .datasets import dct_dictionary

__all__ = ["denoise", "inpaint", "separate_cartoon_texture"]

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
    impulse_noise: bool = False,
    n_jobs: int | None = None,
) -> Array:
    """Remove white noise, and fill in any entries that are NaN or masked.

    Every patch is coded sparsely under orthonormal atoms, and the results are averaged. That first
    estimate then guides Wiener filters on groups of similar patches.

    Parameters
    ----------
    x : array-like with one to three spatial axes, and any channel axis
    noise_std : float, optional
        The noise's standard deviation, in the units of ``x``. By default it is estimated for
        each channel.
    channel_axis : int, optional
        The axis of ``x`` that holds channels, such as -1 for a colour image. It is never guessed.
    atom_shape : int or tuple of int, optional
        The atoms' spatial lengths: by default 32, 8x8 or 4x4x4, and at most 1,024 entries.
    adapt : bool, default=True
        Learn the atoms from ``x``, and filter groups of similar patches. Otherwise use the DCT
        alone, which is many times faster and less accurate.
    impulse_noise : bool, default=False
        Also find the entries that salt and pepper, dead pixels or clicks have replaced, and fill
        them in. If this is off and there are plainly many, a warning says so.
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
    check_flag("impulse_noise", impulse_noise)
    sample = Sample(x, channel_axis, allow_nan=True)
    if impulse_noise:
        sample.hide(find_impulses(sample.signal))
    atoms = _dct_atoms(sample, atom_shape)
    if not impulse_noise and is_impulsive(sample.signal):
        warnings.warn(
            "Many entries of x jump far from all their neighbours, as with salt and pepper or "
            "clicks, and removing white noise will leave them in. Pass impulse_noise=True.",
            stacklevel=2,
        )
    level = None if noise_std is None else float(noise_std) / sample.scale
    with _pool(n_jobs) as pool:
        signal = remove_noise(sample.signal, atoms, level, adapt, pool)
    return sample.beside_input(sample.in_range(signal))


def inpaint(
    x: Any,
    *,
    channel_axis: int | None = None,
    atom_shape: Any = None,
    adapt: bool = True,
    clip: bool = True,
    n_jobs: int | None = None,
) -> Array:
    """Fill in the entries that are NaN or masked, leaving the others exactly as they are.

    A smooth interpolation is refined by coding every patch sparsely, under a falling threshold,
    and then from groups of similar patches. Holes that are much wider than an atom stay smooth
    inside. The time depends on the holes, and not on the size of ``x``.

    Parameters
    ----------
    x : array-like with one to three spatial axes, and any channel axis
        Each channel may have holes of its own.
    channel_axis : int, optional
        The axis of ``x`` that holds channels, such as -1 for a colour image. It is never guessed.
    atom_shape : int or tuple of int, optional
        The atoms' spatial lengths: by default 32, 8x8 or 4x4x4, and at most 1,024 entries.
    adapt : bool, default=True
        Learn the atoms from the estimate as it forms, and use similar patches. Otherwise use the
        DCT alone, which is several times faster and less accurate.
    clip : bool, default=True
        Keep the filling within each channel's observed range. Turn it off to restore peaks that
        a sensor cut off.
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
    check_flag("clip", clip)
    sample = Sample(x, channel_axis, allow_nan=True)
    with _pool(n_jobs) as pool:
        signal = fill_holes(sample.signal, _dct_atoms(sample, atom_shape), adapt, pool)
    filling = sample.in_range(signal) if clip else sample.in_units(signal)
    return sample.beside_input(np.where(np.isnan(sample.values), filling, sample.values))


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

    The problem is not convex, so a fixed number of rounds is run.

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
    sample, n_threads = Sample(x, channel_axis), threads_per_task(n_jobs)
    signal, lengths = sample.signal, sample.atom_shape(atom_shape)
    if signal.any() and math.prod(lengths) > 1:
        signal = smooth_fill(np.where(hot_entries(signal), np.nan, signal))
        calm = winsorised(signal[None])
        detail = float(np.std(calm - local_mean(calm, _DETAIL_SIGMA)))
        weight = _TV_WEIGHT * detail if tv_weight is None else tv_weight / sample.scale
        cost = _ALPHA_OVER_TV[penalty] * weight if alpha is None else alpha / sample.scale
        separation = Separation(weight, cost, penalty, adapt, n_iter, n_threads)
        rest, rng = signal - separation.cartoon(signal)[0], np.random.default_rng(0)
        atoms = initial_atoms(rest[None], n_components, lengths, TEXTURE_ATOMS, rng)
        signal = separation.solve(signal, atoms.astype(signal.dtype))
    cartoon = sample.in_range(signal)
    return sample.beside_input(cartoon), sample.beside_input(sample.values - cartoon)


def _dct_atoms(sample: Sample, atom_shape: Any) -> np.ndarray:
    return dct_dictionary(sample.atom_shape(atom_shape)).astype(sample.signal.dtype)


@contextmanager
def _pool(n_jobs: int | None) -> Iterator[ThreadPool]:
    with ThreadPool(threads_per_task(n_jobs)) as pool, single_threaded_blas():
        yield pool
