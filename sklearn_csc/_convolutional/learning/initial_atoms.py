"""Choosing the first atoms from the data."""

import numpy as np

from ..._runtime.arrays import Array, divide, namespace, to_host
from ..model.geometry import pad_end
from .constraints import AtomConstraints
from .overlaps import Overlaps
from .shards import cut_patch

_CANDIDATES_PER_ATOM, _MORE_CANDIDATES = 8, 200


def initial_atoms(
    signals: Array,
    n_atoms: int,
    atom_shape: tuple[int, ...],
    constraints: AtomConstraints,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw patches that have much energy, and that shifts of the earlier ones explain poorly."""
    if constraints.shapes is not None:
        atoms = np.zeros((n_atoms, signals.shape[1], *atom_shape))
        for group, lengths in constraints.by_size(n_atoms):
            plain = AtomConstraints(constraints.positive, constraints.rank1, np.ones(lengths))
            drawn = initial_atoms(signals, len(group), lengths, plain, rng)
            atoms[group] = pad_end(drawn, atom_shape)
        return constraints.admit(atoms, rng)
    n_candidates = _CANDIDATES_PER_ATOM * n_atoms + _MORE_CANDIDATES
    samples = rng.integers(signals.shape[0], size=n_candidates)
    room = np.maximum(1, np.subtract(signals.shape[2:], atom_shape) + 1)
    corners = rng.integers(room, size=(n_candidates, len(room)))
    cut = [cut_patch(signals, *place, atom_shape) for place in zip(samples, corners, strict=True)]
    patches = to_host(namespace(signals).stack(cut)).astype(np.float64, copy=False)
    patches[np.isnan(patches)] = 0
    energy = np.vecdot(*[patches.reshape(n_candidates, -1)] * 2)
    energy = divide(energy, energy.max())
    overlaps = Overlaps(
        np.maximum(patches, 0) if constraints.positive else patches, constraints.rank1
    )
    explained = np.zeros(n_candidates)
    chosen: list[int] = []
    for _ in range(n_atoms):
        odds = (energy * np.maximum(1 - explained**2, 0)) ** 2 + 1e-30
        odds[chosen] = 0
        chosen.append(rng.choice(n_candidates, p=odds / odds.sum()))
        explained = np.maximum(explained, overlaps.with_atom(chosen[-1], signed=False))
    return constraints.admit(patches[chosen], rng)
