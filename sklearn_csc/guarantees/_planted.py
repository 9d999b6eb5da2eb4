"""Reading the atoms and the code that the convolutional guarantees are about."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._base.arguments import check_channel_axis, check_option, check_shape
from .._base.axes import channels_first, read_atoms
from .._base.conversion import as_float_array
from .._convolutional.model.geometry import BOUNDARIES, spatial_lengths
from .._runtime.arrays import to_host
from .._runtime.memory import require_memory


class PlantedCode(NamedTuple):
    """One code's non-zeros, with its atoms in the inner layout."""

    atoms: np.ndarray
    boundary: str
    lengths: tuple[int, ...]
    spatial: tuple[int, ...]
    support: np.ndarray
    values: np.ndarray

    def by_position(self, values: np.ndarray | None = None) -> np.ndarray:
        """Count the non-zeros at each position, or sum their ``values``."""
        size = math.prod(self.lengths)
        return np.bincount(self.support % size, values, size).reshape(self.lengths).astype(float)


def read_dictionary(dictionary: Any, channel_axis: int | None) -> np.ndarray:
    """Return atoms in the inner layout, on the host and in double precision."""
    atoms = to_host(as_float_array("dictionary", dictionary)).astype(np.float64)
    if channel_axis is not None:
        check_channel_axis(channel_axis, atoms.ndim)
    if not 1 <= atoms.ndim - 1 - (channel_axis is not None) <= 3 or 0 in atoms.shape:
        raise ValueError(
            f"dictionary has shape {atoms.shape}, with channel_axis={channel_axis}. It must be "
            "(n_components, *atom) with one to three spatial axes and none empty; for a single "
            "atom pass atom[None]."
        )
    return read_atoms("dictionary", atoms, channels_first(atoms, channel_axis), channel_axis)


def read_code(
    dictionary: Any, code: Any, boundary: str, channel_axis: int | None, code_shape: Any
) -> PlantedCode:
    """Check one code, shaped or flat, dense or sparse, against its atoms."""
    check_option("boundary", boundary, BOUNDARIES)
    atoms = read_dictionary(dictionary, channel_axis)
    if type(code).__module__.startswith("cupyx"):
        code = code.get()
    if scipy.sparse.issparse(code):
        shape, row = code.shape, scipy.sparse.coo_array(code, copy=True).reshape((1, -1)).tocsr()
        row.eliminate_zeros()
        support, values = row.indices.astype(np.int64), as_float_array("code", row.data)
    else:
        dense = to_host(as_float_array("code", code))
        shape, support = dense.shape, np.flatnonzero(dense)
        values = dense.ravel()[support]
    lengths = _code_lengths(shape, code_shape, atoms)
    require_memory(32.0 * math.prod(lengths), f"Measuring a code with lengths {lengths}")
    spatial = spatial_lengths(lengths, atoms.shape[2:], boundary)
    if min(spatial) < 1:
        raise ValueError(
            f"A code with lengths {lengths} is too short for atoms that span {atoms.shape[2:]} "
            "with boundary='full'. Pass the boundary that the code was made with."
        )
    return PlantedCode(atoms, boundary, lengths, spatial, support, values.astype(np.float64))


def _code_lengths(shape: tuple[int, ...], code_shape: Any, atoms: np.ndarray) -> tuple[int, ...]:
    n_atoms, n_axes, size = len(atoms), atoms.ndim - 1, math.prod(shape)
    is_flat = shape in ((size,), (1, size))
    if code_shape is not None:
        meant = check_shape("code_shape", code_shape, max_axes=4)
    elif is_flat and n_axes == 2:
        meant = (n_atoms, size // n_atoms)
    else:
        meant = shape[-n_axes:]
    if (
        (len(meant), meant[:1], math.prod(meant)) != (n_axes, (n_atoms,), size)
        or not (is_flat or shape[-n_axes:] == meant)
        or size == 0
    ):
        raise ValueError(
            f"code has shape {shape}, with code_shape={code_shape}, but it must be one code of "
            f"{n_atoms} atoms over {n_axes - 1} spatial axes: (n_components, *code lengths), or "
            "one flat row such as codes[[0]], with code_shape=coder.code_shape_."
        )
    return meant[1:]
