"""Cutting samples into tiles that threads can update at once.

The cut depends on the shapes alone, so results do not depend on the number of threads.
"""

import numpy as np

from .kernels.bands import Cut
from .layout import Layout

_MIN_POSITIONS = 8192
_OVERLAP = 1.5
"""In atom lengths. With a half, joints settle so slowly that solves take thrice the rounds."""
_MIN_REACHES = 6
"""A tile must hold the halves of two seams, each ``1 + _OVERLAP`` atom lengths deep."""
_USUAL_REACHES = 10
"""Overlaps are swept twice, so beyond the first two, tiles are deeper."""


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
        usual = max(smallest, _USUAL_REACHES * self.reach)
        count = int(max(layout.n_positions // usual, min(2, layout.n_positions // smallest)))
        # An even count shares out evenly between two threads.
        self.count = max(1, count - count % 2)
        self.edges = np.arange(self.count + 1) * layout.n_rows // self.count * row
        self.longest = int(self.edges[1]) + row
        self._before, self._after = (np.arange(self.count) + np.array([[-1], [1]])) % self.count
        self.shape = (n_samples, self.count)
        self.cells = np.arange(n_samples * self.count)
        self.has_seam = np.full(self.count, self.count > 1)
        self.has_seam[-1] &= layout.boundary == "circular"
        self.cut = Cut(self.edges, self.has_seam, self.reach, self.overlap)

    def of(self, samples: np.ndarray | None) -> np.ndarray:
        """Return the cells of all samples, or of those in a mask."""
        return self.cells if samples is None else samples.repeat(self.count).nonzero()[0]

    def seams_beside(self, chosen: np.ndarray) -> np.ndarray:
        """Mark the cells whose seams touch one of those in a mask."""
        return (chosen | chosen[:, self._after]) & self.has_seam

    def with_neighbours(self, chosen: np.ndarray) -> np.ndarray:
        """Widen a mask over the cells by one tile each way."""
        if self.count == 1:
            return chosen.copy()
        return chosen | chosen[:, self._before] | chosen[:, self._after]
