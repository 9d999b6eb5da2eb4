"""Cutting samples into tiles that threads can update at once.

The cut depends on the shapes alone, so results do not depend on the number of threads.
"""

import numpy as np

from .layout import Layout

_MIN_POSITIONS = 8192
_OVERLAP = 1.5
"""In atom lengths. With a half, joints settle so slowly that solves take thrice the rounds."""
_MIN_REACHES = 6
"""A tile must hold the halves of two seams, each ``1 + _OVERLAP`` atom lengths deep."""


class Tiles:
    """Runs of whole rows along the first axis. A cell is one tile of one sample.

    A tile's *core* holds the positions whose atoms stay inside it. A *seam* straddles the end of
    a tile: it holds the remaining positions, and overlaps both cores so that the joint settles.
    """

    def __init__(self, layout: Layout, n_samples: int) -> None:
        row = int(layout.strides[0])
        self.reach = -(-layout.reach // row) * row
        self.overlap = int(_OVERLAP * self.reach) // row * row
        smallest = max(_MIN_POSITIONS, _MIN_REACHES * self.reach)
        count = int(layout.n_positions // smallest)
        # An even count shares out evenly between two threads.
        self.count = max(1, count - count % 2)
        self.edges = np.arange(self.count + 1) * layout.n_rows // self.count * row
        self._before, self._after = (np.arange(self.count) + np.array([[-1], [1]])) % self.count
        self.cells = np.arange(n_samples * self.count)
        self.has_seam = np.full(self.count, self.count > 1)
        self.has_seam[-1] &= layout.boundary == "circular"

    def following(self, cells: np.ndarray) -> np.ndarray:
        """Return the next cell of the same sample, going round."""
        return cells - cells % self.count + (cells + 1) % self.count

    def with_neighbours(self, chosen: np.ndarray) -> np.ndarray:
        """Widen a mask over the cells by one tile each way."""
        return chosen | chosen[:, self._before] | chosen[:, self._after]
