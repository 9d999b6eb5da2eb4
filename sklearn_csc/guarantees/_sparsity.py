"""Local measures of a convolutional code and of its noise."""

from typing import Any

import numpy as np
import scipy.signal

from .._base.arguments import check_option
from .._base.axes import channels_first
from .._base.conversion import as_float_array
from .._convolutional.model.geometry import BOUNDARIES
from .._convolutional.model.stripes import Bands, centred_stripes
from .._convolutional.model.windows import patch_windows, stripe_windows
from .._runtime.arrays import to_host
from ._correlations import coherence_by_shift, largest_expansion, support_correlations
from ._planted import PlantedCode, read_code, read_dictionary


def stripe_sparsity(
    dictionary: Any,
    code: Any,
    *,
    boundary: str = "full",
    channel_axis: int | None = None,
    code_shape: Any = None,
) -> int:
    """Return the l0,inf norm of a code: the most non-zeros in any stripe.

    A stripe is the coefficients whose atoms reach into one atom-sized patch of the signal.

    Parameters
    ----------
    dictionary : array-like of shape (n_components, *atom)
    code : array-like or sparse matrix
        One code: ``(n_components, *code lengths)``, or one flat row.
    boundary : {"full", "valid", "circular"}, default="full"
    channel_axis : int, optional
        The axis of ``dictionary`` that holds channels.
    code_shape : tuple of int, optional
        The shape of a flat code, which is needed with more than one spatial axis.

    Returns
    -------
    int

    Examples
    --------
    >>> stripe_sparsity([[1, -1]], [[1, 0, 1, 0, 0, 0, 1]], boundary="valid")
    2
    """
    return int(heaviest_stripe(read_code(dictionary, code, boundary, channel_axis, code_shape)))


def stripe_l1_norm(
    dictionary: Any,
    code: Any,
    *,
    boundary: str = "full",
    channel_axis: int | None = None,
    code_shape: Any = None,
) -> float:
    """Return the l1,inf norm of a code: the largest sum of magnitudes in any stripe.

    Parameters
    ----------
    dictionary : array-like of shape (n_components, *atom)
    code : array-like or sparse matrix
        One code: ``(n_components, *code lengths)``, or one flat row.
    boundary : {"full", "valid", "circular"}, default="full"
    channel_axis : int, optional
        The axis of ``dictionary`` that holds channels.
    code_shape : tuple of int, optional
        The shape of a flat code, which is needed with more than one spatial axis.

    Returns
    -------
    float
    """
    planted = read_code(dictionary, code, boundary, channel_axis, code_shape)
    return heaviest_stripe(planted, np.abs(planted.values))


def stripe_coherence(
    dictionary: Any,
    code: Any,
    *,
    boundary: str = "full",
    channel_axis: int | None = None,
    code_shape: Any = None,
) -> float:
    """Return the largest stripe coherence of a code.

    That of a stripe is its number of non-zeros, each weighted by the `shifted_coherence` at its
    distance from the stripe's centre.

    Parameters
    ----------
    dictionary : array-like of shape (n_components, *atom)
    code : array-like or sparse matrix
        One code: ``(n_components, *code lengths)``, or one flat row.
    boundary : {"full", "valid", "circular"}, default="full"
    channel_axis : int, optional
        The axis of ``dictionary`` that holds channels.
    code_shape : tuple of int, optional
        The shape of a flat code, which is needed with more than one spatial axis.

    Returns
    -------
    float
    """
    planted = read_code(dictionary, code, boundary, channel_axis, code_shape)
    return most_coherent_stripe(planted, stripe_profile(planted))


