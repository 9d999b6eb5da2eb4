"""Signals planted in the convolutional model."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from .._base.arguments import check_flag, check_number, check_option, check_rng, check_shape
from .._base.axes import channels_back, check_atoms_fit, read_atom_shape, read_atoms, read_samples
from .._convolutional.model.geometry import BOUNDARIES, code_lengths
from .._convolutional.working_set.synthesis import synthesize
from .._runtime.arrays import to_host
from .._runtime.memory import require_memory


def make_convolutional_signals(
    n_samples: int = 10,
    signal_shape: Any = 256,
    *,
    n_components: int = 4,
    atom_shape: Any = 16,
    dictionary: Any = None,
    density: float = 0.01,
    noise_std: float = 0.0,
    positive_code: bool = False,
    boundary: str = "full",
    channel_axis: int | None = None,
    sparse_output: bool = False,
    random_state: Any = None,
) -> tuple[np.ndarray, np.ndarray, Any]:
    """Draw sparse codes and convolve them with atoms.

    Parameters
    ----------
    n_samples : int, default=10
    signal_shape : int or tuple of int, default=256
        The shape of one sample, including any channel axis.
    n_components : int, default=4
    atom_shape : int or tuple of int, default=16
        The spatial lengths of the atoms, which are Gaussian and of unit norm.
    dictionary : array-like of shape (n_components, *atom), optional
        Atoms to use in place of random ones.
    density : float, default=0.01
        The fraction of each code that is not zero. Magnitudes are uniform between 1 and 2.
    noise_std : float, default=0.0
        The standard deviation of added white noise.
    positive_code : bool, default=False
        Draw no negative coefficients.
    boundary : {"full", "valid", "circular"}, default="full"
    channel_axis : int, optional
        The axis of ``X`` that holds channels.
    sparse_output : bool, default=False
        Return the codes as a CSR array.
    random_state : int, RandomState or Generator, optional

    Returns
    -------
    X : ndarray of shape (n_samples, *signal_shape)
    dictionary : ndarray of shape (n_components, *atom)
    codes : ndarray or CSR array of shape (n_samples, n_coefficients)
        Flat, as a coder's ``transform`` gives them.
    """
    check_number("n_samples", n_samples, at_least=1, integer=True)
    check_number("density", density, at_least=0, at_most=1)
    check_number("noise_std", noise_std, at_least=0)
    check_flag("positive_code", positive_code)
    check_flag("sparse_output", sparse_output)
    check_option("boundary", boundary, BOUNDARIES)
    rng, shape = (
        check_rng(random_state),
        (n_samples, *check_shape("signal_shape", signal_shape, max_axes=4)),
    )
    require_memory(32.0 * math.prod(shape), f"X of shape {shape}")
    template = read_samples(np.broadcast_to(0.0, shape), channel_axis)
    spatial = template.shape[2:]
    if dictionary is None:
        atoms = _random_atoms(
            n_components, template.shape[1], read_atom_shape(atom_shape, len(spatial)), rng
        )
    else:
        atoms = to_host(read_atoms("dictionary", dictionary, template, channel_axis)).astype(float)
    check_atoms_fit(atoms.shape[2:], spatial, boundary)
    size = len(atoms) * math.prod(code_lengths(spatial, atoms.shape[2:], boundary))
    require_memory(
        n_samples * size * (64 * density + 8 * (not sparse_output)),
        "The codes",
        "Use sparse_output=True.",
    )
    codes = _random_codes(n_samples, size, density, positive_code, rng)
    X = channels_back(synthesize(codes, atoms, spatial, boundary), channel_axis)
    X = X + noise_std * rng.standard_normal(shape)
    return X, channels_back(atoms, channel_axis), codes if sparse_output else codes.toarray()


def _random_atoms(
    n_atoms: int, n_channels: int, atom_shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    check_number("n_components", n_atoms, at_least=1, integer=True)
    require_memory(32.0 * n_atoms * n_channels * math.prod(atom_shape), "The dictionary")
    atoms = rng.standard_normal((n_atoms, n_channels * math.prod(atom_shape)))
    return (atoms / np.linalg.norm(atoms, axis=1, keepdims=True)).reshape(
        n_atoms, n_channels, *atom_shape
    )


def _random_codes(
    n_samples: int, size: int, density: float, positive: bool, rng: np.random.Generator
) -> scipy.sparse.csr_array:
    count = math.ceil(density * size)
    columns = np.concatenate(
        [np.sort(rng.choice(size, count, replace=False)) for _ in range(n_samples)]
    )
    values = rng.uniform(1, 2, len(columns)) * (
        1 if positive else rng.choice([-1, 1], len(columns))
    )
    return scipy.sparse.csr_array(
        (values, columns, np.arange(n_samples + 1) * count), (n_samples, size)
    )
