"""Translating between the user's axes and the package's ``(n, n_channels, *spatial)``."""

import math
import warnings
from typing import Any

import numpy as np

from .._runtime.arrays import Array, namespace, to_host
from .arguments import check_channel_axis, check_shape
from .conversion import as_float_array, check_magnitude


def read_samples(
    X: Array, channel_axis: Any, signal_shape: Any = None, any_size: bool = False
) -> Array:
    """View a validated batch in the inner layout."""
    if signal_shape is not None:
        X = _unflatten(X, check_shape("signal_shape", signal_shape, max_axes=4), any_size)
    shape = tuple(X.shape)
    if channel_axis is not None:
        check_channel_axis(channel_axis, X.ndim)
    n_spatial = X.ndim - 1 - (channel_axis is not None)
    if not 1 <= n_spatial <= 3:
        raise ValueError(
            f"X has shape {shape}, which with channel_axis={channel_axis} leaves {n_spatial} "
            "spatial axes. It needs a sample axis, one to three spatial axes and, if it has "
            "channels, a channel_axis that names them."
        )
    return channels_first(X, channel_axis)


def channels_first(array: Array, channel_axis: int | None) -> Array:
    """View samples or atoms with their channels on axis 1."""
    if channel_axis is None:
        return array[:, None, ...]
    return namespace(array).moveaxis(array, channel_axis, 1)


def channels_back(array: Array, channel_axis: int | None) -> Array:
    """Undo `channels_first`."""
    if channel_axis is None:
        return array[:, 0, ...]
    return namespace(array).moveaxis(array, 1, channel_axis)


def read_atoms(name: str, value: Any, signals: Array, channel_axis: int | None) -> Array:
    """Validate the user's atoms against signals, and return them in the inner layout."""
    atoms = as_float_array(name, value)
    shape, sample_shape = tuple(atoms.shape), tuple(channels_back(signals, channel_axis).shape[1:])
    if atoms.ndim != len(sample_shape) + 1 or 0 in shape:
        raise ValueError(
            f"{name} has shape {shape}, but the samples of X have shape {sample_shape}, so it "
            f"needs {len(sample_shape) + 1} non-empty axes: (n_components, *atom), each atom laid "
            f"out like a small sample. {_axes_hint(atoms.ndim - signals.ndim, channel_axis)}"
        )
    atoms = channels_first(atoms, channel_axis)
    if atoms.shape[1] != signals.shape[1]:
        raise ValueError(
            f"{name}, of shape {shape}, has {atoms.shape[1]} channels on channel_axis="
            f"{channel_axis}, but X has {signals.shape[1]}. Lay atoms out like small samples, "
            "(n_components, *atom); SPORCO's need np.moveaxis(D, -1, 0)."
        )
    check_magnitude(name, atoms)
    _refuse_atoms_last(name, atoms, shape)
    return atoms


def read_atom_shape(atom_shape: Any, n_axes: int, name: str = "atom_shape") -> tuple[int, ...]:
    """Return one length for each spatial axis; a single integer serves them all."""
    lengths = check_shape(name, atom_shape)
    if not np.iterable(atom_shape):
        return lengths * n_axes
    if len(lengths) != n_axes:
        raise ValueError(
            f"{name}={atom_shape!r} has {len(lengths)} axes, but the samples have {n_axes} "
            "spatial axes. List the spatial axes only, and name any channels with channel_axis; "
            "for flat rows give signal_shape, and for a single sample pass X[None]."
        )
    return lengths


def n_long_axes(spatial: tuple[int, ...]) -> int:
    """Count the axes that are longer than one. A single point counts as a series."""
    return max(1, sum(n > 1 for n in spatial))


def along_long_axes(length: int, spatial: tuple[int, ...]) -> tuple[int, ...]:
    """Give a length to each axis but those of length one, which stand for a channel or a column."""
    return tuple(length if n > 1 or max(spatial) == 1 else 1 for n in spatial)


def warn_of_single_points(shape: tuple[int, ...], channel_axis: Any) -> None:
    """Warn of a batch whose samples have one point each, as a series has when given as a column.

    scikit-learn's checks require that such a batch is accepted.
    """
    spatial = [
        n
        for axis, n in enumerate(shape)
        if axis and not (np.isscalar(channel_axis) and channel_axis in (axis, axis - len(shape)))
    ]
    if spatial and max(spatial) == 1 < math.prod(shape):
        cure = "X.reshape(1, -1)" if len(spatial) == len(shape) - 1 else "another channel_axis"
        warnings.warn(
            f"X has shape {shape}, so each sample is a single point: samples run along the first "
            f"axis. If X holds series, put time on a later axis, with X.T or {cure}.",
            stacklevel=2,
        )


