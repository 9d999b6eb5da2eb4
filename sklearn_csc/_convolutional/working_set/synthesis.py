"""From codes to signals: by the compiled engine for sparse codes, and by FFT for dense ones."""

import numpy as np
import scipy.sparse

from ..._runtime.arrays import Array, like, namespace, to_host
from ..._runtime.threads import ThreadPool
from ..model.convolution import Convolution
from ..model.geometry import code_lengths
from .sparse_model import SparseModel


def reconstruct(codes: Array, atoms: Array, spatial: tuple[int, ...], boundary: str) -> Array:
    """Return the signals ``D z``, beside the atoms."""
    if scipy.sparse.issparse(codes):
        return like(synthesize(codes, to_host(atoms), spatial, boundary), atoms)
    shape = (codes.shape[0], atoms.shape[0], *code_lengths(spatial, atoms.shape[2:], boundary))
    shaped = namespace(atoms).reshape(like(codes, atoms), shape)
    return Convolution(atoms, spatial, boundary).apply(shaped)


def synthesize(
    codes: scipy.sparse.csr_array, atoms: np.ndarray, spatial: tuple[int, ...], boundary: str
) -> np.ndarray:
    """Return the signals ``D z`` of flat CSR codes."""
    silence = np.broadcast_to(atoms.dtype.type(0), (codes.shape[0], atoms.shape[1], *spatial))
    model = SparseModel(silence, -atoms, boundary, codes=codes)
    model.refresh(ThreadPool())
    return model.layout.interior(model.residuals)
