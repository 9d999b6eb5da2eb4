"""Reading a learner's arguments on how many atoms to learn, of what shape, and from what start."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._base.arguments import check_shape
from ..._base.axes import (
    along_long_axes,
    check_atoms_fit,
    n_long_axes,
    read_atom_shape,
    refuse_unnamed_colours,
)
from ..._runtime.arrays import Array, to_host
from ..._runtime.memory import require_memory
from .atom_shapes import read_sized_atoms

_DEFAULT_N_COMPONENTS = 8
_DEFAULT_ATOM_LENGTH = {1: 16, 2: 8, 3: 4}


class Start(NamedTuple):
    """The atoms to learn."""

    shapes: list[tuple[int, ...]]
    atoms: np.ndarray | None = None
    """In the inner layout; ``None`` to draw them from the data."""
    is_raw: bool = False
    """Whether they have yet to be tapered and brought within the constraints."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths to which all atoms are padded."""
        return tuple(np.max(self.shapes, axis=0).tolist())


def check_atom_shape(value: Any) -> None:
    """Accept None, one shape, or a list of shapes."""
    if value is not None:
        for shape in value if _is_list_of_shapes(value) else [value]:
            check_shape("atom_shape", shape)


def start_from_data(learner: Any, signals: Array) -> Start:
    """Check that the atoms asked for can be drawn from the signals."""
    spatial = tuple(signals.shape[2:])
    if (
        learner.channel_axis is None
        and learner.signal_shape is None
        and not np.iterable(learner.atom_shape)
    ):
        refuse_unnamed_colours("X has samples", spatial, "list every axis in atom_shape")
    if _is_list_of_shapes(learner.atom_shape):
        shapes = [read_atom_shape(shape, len(spatial)) for shape in learner.atom_shape]
        if learner.n_components not in (None, len(shapes)):
            raise ValueError(
                f"n_components={learner.n_components} conflicts with atom_shape, which lists "
                f"{len(shapes)} atoms. Give a shape for each atom, and leave n_components at None."
            )
        n_copies = 1
    else:
        shape = _atom_shape(learner.atom_shape, spatial)
        if learner.atom_shape is None and learner.boundary == "valid":
            shape = tuple(map(min, shape, spatial))
        shapes, n_copies = [shape], learner.n_components or _DEFAULT_N_COMPONENTS
    n_atoms, atom_shape = len(shapes) * n_copies, Start(shapes).shape
    check_atoms_fit(atom_shape, spatial, learner.boundary)
    require_memory(
        (400.0 * n_atoms + 1e4) * signals.shape[1] * math.prod(2 * m for m in atom_shape),
        f"Starting n_components={n_atoms} atoms of atom_shape={atom_shape}",
        "Ask for fewer or smaller atoms.",
    )
    return Start(shapes * n_copies)


def given_start(learner: Any, name: str, given: Any, signals: Array) -> Start:
    """Check given atoms against the signals and the other arguments."""
    atoms, shapes = read_sized_atoms(name, given, signals, learner.channel_axis)
    atoms, asked = to_host(atoms).astype(np.float64), learner.atom_shape
    shapes, n_axes = shapes or [atoms.shape[2:]] * len(atoms), atoms.ndim - 2
    if _is_list_of_shapes(asked):
        agrees = shapes == [read_atom_shape(shape, n_axes) for shape in asked]
    else:
        agrees = asked is None or set(shapes) in (
            {read_atom_shape(asked, n_axes)},
            {_atom_shape(asked, tuple(signals.shape[2:]))},
        )
    if learner.n_components not in (None, len(atoms)) or not agrees:
        spans = shapes if len(set(shapes)) > 1 else shapes[0]
        raise ValueError(
            f"n_components={learner.n_components} and atom_shape={asked} conflict with {name}: "
            f"{len(atoms)} atoms that span {spans}. Make them agree, or leave the two at None."
        )
    return Start(shapes, atoms)


def _is_list_of_shapes(value: Any) -> bool:
    parts = list(value) if np.iterable(value) and not isinstance(value, str) else []
    return bool(parts) and all(map(np.iterable, parts))


def _atom_shape(asked: Any, spatial: tuple[int, ...]) -> tuple[int, ...]:
    if np.iterable(asked):
        return read_atom_shape(asked, len(spatial))
    return along_long_axes(int(asked or _DEFAULT_ATOM_LENGTH[n_long_axes(spatial)]), spatial)
