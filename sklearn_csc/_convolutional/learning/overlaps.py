"""How alike atoms are, whatever their shifts."""

import numpy as np
import scipy.fft

from .constraints import unit_norm


class Overlaps:
    """The largest normalised correlation between atoms, over all shifts."""

    def __init__(self, atoms: np.ndarray) -> None:
        self._grid = [
            scipy.fft.next_fast_len(2 * length - 1, real=True) for length in atoms.shape[2:]
        ]
        self._spectra = scipy.fft.rfftn(unit_norm(atoms).astype(np.float32), self._grid)

    def with_atom(
        self, atom: int, signed: bool, others: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        products = (self._spectra[others] * self._spectra[atom].conj()).sum(axis=1)
        correlations = scipy.fft.irfftn(products, self._grid).reshape(len(products), -1)
        return (correlations if signed else np.abs(correlations)).max(axis=1)
