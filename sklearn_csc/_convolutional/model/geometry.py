"""How the three boundaries relate signals, atoms and codes.

Inside the package signals are ``(n_samples, n_channels, *spatial)``, atoms are ``(n_atoms,
n_channels, *atom_shape)`` and codes are ``(n_samples, n_atoms, *code_lengths)``, or those rows
flat.
"""

from collections.abc import Sequence

import numpy as np

from ..._runtime.arrays import Array, namespace, zeros

BOUNDARIES = ("full", "valid", "circular")


def code_lengths(
    spatial: Sequence[int], atom_shape: Sequence[int], boundary: str
) -> tuple[int, ...]:
    """Return the number of atom positions along each axis."""
    overhang = {"full": 1, "valid": -1, "circular": 0}[boundary]
    return tuple(n + overhang * (m - 1) for n, m in zip(spatial, atom_shape, strict=True))


def spatial_lengths(
    lengths: Sequence[int], atom_shape: Sequence[int], boundary: str
) -> tuple[int, ...]:
    """Undo `code_lengths`."""
    opposite = {"full": "valid", "valid": "full", "circular": "circular"}[boundary]
    return code_lengths(lengths, atom_shape, opposite)


def pad_end(array: Array, lengths: Sequence[int]) -> Array:
    """Extend the last axes with zeros to the given lengths."""
    for axis, length in enumerate(lengths, start=array.ndim - len(lengths)):
        if length > array.shape[axis]:
            missing = (*array.shape[:axis], length - array.shape[axis], *array.shape[axis + 1 :])
            array = namespace(array).concat([array, zeros(missing, array)], axis=axis)
    return array


def crop(array: Array, lengths: Sequence[int]) -> Array:
    """Keep the first entries of the last axes."""
    return array[(..., *map(slice, lengths))]


def support_masks(atom_shapes: np.ndarray, padded_shape: Sequence[int]) -> np.ndarray:
    """Mark the leading corner that each atom of its own size fills, as ``(n_atoms, 1, *shape)``."""
    places = np.moveaxis(np.indices(tuple(padded_shape)), 0, -1)
    ends = atom_shapes.reshape(len(atom_shapes), 1, *[1] * len(padded_shape), -1)
    return np.asarray((places < ends).all(axis=-1))


def fold_atoms(atoms: Array, spatial: Sequence[int], boundary: str) -> Array:
    """Wrap atoms that are longer than a circular signal onto it, leaving the model as it is."""
    if boundary != "circular":
        return atoms
    xp = namespace(atoms)
    for axis, period in enumerate(spatial, start=2):
        if atoms.shape[axis] > period:
            turns = -(-atoms.shape[axis] // period)
            before, after = atoms.shape[:axis], atoms.shape[axis + 1 :]
            padded = pad_end(atoms, (turns * period, *after))
            atoms = xp.sum(xp.reshape(padded, (*before, turns, period, *after)), axis=axis)
    return atoms
