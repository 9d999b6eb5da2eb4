"""The set in which learned atoms lie."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.signal.windows import tukey

from ..._runtime.arrays import Array, divide, like, namespace, per_sample, sample_sum, zeros


class AtomConstraints(NamedTuple):
    """Atoms are ``window * u``, where ``u`` has unit norm and may be positive and of rank one.

    A window below one makes energy near the edges dear, which tapers the atoms.
    """

    positive: bool
    rank1: bool
    window: Array

    def project(self, atoms: Array) -> Array:
        """Return the nearest member in the metric of ``u``; zero where there is none."""
        xp, shapes = namespace(atoms), atoms / self.window
        if self.positive:
            shapes = xp.maximum(shapes, zeros((), shapes))
        if self.rank1:
            patterns, waveforms = rank_one_factors(shapes)
            product = xp.reshape(patterns[:, :, None] * waveforms[:, None, :], shapes.shape)
            shapes = xp.abs(product) if self.positive else product
        return unit_norm(shapes) * self.window

    def admit(self, patches: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Make atoms of raw patches on the host, with noise for those of which nothing is left."""
        on_host = self._replace(window=like(self.window, patches))
        atoms = on_host.project(patches * on_host.window)
        if (empty := sample_sum(atoms**2) == 0).any():
            noise = rng.standard_normal(atoms[empty].shape)
            atoms[empty] = self.admit(np.abs(noise) if self.positive else noise, rng)
        return atoms


def taper_window(atom_shape: tuple[int, ...], fraction: float) -> np.ndarray:
    """Return a Tukey window over that fraction of each axis, without its zeros."""
    return reduce(np.multiply.outer, [tukey(length + 2, fraction)[1:-1] for length in atom_shape])


def unit_norm(atoms: Array) -> Array:
    """Scale each atom to norm one, leaving zero atoms as they are."""
    return divide(atoms, per_sample(namespace(atoms).sqrt(sample_sum(atoms**2)), atoms))


def rank_one_factors(atoms: Array) -> tuple[Array, Array]:
    """Return unit channel patterns and flat waveforms whose products are nearest to the atoms."""
    xp = namespace(atoms)
    matrices = xp.reshape(atoms, (*atoms.shape[:2], -1))
    patterns = xp.linalg.svd(matrices, full_matrices=False)[0][:, :, 0]
    peak_is_positive = xp.max(patterns, axis=1) >= -xp.min(patterns, axis=1)
    patterns = xp.where(peak_is_positive[:, None], patterns, -patterns)
    return patterns, xp.sum(patterns[:, :, None] * matrices, axis=1)
