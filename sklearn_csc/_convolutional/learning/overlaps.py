"""How alike atoms are, whatever their shifts."""

import numpy as np
import scipy.fft

from .constraints import rank_one_factors, unit_norm


class Overlaps:
    """The largest normalised correlation between atoms, over all shifts."""

    def __init__(self, atoms: np.ndarray, rank1: bool = False) -> None:
        """With ``rank1``, compare the atoms' leading factors."""
        self._patterns = np.ones((len(atoms), 1))
        if rank1:
            self._patterns, atoms = rank_one_factors(atoms)
        self._grid = [
            scipy.fft.next_fast_len(2 * length - 1, real=True) for length in atoms.shape[2:]
        ]
        self._spectra = scipy.fft.rfftn(unit_norm(atoms).astype(np.float32), self._grid)

    def nearest(self, signed: bool) -> np.ndarray:
        """Return each atom's overlap with the one most like it."""
        nearest = np.zeros(len(self._spectra))
        for atom in range(1, len(nearest)):
            earlier = self.with_atom(atom, signed, slice(atom))
            nearest[: atom + 1] = np.maximum(nearest[: atom + 1], [*earlier, earlier.max()])
        return nearest

    def with_atom(
        self, atom: int, signed: bool, others: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        products = (self._spectra[others] * self._spectra[atom].conj()).sum(axis=1)
        correlations = scipy.fft.irfftn(products, self._grid).reshape(len(products), -1)
        correlations *= self._patterns[others] @ self._patterns[atom, :, None]
        return (correlations if signed else np.abs(correlations)).max(axis=1)
