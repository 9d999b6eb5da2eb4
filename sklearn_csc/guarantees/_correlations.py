"""Inner products between the shifts of atoms, without the global matrix."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._convolutional.model.geometry import fold_atoms
from .._convolutional.model.placement import Placement
from .._convolutional.model.stripes import Bands, centred_stripes, stripe_dictionary
from .._runtime.memory import require_memory
from .._runtime.threads import check_cancelled

_ENTRIES_AT_ONCE = 2**22
_DEPENDENT = 1e-12


def coherence_by_shift(atoms: np.ndarray, periods: Sequence[int]) -> np.ndarray:
    """Return the largest cosine between two atoms for each cyclic shift, with no shift first.

    Periods of twice the atoms' lengths less one are long enough for nothing to wrap.
    """
    atoms = fold_atoms(atoms, periods, "circular")
    norms = np.linalg.norm(atoms.reshape(len(atoms), -1), axis=1)
    atoms = atoms[norms > 0] / norms[norms > 0].reshape((-1,) + (1,) * (atoms.ndim - 1))
    axes, largest = tuple(range(-len(periods), 0)), np.zeros(periods)
    spectra = scipy.fft.rfftn(atoms, periods, axes)
    for index, spectrum in enumerate(spectra):
        products = np.einsum("kc...,c...->k...", spectra[index:], spectrum.conj())
        cosines = np.abs(scipy.fft.irfftn(products, periods, axes))
        cosines.flat[0] = 0  # The atom with itself.
        largest = np.maximum(largest, cosines.max(axis=0))
    mirrored = np.roll(np.flip(largest), 1, axes)
    return np.minimum(np.maximum(largest, mirrored), 1)


def support_correlations(
    atoms: np.ndarray, spatial: Sequence[int], boundary: str, support: np.ndarray
) -> scipy.sparse.csr_array:
    """Return the rows of the global Gram matrix at some indices of a flat code."""
    placement = Placement(atoms, spatial, boundary)
    _, widths, _, lengths, circular = placement.windows
    stripes, n_positions = centred_stripes(lengths, widths, circular), len(placement.corners)
    stripe_size = len(atoms) * math.prod(stripes.widths)
    require_memory(
        8.0 * stripe_size * (6 * len(support) + 3 * len(placement.offsets)),
        "The correlations of the support with its stripes",
        "Pass a part of the code.",
    )
    atom, position = np.divmod(support, n_positions)
    entries = placement.source[placement.corners[position, None] + placement.offsets]
    values = (placement.atoms[atom] * (entries < placement.n_entries)) @ stripe_dictionary(
        atoms, stripes
    )
    from_one = np.arange(1, n_positions + 1).reshape(1, 1, *lengths)
    padded = Bands(stripes, lengths[0]).cut(from_one)[0][0, 0] - 1
    boxes = np.lib.stride_tricks.sliding_window_view(padded, stripes.widths)
    neighbours = boxes[np.unravel_index(position, lengths)].reshape(len(support), 1, -1)
    columns = neighbours + n_positions * np.arange(len(atoms))[:, None]
    exists = np.broadcast_to(neighbours >= 0, columns.shape).reshape(values.shape)
    return scipy.sparse.csr_array(
        (values[exists], (np.nonzero(exists)[0], columns.reshape(values.shape)[exists])),
        (len(support), len(atoms) * n_positions),
    )


def largest_expansion(rows: scipy.sparse.csr_array, support: np.ndarray) -> float:
    """Return the largest l1 norm of another atom's least-squares coefficients on a support.

    ``rows`` are its `support_correlations`. Clusters of overlapping atoms are solved one by one.
    The result is infinite if the support is linearly dependent.
    """
    reached, compact = np.unique(np.concatenate([support, rows.indices]), return_inverse=True)
    rows = scipy.sparse.csr_array(
        (rows.data, compact[len(support) :], rows.indptr), (len(support), len(reached))
    )
    gram, totals = rows[:, compact[: len(support)]], np.zeros(len(reached))
    _, labels = connected_components(gram, directed=False)
    order = np.argsort(labels, kind="stable")
    for cluster in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        check_cancelled()
        require_memory(
            48.0 * len(cluster) ** 2,
            f"A cluster of {len(cluster):,} overlapping atoms",
            "Pass a part of the code.",
        )
        block = rows[cluster]
        touched, local = np.unique(block.indices, return_inverse=True)
        columns = scipy.sparse.csc_array(
            (block.data, local, block.indptr), (len(touched), len(cluster))
        ).tocsr()
        inverse = _inverse(columns[np.searchsorted(touched, compact[cluster])].toarray())
        if inverse is None:
            return math.inf
        step = max(1, _ENTRIES_AT_ONCE // len(cluster))
        for first in range(0, len(touched), step):
            part = slice(first, first + step)
            totals[touched[part]] += np.abs(columns[part] @ inverse).sum(axis=1)
    totals[compact[: len(support)]] = 0
    return float(totals.max())


def _inverse(gram: np.ndarray) -> np.ndarray | None:
    norms = np.sqrt(np.diag(gram))
    if not norms.all():
        return None
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    vectors = vectors / norms[:, None]
    return (vectors / values) @ vectors.T if values[0] > _DEPENDENT else None
