"""What a convolutional dictionary promises on its own, and how to design one that promises much."""

import math
from typing import Any

import numpy as np

from .._base.arguments import check_channel_axis, check_number, check_rng, check_shape
from .._convolutional.learning.incoherent_atoms import incoherent_atoms
from .._runtime.memory import require_memory
from ._correlations import coherence_by_shift
from ._planted import read_dictionary


def mutual_coherence(dictionary: Any, *, channel_axis: int | None = None) -> float:
    """Return the largest absolute cosine between two different shifted atoms.

    This is the coherence of the global dictionary with ``boundary="valid"`` or ``"circular"``, for
    any signal at least twice as long as the atoms. Atoms that are zero are left out.

    Parameters
    ----------
    dictionary : array-like of shape (n_components, *atom)
        Atoms of any norm.
    channel_axis : int, optional
        The axis of ``dictionary`` that holds channels.

    Returns
    -------
    float

    Examples
    --------
    >>> round(mutual_coherence([[1, 1, 1, -1]]), 3)
    0.25
    """
    return float(shifted_coherence(dictionary, channel_axis=channel_axis).max())


def shifted_coherence(dictionary: Any, *, channel_axis: int | None = None) -> np.ndarray:
    """Return the largest absolute cosine between two atoms at each relative shift.

    Parameters
    ----------
    dictionary : array-like of shape (n_components, *atom)
        Atoms of any norm.
    channel_axis : int, optional
        The axis of ``dictionary`` that holds channels.

    Returns
    -------
    ndarray with 2 L - 1 entries along each spatial axis of length L
        For the shifts from ``1 - L`` to ``L - 1``. The centre compares different atoms only.
    """
    atoms = read_dictionary(dictionary, channel_axis)
    return np.fft.fftshift(coherence_by_shift(atoms, [2 * m - 1 for m in atoms.shape[2:]]))


def welch_bound(n_components: int, atom_shape: Any, *, n_channels: int = 1) -> float:
    """Return a mutual coherence that no dictionary of a given size can go below.

    Parameters
    ----------
    n_components : int
    atom_shape : int or tuple of int
        One to three spatial lengths.
    n_channels : int, default=1

    Returns
    -------
    float

    Examples
    --------
    >>> round(welch_bound(2, 64), 3)
    0.063
    """
    check_number("n_components", n_components, at_least=1, integer=True)
    check_number("n_channels", n_channels, at_least=1, integer=True)
    n_shifts = math.prod(2 * m - 1 for m in check_shape("atom_shape", atom_shape))
    if n_components <= n_channels:
        return 0.0
    return math.sqrt((n_components / n_channels - 1) / (n_components * n_shifts - 1))


def stripe_spark_bound(dictionary: Any, *, channel_axis: int | None = None) -> float:
    """Return ``1 + 1 / coherence``, a lower bound on the stripe spark.

    A non-zero code whose signal is zero has at least that many non-zeros in some stripe.

    Parameters
    ----------
    dictionary : array-like of shape (n_components, *atom)
    channel_axis : int, optional
        The axis of ``dictionary`` that holds channels.

    Returns
    -------
    float
    """
    atoms = read_dictionary(dictionary, channel_axis)
    if not all(atom.any() for atom in atoms):
        return 1.0
    coherence = mutual_coherence(atoms, channel_axis=1)
    return 1 + 1 / coherence if coherence else math.inf


def stripe_rip_bound(dictionary: Any, sparsity: int, *, channel_axis: int | None = None) -> float:
    """Return ``(sparsity - 1) * coherence``, an upper bound on the stripe RIP constant.

    With unit-norm atoms, ``||D z||^2 / ||z||^2`` is at most that far from one for every code with
    no more than ``sparsity`` non-zeros in any stripe.

    Parameters
    ----------
    dictionary : array-like of shape (n_components, *atom)
    sparsity : int
    channel_axis : int, optional
        The axis of ``dictionary`` that holds channels.

    Returns
    -------
    float
    """
    check_number("sparsity", sparsity, at_least=1, integer=True)
    return (sparsity - 1) * mutual_coherence(dictionary, channel_axis=channel_axis)


def low_coherence_dictionary(
    n_components: int,
    atom_shape: Any,
    *,
    n_channels: int | None = None,
    channel_axis: int = -1,
    n_init: int = 4,
    random_state: Any = None,
) -> np.ndarray:
    """Design unit-norm atoms whose shifts are as nearly orthogonal as a local search can make them.

    The time grows with the square of ``n_components``.

    Parameters
    ----------
    n_components : int
    atom_shape : int or tuple of int
        One to three spatial lengths.
    n_channels : int, optional
        Give the atoms a channel axis.
    channel_axis : int, default=-1
        Where that axis goes in the result.
    n_init : int, default=4
        The number of random starts, of which the best result is kept.
    random_state : int, RandomState or Generator, optional

    Returns
    -------
    ndarray of shape (n_components, *atom)

    Examples
    --------
    >>> mutual_coherence(low_coherence_dictionary(2, 64, random_state=0)) < 0.09
    True
    """
    check_number("n_components", n_components, at_least=1, integer=True)
    check_number("n_channels", n_channels, at_least=1, integer=True, optional=True)
    check_number("n_init", n_init, at_least=1, integer=True)
    lengths, rng = check_shape("atom_shape", atom_shape), check_rng(random_state)
    check_channel_axis(channel_axis, len(lengths) + 2)
    shape = (n_components, n_channels or 1, *lengths)
    require_memory(
        64.0 * n_components * (n_components + 4 * shape[1]) * math.prod(2 * m for m in lengths),
        f"Designing n_components={n_components} atoms of atom_shape={atom_shape}",
        "Ask for fewer or smaller atoms.",
    )
    designs = (incoherent_atoms(rng.standard_normal(shape)) for _ in range(n_init))
    best = min(designs, key=lambda atoms: mutual_coherence(atoms, channel_axis=1))
    return best[:, 0] if n_channels is None else np.moveaxis(best, 1, channel_axis)
