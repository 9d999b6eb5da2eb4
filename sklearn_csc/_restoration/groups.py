"""Groups of similar patches, each of which is coded with the others of its group as atoms.

Patches of a signal recur nearby. A group ``Y``, with a patch in each row, is estimated as
``mean + W (Y - mean)``, where ridge regression on the same patches ``X`` of a pilot gives::

    W = X X' (X X' + size * variance * I)^-1

That is the Wiener filter in the group's own principal axes.
"""

import math
from typing import Any

import numpy as np

from .._convolutional.model.geometry import pad_end
from .._convolutional.model.windows import patch_windows
from .._convolutional.working_set.layout import aligned_zeros
from .._runtime.threads import ThreadPool
from .group_kernels import CHUNK, N_MEMBERS, WIDTH, add_noise, match
from .patches import Patches

_WINDOW = {1: 2048, 2: 48, 3: 16}
"""By the number of axes: the side of the box of starts that a reference searches."""
_GROUPS_IN_A_TASK = 256
_SUMS_FOR_A_GROUP = 100
"""A task is made long enough to have at most about this many sums of its own for each group."""


def group_patches(
    spatial: tuple[int, ...], atom_shape: tuple[int, ...], pool: ThreadPool
) -> Patches:
    """Return the patches to group: a little smaller than atoms, so that more of them are alike.

    Axes of length one are left out, which changes no start.
    """
    axes = [axis for axis, length in enumerate(spatial) if length > 1] or [0]
    shape = [math.ceil(0.75 * atom_shape[axis]) for axis in axes]
    return Patches([spatial[axis] for axis in axes], shape, pool)


class Groups:
    """A group for each reference patch on a grid: itself, and those most like it in a ``guide``.

    The grid alternates from round to round, so that it leaves no seams. Mean squared distances are
    blurred at random by up to ``tolerance``. Without that, a flat patch picks those that share its
    noise, and their mean keeps it. ``wanted`` is a flat mask of starts that limits the references.
    """

    def __init__(
        self,
        patches: Patches,
        guide: np.ndarray,
        n_round: int,
        tolerance: float,
        wanted: np.ndarray | None = None,
    ) -> None:
        references = _references(patches, n_round)
        references = references if wanted is None else references[wanted[references]]
        self._patches, self.starts = patches, _match(patches, guide, references, tolerance)
        self._boxes = patch_windows(patches.spatial, patches.shape, "valid")
        uses = np.bincount(self.starts.ravel(), minlength=guide[0].size).reshape(patches.spatial)
        uses = uses[tuple(map(slice, patches.counts))].astype(guide.dtype)
        self._counts = np.maximum(self._boxes.spread(uses), 1).reshape(guide.shape[1:])

    def mean_squares(self, signal: np.ndarray) -> np.ndarray:
        """Return those of each channel in each group."""
        patches = self._patches
        sums = self._boxes.sums(signal.reshape(-1, *patches.spatial) ** 2)
        sums = pad_end(sums, patches.spatial)
        return sums.reshape(len(signal), -1).take(self.starts, axis=1).mean(axis=2) / patches.size

    def noise(
        self, signal: np.ndarray, pilot: np.ndarray, variances: Any, gains: Any = (1.0,)
    ) -> np.ndarray:
        """Return the average of what the filters take from the members, once for each of the gains.

        The variances, and each of the gains, broadcast to ``(n_channels, n_groups)``.
        """
        patches, dtype, shape = self._patches, signal.dtype, (len(signal), len(self.starts))
        factors = np.array([np.broadcast_to(each, shape) for each in (variances, *gains)], dtype)
        channels, pilots = (_flat(each).reshape(len(signal), -1) for each in (signal, pilot))
        length = patches.shape[-1]
        inside = (np.arange(_round_up(length, CHUNK)) < length).astype(dtype)
        n_scratch = N_MEMBERS * _round_up(patches.size + CHUNK, N_MEMBERS)

        def filter_groups(task: slice) -> tuple[slice, np.ndarray]:
            starts = self.starts[task]
            span = slice(starts.min(), starts.max() + patches.runs[-1] + len(inside))
            sums = np.zeros((len(signal), len(gains), span.stop - span.start), dtype)
            scratch = aligned_zeros(4 * n_scratch, dtype).reshape(4, -1)
            for channel, own in enumerate(factors[:, :, task].swapaxes(0, 1).copy()):
                groups = (channels[channel, span], pilots[channel, span], starts - span.start)
                add_noise(*groups, patches.runs, inside, own[0], own[1:], sums[channel], scratch)
            return span, sums

        totals = np.zeros((len(signal), len(gains), channels.shape[1]), dtype)
        reach = _WINDOW[len(patches.spatial)] * math.prod(patches.spatial[1:])
        tasks = _slices(len(self.starts), max(_GROUPS_IN_A_TASK, reach // _SUMS_FOR_A_GROUP))
        for span, sums in patches.in_order(filter_groups, tasks):
            totals[..., span] += sums
        return totals[..., :-WIDTH].swapaxes(0, 1).reshape(-1, *signal.shape) / self._counts


def _references(patches: Patches, n_round: int) -> np.ndarray:
    grids = []
    for count, length in zip(patches.counts, patches.shape, strict=True):
        stride = max(1, length - n_round % 2) // (
            4 if len(patches.shape) == 1 and length > 8 else 1
        )
        grids.append(np.union1d(np.arange(0, count, stride), count - 1))
    return patches.starts(grids)


def _match(
    patches: Patches, guide: np.ndarray, references: np.ndarray, tolerance: float
) -> np.ndarray:
    """Return a row of starts for each reference. Its window is centred on it, as far as fits."""
    sides = [min(count, _WINDOW[len(patches.counts)]) for count in patches.counts]
    places = zip(np.unravel_index(references, patches.spatial), sides, patches.counts, strict=True)
    corners = [np.clip(at - side // 2, 0, count - side) for at, side, count in places]
    firsts = np.ravel_multi_index(corners, patches.spatial)
    runs = patches.starts([np.arange(side) for side in sides]).reshape(-1, sides[-1])
    window = np.pad(runs, [(0, 0), (0, -sides[-1] % WIDTH)], constant_values=-1).ravel()
    flat, taps = _flat(guide), patches.starts([np.arange(length) for length in patches.shape])
    taps = (len(flat) // len(guide) * np.arange(len(guide))[:, None] + taps).ravel()
    blur = np.random.default_rng(0).random(16 * len(window) + 1, np.float32)
    blur = blur * guide.dtype.type(tolerance * len(taps))
    groups = np.empty((len(references), min(N_MEMBERS, math.prod(sides))), references.dtype)

    def search(task: slice) -> None:
        distances = aligned_zeros(len(window), guide.dtype)
        match(flat, taps, references[task], firsts[task], window, blur, distances, groups[task])

    patches.pool.map(search, _slices(len(references), _GROUPS_IN_A_TASK))
    return groups


def _flat(signal: np.ndarray) -> np.ndarray:
    return np.pad(signal.reshape(len(signal), -1), [(0, 0), (0, WIDTH)]).ravel()


def _slices(length: int, step: int) -> list[slice]:
    return [slice(first, first + step) for first in range(0, length, step)]


def _round_up(number: int, unit: int) -> int:
    return number + -number % unit
