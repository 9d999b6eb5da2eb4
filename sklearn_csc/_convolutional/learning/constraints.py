"""The set in which learned atoms lie."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.signal.windows import tukey

from ..._runtime.arrays import (
    Array,
    device_of,
    divide,
    like,
    namespace,
    per_sample,
    sample_sum,
    to_host,
    zeros,
)
from ..model.geometry import pad_end

_POWER_STEPS = 4


class AtomConstraints(NamedTuple):
    """Atoms are ``window * u``, where ``u`` has unit norm and may be positive and of rank one.

    A window below one makes energy near the edges dear, which tapers the atoms. Atoms of several
    sizes each have their own window, ``(n_atoms, 1, *padded_shape)``, which is zero beyond them.
    """

    positive: bool
    rank1: bool
    window: Array
    shapes: np.ndarray | None = None
    """Each atom's own lengths, if they differ."""

    def select(self, atoms: np.ndarray) -> "AtomConstraints":
        """Return the constraints of some of the atoms."""
        if self.shapes is None:
            return self
        return self._replace(window=to_host(self.window)[atoms], shapes=self.shapes[atoms])

    def by_size(self, n_atoms: int) -> list[tuple[np.ndarray, tuple[int, ...]]]:
        """Group the atoms' indices by their lengths."""
        if self.shapes is None:
            return [(np.arange(n_atoms), tuple(self.window.shape))]
        return [
            (np.flatnonzero((self.shapes == lengths).all(axis=1)), tuple(lengths.tolist()))
            for lengths in np.unique(self.shapes, axis=0)
        ]

    def project(self, atoms: Array) -> Array:
        """Return the nearest member in the metric of ``u``; zero where there is none."""
        xp, shapes = namespace(atoms), divide(atoms, self.window)
        if self.positive:
            shapes = xp.maximum(shapes, zeros((), shapes))
        if self.rank1:
            patterns, waveforms = rank_one_factors(shapes)
            return outer_products(patterns, unit_norm(waveforms) * self.window)
        return unit_norm(shapes) * self.window

    def admit(self, patches: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Make atoms of raw patches on the host, with noise for those of which nothing is left."""
        on_host = self._replace(window=like(self.window, patches))
        atoms = on_host.project(patches * on_host.window)
        if (empty := sample_sum(atoms**2) == 0).any():
            noise = rng.standard_normal(atoms[empty].shape)
            noise = np.abs(noise) if self.positive else noise
            atoms[empty] = self.select(empty).admit(noise, rng)
        return atoms


def taper_window(atom_shape: tuple[int, ...], fraction: float) -> np.ndarray:
    """Return a Tukey window over that fraction of each axis, without its zeros."""
    return reduce(np.multiply.outer, [tukey(length + 2, fraction)[1:-1] for length in atom_shape])


def padded_windows(shapes: np.ndarray, fraction: float) -> np.ndarray:
    """Return the windows of atoms of several sizes."""
    windows = (taper_window(shape, fraction)[None, None] for shape in shapes)
    return np.concatenate([pad_end(window, shapes.max(axis=0)) for window in windows])


def unit_norm(atoms: Array) -> Array:
    """Scale each atom to norm one, leaving zero atoms as they are."""
    return divide(atoms, per_sample(namespace(atoms).sqrt(sample_sum(atoms**2)), atoms))


def rank_one_factors(atoms: Array) -> tuple[Array, Array]:
    """Return unit channel patterns, and waveforms of one channel, whose products are near atoms.

    They come from power iteration, which starts at the strongest channel. That is exact at rank
    one, and close to it soon agrees with the SVD, for a small part of its cost.
    """
    xp, (n_atoms, n_channels, *atom_shape) = namespace(atoms), atoms.shape
    matrices = xp.reshape(atoms, (n_atoms, n_channels, -1))
    strongest = xp.argmax(xp.vecdot(matrices, matrices), axis=1)
    is_strongest = xp.arange(n_channels, device=device_of(atoms)) == strongest[:, None]
    patterns = xp.astype(is_strongest, atoms.dtype)
    for _ in range(_POWER_STEPS):
        waveforms = unit_norm(patterns[:, None, :] @ matrices)
        patterns = unit_norm((matrices @ xp.matrix_transpose(waveforms))[:, :, 0])
    peak_is_positive = xp.max(patterns, axis=1) >= -xp.min(patterns, axis=1)
    patterns = xp.where(peak_is_positive[:, None], patterns, -patterns)
    return patterns, xp.reshape(patterns[:, None, :] @ matrices, (n_atoms, 1, *atom_shape))


def outer_products(patterns: Array, waveforms: Array) -> Array:
    """Undo `rank_one_factors`."""
    spread = (*patterns.shape, *[1] * (waveforms.ndim - 2))
    return namespace(patterns).reshape(patterns, spread) * waveforms
