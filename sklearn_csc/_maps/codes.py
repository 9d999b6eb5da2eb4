"""Flat codes, which are CSR rows or a dense array on any device."""

import numpy as np
import scipy.sparse

from .._backend.arrays import Array, is_host, like, namespace, on_gpu_of, to_host
from .convolution import Convolution
from .geometry import code_lengths
from .sparse_model import synthesize


def as_csr(codes: Array) -> scipy.sparse.csr_array:
    """Return codes as CSR. From a device, only the non-zeros travel."""
    if is_host(codes):
        return scipy.sparse.csr_array(codes)
    xp = namespace(codes)
    with on_gpu_of(codes):
        flat = xp.reshape(codes, (-1,))
        (index,) = xp.nonzero(flat)
        values = to_host(xp.take(flat, index))
    rows_and_columns = np.divmod(to_host(index), codes.shape[1])
    return scipy.sparse.csr_array((values, rows_and_columns), tuple(codes.shape))


def as_dense(codes: Array, reference: Array) -> Array:
    """Return codes as a dense array beside ``reference``."""
    return like(codes.toarray() if scipy.sparse.issparse(codes) else codes, reference)


def reconstruct(codes: Array, atoms: Array, spatial: tuple[int, ...], boundary: str) -> Array:
    """Return the signals ``D z``, beside the atoms."""
    if scipy.sparse.issparse(codes):
        return like(synthesize(codes, to_host(atoms), spatial, boundary), atoms)
    shape = (codes.shape[0], atoms.shape[0], *code_lengths(spatial, atoms.shape[2:], boundary))
    shaped = namespace(atoms).reshape(like(codes, atoms), shape)
    return Convolution(atoms, spatial, boundary).apply(shaped)
