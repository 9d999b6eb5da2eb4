"""Total variation's steps on the CPU, in bands that fit in the cache and that threads can share.

A step carries news one entry along the first axis. So a band can take several steps alone if it
gives up a line at either end with each. The wedges that this leaves between the bands then catch
up. Every entry goes through the same arithmetic as it would in steps over the whole grid.
"""

import math

import numpy as np

from .._runtime.threads import ThreadPool
from .total_variation_kernels import certificate_sums, dual_ascent_steps

MOST_STEPS = 10
"""In one call of `Bands.advance`."""
_BAND_ENTRIES = 2**15
_WORK_PER_ENTRY = 5


class Bands:
    """The cut of a grid. Arrays are ``(n_samples, *shape)``, or have an axis of fields between."""

    def __init__(self, shape: tuple[int, ...], isotropic: bool, pool: ThreadPool) -> None:
        self._shape, self._isotropic, self._pool = np.array(shape), isotropic, pool
        depth = shape[0] if len(shape) > 1 else 1
        count = max(1, min(math.prod(shape) // _BAND_ENTRIES, depth // (2 * MOST_STEPS + 2)))
        edges = np.arange(count + 1) * depth // count
        self._line_edges = edges * math.prod(shape[1:-1])
        low_moves, high_moves = np.sign(edges[:-1]), np.sign(edges[1:] - depth)
        cores = np.column_stack([edges[:-1] + low_moves, edges[1:], low_moves, high_moves])
        wedges = edges[1:-1, None] * [1, 1, 0, 0] + [0, 1, -1, 1]
        self._rounds = [cores, wedges] if count > 1 else [cores]

    def advance(
        self, data: np.ndarray, answer: np.ndarray, ahead: np.ndarray, schedule: np.ndarray
    ) -> None:
        """Take a step for each row of the schedule, in place."""
        arrays = map(self._as_lines, (data, answer, ahead, np.empty_like(data)))
        arguments = (*arrays, schedule, self._shape, self._isotropic)
        work = _WORK_PER_ENTRY * data.size * len(schedule)
        for ranges in self._rounds:
            samples = np.repeat(np.arange(len(data)), len(ranges))
            bands = np.column_stack([samples, np.tile(ranges, (len(data), 1))])
            self._pool.deal(dual_ascent_steps, bands, work, *arguments)

    def certificate(self, data: np.ndarray, answer: np.ndarray) -> np.ndarray:
        """Return the samples' objectives and their duality gaps, as two rows."""
        sums = np.zeros((2, len(data), len(self._line_edges) - 1))
        problem = (self._as_lines(data), self._as_lines(answer), self._shape, self._isotropic)
        cells, work = np.arange(sums[0].size), 2 * _WORK_PER_ENTRY * data.size
        self._pool.deal(certificate_sums, cells, work, *problem, self._line_edges, sums)
        return sums.sum(axis=2)

    def _as_lines(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(*array.shape[: -len(self._shape)], -1, self._shape[-1])
