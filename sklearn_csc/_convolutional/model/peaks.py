"""Where in the samples the coefficients put their atoms' peaks."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from .geometry import code_lengths


class Coefficients(NamedTuple):
    """The non-zeros of a batch of codes, as columns."""

    sample: np.ndarray
    atom: np.ndarray
    position: np.ndarray
    """``(n, n_axes)``. With the full boundary, a peak may fall outside its sample."""
    value: np.ndarray


def atom_peaks(atoms: np.ndarray) -> np.ndarray:
    """Return ``(n_atoms, n_axes)``: where each atom's power, summed over channels, is largest."""
    power = np.square(atoms, dtype=np.float64).sum(axis=1).reshape(len(atoms), -1)
    return np.transpose(np.unravel_index(power.argmax(axis=1), atoms.shape[2:]))


def at_peaks(
    codes: scipy.sparse.csr_array, atoms: np.ndarray, spatial: tuple[int, ...], boundary: str
) -> Coefficients:
    """List the non-zeros of flat codes, each at the peak of its atom."""
    entries, atom_shape = codes.tocoo(), atoms.shape[2:]
    kept = entries.data != 0
    shape = (len(atoms), *code_lengths(spatial, atom_shape, boundary))
    atom, *index = np.unravel_index(entries.col[kept], shape)
    position = np.transpose(index) + atom_peaks(atoms)[atom]
    if boundary == "full":
        position -= np.subtract(atom_shape, 1)
    elif boundary == "circular":
        position %= spatial
    sample, value = entries.row[kept].astype(np.int64), entries.data[kept].astype(np.float64)
    return Coefficients(sample, atom, position, value)
