"""The default atoms: the basis of the discrete cosine transform."""

import math
from functools import reduce

import numpy as np

from ..._runtime.memory import require_memory


def dct_atoms(shape: tuple[int, ...], n_components: int | None = None) -> np.ndarray:
    """Return orthonormal DCT-II arrays of a shape, from the lowest frequency up."""
    size = math.prod(shape)
    require_memory(8.0 * size * (8 + (n_components or size)), f"A DCT bank of atom_shape={shape}")
    frequencies = np.indices(shape).reshape(len(shape), -1).T
    order = np.argsort(((frequencies / shape) ** 2).sum(axis=1), kind="stable")[:n_components]
    return np.array([reduce(np.multiply.outer, map(_cosine, k, shape)) for k in frequencies[order]])


def _cosine(frequency: int, length: int) -> np.ndarray:
    wave = np.cos(np.pi * frequency * (np.arange(length) + 0.5) / length)
    return wave / np.linalg.norm(wave)
