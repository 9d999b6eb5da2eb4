"""Ready-made convolutional dictionaries."""

import math
from importlib.resources import files
from typing import Any

import numpy as np

from .._base.arguments import check_channel_axis, check_number, check_shape
from .._convolutional.learning.constraints import unit_norm
from .._convolutional.model.dct import dct_atoms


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
    atoms = dct_atoms(shape, n_components)
    return atoms if n_channels is None else np.moveaxis(atoms, 1, channel_axis)


def load_natural_dictionary() -> np.ndarray:
    """Return 64 unit-norm atoms of 8x8 for grey photographs, the most used first.

    ``benchmarks/convolutional/train_natural_dictionary.py`` learned them from scikit-image's
    public-domain and CC0 photographs, scaled to [0, 1] and passed through ``HighPassFilter(3)``.
    They suit images that are filtered likewise, with alpha from about 0.01 to 0.1.

    Returns
    -------
    ndarray of shape (64, 8, 8)
    """
    with (files(__package__) / "natural_dictionary.npy").open("rb") as file:
        return unit_norm(np.load(file).astype(np.float64))
