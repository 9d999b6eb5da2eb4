"""Each channel of a sample is recovered on its own, as one row."""

import math
from typing import NamedTuple

import numpy as np

from .._base.axes import channels_back, channels_first
from .._optim.solution import Solution
from .._runtime.arrays import Array, namespace


class Channels(NamedTuple):
    """How shaped samples or signals turn into rows. ``axis`` counts the samples' axis."""

    shape: tuple[int, ...]
    axis: int | None

    @property
    def n_channels(self) -> int:
        return 1 if self.axis is None else (0, *self.shape)[self.axis]

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape of one channel."""
        if self.axis is None:
            return self.shape
        return tuple(np.delete((0, *self.shape), self.axis)[1:].tolist())

    def place_among(self, n_axes: int) -> int:
        """Return the channels' axis beside a grid: last if they are last here, else the same."""
        place = (self.axis or 0) % (len(self.shape) + 1)
        return n_axes + 1 if place == len(self.shape) else min(place, n_axes + 1)

    def with_grid(self, grid: tuple[int, ...]) -> "Channels":
        """Put the same channels on another grid."""
        if self.axis is None:
            return Channels(grid, None)
        place = self.place_among(len(grid))
        return Channels((*grid[: place - 1], self.n_channels, *grid[place - 1 :]), place)

    def to_rows(self, batch: Array) -> Array:
        """Turn a batch, shaped or flat, into a row for each channel of each sample."""
        xp = namespace(batch)
        shaped = channels_first(xp.reshape(batch, (-1, *self.shape)), self.axis)
        return xp.reshape(shaped, (-1, math.prod(self.grid)))

    def to_flat(self, rows: Array) -> Array:
        """Undo ``to_rows``, giving flat samples."""
        xp = namespace(rows)
        shaped = channels_back(xp.reshape(rows, (-1, self.n_channels, *self.grid)), self.axis)
        return xp.reshape(shaped, (shaped.shape[0], -1))

    def per_sample(self, solution: Solution) -> Solution:
        """Report on whole samples, which have converged once all their channels have."""
        objective, gap, n_iter, status = (
            each.reshape(-1, self.n_channels) for each in solution[1:5]
        )
        return Solution(
            solution.estimate, objective.sum(1), gap.sum(1), n_iter.max(1), status.max(1)
        )
