"""Ready-made convolutional dictionaries."""

import math
from functools import reduce
from importlib.resources import files
from typing import Any

import numpy as np

from .._backend.arguments import check_channel_axis, check_number, check_shape
from .._backend.memory import require_memory
from .._maps.atom_constraints import unit_norm


def dct_dictionary(
    atom_shape: Any,
    n_components: int | None = None,
    *,
    n_channels: int | None = None,
    channel_axis: int = -1,
) -> np.ndarray:
    """Return orthonormal DCT-II atoms, from the lowest frequency up.

    Parameters
    ----------
    atom_shape : int or tuple of int
        One to three spatial lengths.
    n_components : int, optional
        How many atoms to keep; by default the whole basis. The first is constant.
    n_channels : int, optional
        Give the atoms a channel axis, along which they are DCT vectors too.
    channel_axis : int, default=-1
        Where that axis goes in the result.

    Returns
    -------
    ndarray of shape (n_components, *atom)

    Examples
    --------
    >>> dct_dictionary((8, 8), 32).shape
    (32, 8, 8)
    """
    shape = check_shape("atom_shape", atom_shape)
    check_number("n_channels", n_channels, at_least=1, integer=True, optional=True)
    check_channel_axis(channel_axis, len(shape) + 2)
    if n_channels is not None:
        shape = (n_channels, *shape)
    size = math.prod(shape)
    check_number(
        "n_components", n_components, at_least=1, at_most=size, integer=True, optional=True
    )
    require_memory(
        8.0 * size * (8 + (n_components or size)), f"A DCT bank of atom_shape={atom_shape}"
    )
    frequencies = np.indices(shape).reshape(len(shape), -1).T
    order = np.argsort(((frequencies / shape) ** 2).sum(axis=1), kind="stable")[:n_components]
    atoms = np.array(
        [reduce(np.multiply.outer, map(_cosine, k, shape)) for k in frequencies[order]]
    )
    return atoms if n_channels is None else np.moveaxis(atoms, 1, channel_axis)


def _cosine(frequency: int, length: int) -> np.ndarray:
    wave = np.cos(np.pi * frequency * (np.arange(length) + 0.5) / length)
    return wave / np.linalg.norm(wave)


def load_natural_dictionary() -> np.ndarray:
    """Return 64 unit-norm atoms of 8x8 for grey photographs, the most used first.

    They were learned by ``benchmarks/train_natural_dictionary.py`` from scikit-image's
    public-domain and CC0 photographs, scaled to [0, 1] and passed through ``HighPassFilter(3)``.
    They suit images that are filtered likewise, with alpha from about 0.01 to 0.1.

    Returns
    -------
    ndarray of shape (64, 8, 8)
    """
    with (files(__package__) / "natural_dictionary.npy").open("rb") as file:
        return unit_norm(np.load(file).astype(np.float64))
