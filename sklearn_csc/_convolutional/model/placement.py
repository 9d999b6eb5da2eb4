"""Single columns of the global dictionary: which entries of a signal each placed atom meets."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from .geometry import crop, fold_atoms
from .stripes import Bands, footprints


class Placement:
    """Tap ``t`` at position ``p`` meets the flat entry ``source[corners[p] + offsets[t]]``.

    That is ``n_entries``, one past the last, where the tap hangs over an edge.
    """

    def __init__(self, atoms: np.ndarray, spatial: Sequence[int], boundary: str) -> None:
        folded = fold_atoms(atoms, spatial, boundary)
        self.atoms = np.ascontiguousarray(folded.reshape(len(atoms), -1), np.float64)
        self.windows = windows = footprints(spatial, folded.shape[2:], boundary)
        self.n_entries = atoms.shape[1] * math.prod(spatial)
        below_zero = np.arange(-self.n_entries, 0).reshape(1, -1, *spatial)
        source = Bands(windows, windows.counts[0]).cut(below_zero)[0][0] + self.n_entries
        cells = np.arange(source.size).reshape(source.shape)
        self.source = source.ravel()
        self.corners = crop(cells[0], windows.counts).flatten()
        self.offsets = crop(cells, windows.widths).flatten()

    def columns(self, indices: np.ndarray) -> scipy.sparse.csc_array:
        """Return the columns of some coefficients, given by their indices in a flat code."""
        atom, position = np.divmod(indices, len(self.corners))
        entries = self.source[self.corners[position, None] + self.offsets]
        inside = entries < self.n_entries
        starts = np.concatenate([[0], np.cumsum(inside.sum(axis=1))])
        return scipy.sparse.csc_array(
            (self.atoms[atom][inside], entries[inside], starts), (self.n_entries, len(indices))
        )