def warn_of_flat_axes(atom_shape: tuple[int, ...], spatial: tuple[int, ...]) -> None:
    """Warn of atoms that extend along an axis on which the samples do not."""
    if max(spatial) > 1 and any(m > n == 1 for m, n in zip(atom_shape, spatial, strict=True)):
        warnings.warn(
            f"The atoms span {atom_shape}, but the samples of X span {spatial}, so most of each "
            "atom meets no data. If the axis of length one holds a channel, name it with "
            "channel_axis or squeeze it out.",
            stacklevel=2,
        )


def refuse_unnamed_colours(name: str, sample_shape: tuple[int, ...], cure: str) -> None:
    """Refuse to run default atoms or windows along an axis that is all but surely of colours."""
    if len(sample_shape) < 2:
        return
    for place, others in (("last", sample_shape[:-1]), ("first", sample_shape[1:])):
        if math.prod(sample_shape) == 3 * math.prod(others) and min(others) >= 8:
            raise ValueError(
                f"{name} of shape {sample_shape}, whose {place} axis looks like three channels, "
                f"but channel_axis=None. Name it with channel_axis; if it is spatial, {cure}."
            )


def check_atoms_fit(atom_shape: tuple[int, ...], spatial: tuple[int, ...], boundary: str) -> None:
    """Require room for an atom where the boundary needs it."""
    if boundary == "valid" and any(m > n for m, n in zip(atom_shape, spatial, strict=True)):
        raise ValueError(
            f"boundary='valid' needs atoms that fit inside the samples, but the atoms span "
            f"{atom_shape} and the samples of X {spatial}. Use boundary='full', or shorten the "
            "dictionary or atom_shape."
        )


def _unflatten(X: Array, signal_shape: tuple[int, ...], any_size: bool) -> Array:
    if X.ndim == 2 and X.shape[1] == math.prod(signal_shape):
        return namespace(X).reshape(X, (X.shape[0], *signal_shape))
    if tuple(X.shape[1:]) != signal_shape and not (any_size and X.ndim == len(signal_shape) + 1):
        raise ValueError(
            f"signal_shape={signal_shape} describes rows of {math.prod(signal_shape)} values, but "
            f"X has shape {tuple(X.shape)}. Correct signal_shape, or leave it out for shaped X."
        )
    return X


def _axes_hint(surplus: int, channel_axis: int | None) -> str:
    if surplus + (channel_axis is None) > 0:
        return (
            "If X is a single sample, pass X[None]; SPORCO's atoms need "
            "np.moveaxis(D.squeeze(), -1, 0)."
        )
    if channel_axis is None:
        return (
            "For a single atom pass atom[None]. If X has channels, name them with channel_axis "
            "and give the atoms channels too."
        )
    return "Give the atoms a channel axis, or code each channel as a sample of its own."


def _refuse_atoms_last(name: str, atoms: Array, shape: tuple[int, ...]) -> None:
    """SPORCO's grey ``(8, 8, 64)`` also reads as 8 atoms of 8x64; the norms tell which it is."""
    if atoms.shape[1] > 1 or 1 in (shape[0], shape[-1]):
        return
    squares = np.square(to_host(atoms), dtype=np.float64)
    first = squares.reshape(shape[0], -1).sum(axis=1)
    last = squares.reshape(-1, atoms.shape[-1]).sum(axis=0)
    if np.abs(last - 1).max() > 1e-2 or np.abs(first - 1).max() < 1e-2:
        return
    # A tight frame has unit columns too, as may a hand-made bank of zeros and ones.
    is_designed = np.ptp(first) < 1e-2 * first.max() or not squares.all()
    if not is_designed or (len(shape) > 2 and shape[0] == shape[1] != shape[-1]):
        raise ValueError(
            f"{name} has shape {shape} and unit norms along its last axis, which is SPORCO's "
            f"layout. Atoms go on the first axis here: pass np.moveaxis({name}, -1, 0)."
        )
