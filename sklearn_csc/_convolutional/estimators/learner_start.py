"""Reading a learner's arguments on how many atoms to learn, of what shape, and from what start."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._base.axes import (
    along_long_axes,
    check_atoms_fit,
    n_long_axes,
    read_atom_shape,
    read_atoms,
    refuse_unnamed_colours,
)
from ..._runtime.arrays import Array, to_host
from ..._runtime.memory import require_memory

_DEFAULT_N_COMPONENTS = 8
_DEFAULT_ATOM_LENGTH = {1: 16, 2: 8, 3: 4}


class Start(NamedTuple):
    """The atoms to learn."""

    n_atoms: int
    shape: tuple[int, ...]
    atoms: np.ndarray | None = None
    """In the inner layout; ``None`` to draw them from the data."""
    is_raw: bool = False
    """Whether they have yet to be tapered and brought within the constraints."""


def start_from_data(learner: Any, signals: Array) -> Start:
    """Check that the atoms asked for can be drawn from the signals."""
    spatial, n_atoms = tuple(signals.shape[2:]), learner.n_components or _DEFAULT_N_COMPONENTS
    if (
        learner.channel_axis is None
        and learner.signal_shape is None
        and not np.iterable(learner.atom_shape)
    ):
        refuse_unnamed_colours("X has samples", spatial, "list every axis in atom_shape")
    atom_shape = _atom_shape(learner.atom_shape, spatial)
    if learner.atom_shape is None and learner.boundary == "valid":
        atom_shape = tuple(map(min, atom_shape, spatial))
    check_atoms_fit(atom_shape, spatial, learner.boundary)
    require_memory(
        (400.0 * n_atoms + 1e4) * signals.shape[1] * math.prod(2 * m for m in atom_shape),
        f"Starting n_components={n_atoms} atoms of atom_shape={atom_shape}",
        "Ask for fewer or smaller atoms.",
    )
    return Start(n_atoms, atom_shape)


def given_start(learner: Any, name: str, given: Any, signals: Array) -> Start:
    """Check given atoms against the signals and the other arguments."""
    atoms = to_host(read_atoms(name, given, signals, learner.channel_axis)).astype(np.float64)
    atom_shape, asked = atoms.shape[2:], learner.atom_shape
    if learner.n_components not in (None, len(atoms)) or (
        asked is not None
        and atom_shape != read_atom_shape(asked, len(atom_shape))
        and atom_shape != _atom_shape(asked, tuple(signals.shape[2:]))
    ):
        raise ValueError(
            f"n_components={learner.n_components} and atom_shape={asked} conflict with {name}: "
            f"{len(atoms)} atoms that span {atom_shape}. Make them agree, or leave the two at None."
        )
    return Start(len(atoms), atom_shape, atoms)


def _atom_shape(asked: Any, spatial: tuple[int, ...]) -> tuple[int, ...]:
    if np.iterable(asked):
        return read_atom_shape(asked, len(spatial))
    return along_long_axes(int(asked or _DEFAULT_ATOM_LENGTH[n_long_axes(spatial)]), spatial)