def exact_recovery_constant(
    dictionary: Any,
    code: Any,
    *,
    boundary: str = "full",
    channel_axis: int | None = None,
    code_shape: Any = None,
) -> float:
    """Return one less the largest l1 norm of ``pinv(D[:, support]) @ d``, over the other atoms d.

    If it is positive, OMP and basis pursuit recover every code on this support from its noiseless
    signal. It is far sharper than the coherence, and takes the atoms as they are, of any norm and
    cropped by any edge. The time is cubic in the largest cluster of overlapping atoms.

    Parameters
    ----------
    dictionary : array-like of shape (n_components, *atom)
    code : array-like or sparse matrix
        One code: ``(n_components, *code lengths)``, or one flat row.
    boundary : {"full", "valid", "circular"}, default="full"
    channel_axis : int, optional
        The axis of ``dictionary`` that holds channels.
    code_shape : tuple of int, optional
        The shape of a flat code, which is needed with more than one spatial axis.

    Returns
    -------
    float
        Minus infinity if the support's atoms are linearly dependent.
    """
    atoms, _, _, spatial, support, _ = read_code(
        dictionary, code, boundary, channel_axis, code_shape
    )
    if not len(support):
        return 1.0
    return 1 - largest_expansion(support_correlations(atoms, spatial, boundary, support), support)


def local_noise_level(
    dictionary: Any, noise: Any, *, boundary: str = "full", channel_axis: int | None = None
) -> float:
    """Return the largest l2 norm of an atom-sized patch of noise.

    Parameters
    ----------
    dictionary : array-like of shape (n_components, *atom)
    noise : array-like
        In the shape of one sample.
    boundary : {"full", "valid", "circular"}, default="full"
    channel_axis : int, optional
        The axis of ``dictionary`` that holds channels, counted as in a batch of samples.

    Returns
    -------
    float
    """
    check_option("boundary", boundary, BOUNDARIES)
    atoms = read_dictionary(dictionary, channel_axis)
    return loudest_patch(read_noise(noise, atoms, channel_axis), atoms, boundary)


def heaviest_stripe(planted: PlantedCode, values: np.ndarray | None = None) -> float:
    """Return the largest count of a stripe's non-zeros, or sum of their ``values``."""
    stripes = stripe_windows(planted.spatial, planted.atoms.shape[2:], planted.boundary)
    return float(stripes.sums(planted.by_position(values)).max())


def stripe_profile(planted: PlantedCode) -> np.ndarray:
    """Return the shifted coherence with no shift first, wrapped if a circular signal is short."""
    stripes = centred_stripes(
        planted.lengths, planted.atoms.shape[2:], planted.boundary == "circular"
    )
    return coherence_by_shift(planted.atoms, stripes.widths)


def most_coherent_stripe(planted: PlantedCode, profile: np.ndarray) -> float:
    """Return the largest stripe coherence, over the stripes round all positions."""
    stripes = centred_stripes(
        planted.lengths, planted.atoms.shape[2:], planted.boundary == "circular"
    )
    counts = Bands(stripes, planted.lengths[0]).cut(planted.by_position()[None, None])[0][0, 0]
    weights = np.roll(profile, stripes.leads, tuple(range(profile.ndim)))
    return float(scipy.signal.correlate(counts, weights, "valid").max())


def read_noise(noise: Any, atoms: np.ndarray, channel_axis: int | None) -> np.ndarray:
    """Return one sample of noise as ``(n_channels, *spatial)``."""
    batch = to_host(as_float_array("noise", noise)).astype(np.float64)
    shape, n_axes = batch.shape, atoms.ndim - (channel_axis is None)
    batch = batch if batch.ndim == n_axes else batch[None]
    if (
        batch.ndim != n_axes
        or batch.size == 0
        or channels_first(batch, channel_axis).shape[:2] != (1, atoms.shape[1])
    ):
        raise ValueError(
            f"noise has shape {shape}, but it must be one sample with {atoms.ndim - 2} spatial "
            f"axes and, on channel_axis={channel_axis}, the atoms' {atoms.shape[1]} channel(s)."
        )
    return channels_first(batch, channel_axis)[0]


def loudest_patch(noise: np.ndarray, atoms: np.ndarray, boundary: str) -> float:
    """Return the largest norm of a patch."""
    patches = patch_windows(noise.shape[1:], atoms.shape[2:], boundary)
    return float(np.sqrt(patches.sums(np.sum(noise**2, axis=0)).max()))
