"""The sums over each cell that make up the objective and its dual bound."""

from typing import Any

import numpy as np

from ...._runtime.jit import lean_helper, lean_kernel
from .patches import Data, Entries
from .scan import Thresholds

LOSS, CONJUGATE, ALIGNMENT = range(3)
"""The columns of the loss's sums: its value, and the two terms of the dual at its gradient."""
L1_TERM, SQUARED_TERM, NONZEROS = range(3)
"""The columns of the penalty's sums."""


@lean_helper
def clipped(residual: Any, limit: Any) -> Any:
    if limit is None:
        return residual
    return min(max(residual, -limit), limit)


@lean_kernel
def sum_loss(cells: np.ndarray, edges: np.ndarray, base: int, data: Data, sums: np.ndarray) -> None:
    """Renew the cells' rows of ``sums``, in double precision."""
    length = data.residuals.shape[1] // data.n_channels
    for cell in cells:
        sample, tile = divmod(cell, len(edges) - 1)
        loss = conjugate = alignment = 0.0
        for channel in range(data.n_channels):
            start, stop = (
                channel * length + base + edges[tile],
                channel * length + base + edges[tile + 1],
            )
            residuals, signals = (
                data.residuals[sample, start:stop],
                data.signals[sample, start:stop],
            )
            weights = data.weights[sample % len(data.weights), start:stop]
            for i in range(len(residuals)):
                residual = np.float64(residuals[i])
                plain = dual = clipped(residual, data.limit)
                if data.weighted:
                    plain = dual / weights[i] if weights[i] > 0 else 0.0
                loss += plain * (residual - dual / 2)
                conjugate += plain * dual / 2
                alignment += dual * signals[i]
        row = sums[sample, tile]
        row[LOSS], row[CONJUGATE], row[ALIGNMENT] = loss, conjugate, alignment


@lean_kernel
def sum_penalty(
    cells: np.ndarray,
    entries: Entries,
    thresholds: Thresholds,
    alphas: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Renew the cells' rows of ``sums``. ``alphas`` multiply each sample's thresholds."""
    for cell in cells:
        sample, tile = divmod(cell, sums.shape[1])
        scales = thresholds.inverse_weights[sample % len(thresholds.inverse_weights)]
        l1 = squares = count = 0.0
        for entry in range(np.uint64(entries.start[cell]), np.uint64(entries.stop[cell])):
            value, atom = entries.value[entry], entries.atom[entry]
            term = abs(value) * thresholds.per_atom[np.uint64(atom)]
            if scales.shape[1] and value:
                term /= scales[min(atom, len(scales) - 1), entries.position[entry]]
            l1, squares, count = l1 + term, squares + value * value, count + (value != 0)
        sums[sample, tile, L1_TERM], sums[sample, tile, NONZEROS] = alphas[sample] * l1, count
        sums[sample, tile, SQUARED_TERM] = alphas[sample] * thresholds.ridge / 2 * squares
