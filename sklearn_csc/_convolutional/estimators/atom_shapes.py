"""Atoms of several sizes, which are held as one array with zeros at their ends."""

from typing import Any

import numpy as np

from ..._base.axes import channels_back, channels_first, read_atoms
from ..._base.conversion import as_float_array, is_sequence_of_arrays
from ..._runtime.arrays import Array, to_host
from ..model.geometry import crop, pad_end


def read_sized_atoms(
    name: str, value: Any, signals: Array, channel_axis: int | None
) -> tuple[Array, list[tuple[int, ...]] | None]:
    """Return the user's atoms in the inner layout, with their own shapes if those differ."""
    parts = (
        [to_host(as_float_array(name, part)) for part in value]
        if is_sequence_of_arrays(value)
        else []
    )
    if len({part.shape for part in parts}) < 2:
        return read_atoms(name, value, signals, channel_axis), None
    atoms = [
        read_atoms(
            f"{name}[{index}], as a dictionary of one atom,", part[None], signals, channel_axis
        )
        for index, part in enumerate(parts)
    ]
    shapes = [atom.shape[2:] for atom in atoms]
    return np.concatenate([pad_end(atom, np.max(shapes, axis=0)) for atom in atoms]), shapes


def unless_equal(shapes: list[tuple[int, ...]]) -> np.ndarray | None:
    """Return fitted shapes as `Problem.atom_shapes` takes them."""
    return None if len(set(shapes)) == 1 else np.array(shapes)


def as_dictionary(
    components: Array, shapes: list[tuple[int, ...]], channel_axis: int | None
) -> Any:
    """Return fitted atoms as a user gives them: a list, if they have several sizes."""
    if unless_equal(shapes) is None:
        return components
    atoms = to_host(channels_first(components, channel_axis))
    parts = (crop(atom[None], shape) for atom, shape in zip(atoms, shapes, strict=True))
    return [channels_back(part, channel_axis)[0] for part in parts]
