"""Groups of similar patches, each of which is coded with the others of its group as atoms.

Patches of a signal recur nearby. A group ``Y``, with a patch in each row, is estimated as
``mean + W (Y - mean)``, where ridge regression on the same patches ``X`` of a pilot gives::

    W = X X' (X X' + size * variance * I)^-1

That is the Wiener filter in the group's own principal axes.
"""

import itertools
import math
from typing import Any

import numpy as np

from .._runtime.jit import lean_kernel
from .._runtime.threads import ThreadPool
from .._runtime.vectors import lanes, load, multiply_add, spread, store
from .patches import Patches

_TILE = {1: 512, 2: 24, 3: 8}
_REACH = {1: 768, 2: 16, 3: 4}
"""By the number of axes: the side of a tile of references, and how far beyond it they search."""
_N_MEMBERS = 48
_WIDTH = 16


def group_patches(
    spatial: tuple[int, ...], atom_shape: tuple[int, ...], pool: ThreadPool
) -> Patches:
    """Return the patches to group: a little smaller than atoms, so that more of them are alike."""
    return Patches(spatial, [math.ceil(0.75 * length) for length in atom_shape], pool)


def find_groups(
    patches: Patches,
    guide: np.ndarray,
    n_round: int,
    tolerance: float,
    wanted: np.ndarray | None = None,
) -> np.ndarray:
    """Return a row of starts for each reference patch on a grid: its own, and those most like it.

    The grid alternates from round to round, so that it leaves no seams. Mean squared distances are
    blurred at random by up to ``tolerance``. Without that, a flat patch picks those that share its
    noise, and their mean keeps it. ``wanted`` is a flat mask of starts that limits the references.
    """
    n_axes = max(1, sum(length > 1 for length in patches.spatial))
    side, reach = _TILE[n_axes], _REACH[n_axes]
    cuts = []
    for count, length in zip(patches.counts, patches.shape, strict=True):
        stride = max(1, length - n_round % 2) // (4 if n_axes == 1 and length > 8 else 1)
        grid, step = np.union1d(np.arange(0, count, stride), count - 1), max(1, side // stride)
        cuts.append([grid[first : first + step] for first in range(0, len(grid), step)])
    n_members = min(_N_MEMBERS, math.prod(min(count, reach + 1) for count in patches.counts))
    most = math.prod(
        len(cut[0]) * min(count, side + 2 * reach)
        for cut, count in zip(cuts, patches.counts, strict=True)
    )
    blur = np.random.default_rng(0).random(most, np.float32)
    blur = blur * guide.dtype.type(tolerance * patches.size * len(guide))

    def search(tile: tuple[np.ndarray, ...]) -> np.ndarray:
        references = patches.starts(tile)
        if wanted is not None and not (references := references[wanted[references]]).size:
            return np.empty((0, n_members), references.dtype)
        candidates = patches.starts(
            [
                np.arange(max(0, at[0] - reach), min(count, at[-1] + reach + 1))
                for at, count in zip(tile, patches.counts, strict=True)
            ]
        )
        rows, own = patches.read(guide, candidates), np.searchsorted(candidates, references)
        rows -= rows[:, own[:1]]  # An offset would cost the distances their digits.
        energies = np.einsum("cpk,cpk->p", rows, rows)
        distances = blur[: len(own) * len(candidates)].reshape(len(own), -1) + energies
        distances += energies[own, None]
        for channel in rows:
            distances -= 2 * channel[own] @ channel.T
        distances[np.arange(len(own)), own] = -0.0  # Its bits are the least integer.
        return candidates[_least(distances, n_members)]

    return np.concatenate(patches.pool.map(search, itertools.product(*cuts)))


def _least(distances: np.ndarray, count: int) -> np.ndarray:
    """Return the columns of each row's least distances, up to rounding.

    With its column in its last bits, a distance needs no `argpartition`, which is far slower.
    """
    keys = distances.astype(np.float32, copy=False).view(np.int32)
    last_bits = (1 << (keys.shape[1] - 1).bit_length()) - 1
    keys &= ~last_bits
    keys |= np.arange(keys.shape[1], dtype=np.int32)
    keys.partition(count - 1, axis=1)
    return np.sort(keys[:, :count] & last_bits, axis=1)


def read_groups(patches: Patches, signal: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return ``(n_channels, n_groups, n_members, size)``."""
    return patches.read(signal, groups.ravel()).reshape(len(signal), *groups.shape, -1)


def noise_in_groups(members: np.ndarray, pilot: np.ndarray, variance: Any) -> np.ndarray:
    """Return what the Wiener filter takes from each member. The pilot is overwritten."""
    n_members, size = pilot.shape[-2:]
    mean = np.full((1, n_members), 1 / n_members, pilot.dtype)
    pilot -= mean @ pilot
    grams = pilot @ np.ascontiguousarray(pilot.swapaxes(-1, -2))
    ridges = np.broadcast_to(size * variance, grams.shape[:2]).astype(grams.dtype).ravel()
    scratch = np.zeros(n_members * -(-n_members // _WIDTH) * _WIDTH, grams.dtype)
    rounding = 16 * float(np.finfo(grams.dtype).eps)
    _complements(grams.reshape(-1, n_members, n_members), ridges, rounding, scratch, lanes(_WIDTH))
    return grams @ (members - mean @ members)


@lean_kernel
def _complements(
    grams: np.ndarray, ridges: np.ndarray, rounding: float, matrix: np.ndarray, lanes: Any
) -> None:
    """Replace each ``G`` with ``(G / ridge + I)^-1``, by Gauss-Jordan elimination in ``matrix``."""
    n = grams.shape[1]
    width = len(matrix) // n
    for group in range(len(grams)):
        trace = 0.0
        for row in range(n):
            trace += grams[group, row, row]
        scale = 1 / max(ridges[group], rounding * trace)
        for row in range(n):
            for column in range(n):
                matrix[np.uint64(row * width + column)] = scale * grams[group, row, column]
            matrix[row * width + row] += 1
        for pivot in range(n):
            source = pivot * width
            inverse = 1 / matrix[source + pivot]
            for row in range(n):
                target = row * width
                if row != pivot:
                    factor = -inverse * matrix[np.uint64(target + pivot)]
                    factors = spread(factor, matrix, lanes)
                    for at in range(0, width, len(lanes)):
                        above, below = (
                            load(matrix, source + at, lanes),
                            load(matrix, target + at, lanes),
                        )
                        store(matrix, target + at, multiply_add(factors, above, below))
                    matrix[np.uint64(target + pivot)] = factor
            for column in range(n):
                matrix[np.uint64(source + column)] *= inverse
            matrix[source + pivot] = inverse
        for row in range(n):
            for column in range(n):
                grams[group, row, column] = matrix[np.uint64(row * width + column)]
