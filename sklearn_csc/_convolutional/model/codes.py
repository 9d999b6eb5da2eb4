"""Flat codes, which are CSR rows or a dense array on any device."""

import numpy as np
import scipy.sparse

from ..._runtime.arrays import Array, is_host, like, namespace, on_gpu_of, to_host


def index_type(*sizes: int) -> type[np.signedinteger]:
    """Return 32-bit indices where they suffice: some of scikit-learn's models take no others."""
    return np.int32 if max(sizes) < 2**31 else np.int64


def as_csr(codes: Array) -> scipy.sparse.csr_array:
    """Return codes as CSR. From a device, only the non-zeros travel."""
    if type(codes) is scipy.sparse.csr_array:
        return codes
    if is_host(codes):
        return scipy.sparse.csr_array(codes)
    xp = namespace(codes)
    with on_gpu_of(codes):
        flat = xp.reshape(codes, (-1,))
        (index,) = xp.nonzero(flat)
        values = to_host(xp.take(flat, index))
    places = np.divmod(to_host(index), codes.shape[1])
    rows, columns = (each.astype(index_type(*codes.shape)) for each in places)
    return scipy.sparse.csr_array((values, (rows, columns)), tuple(codes.shape))


def as_dense(codes: Array, reference: Array) -> Array:
    """Return codes as a dense array beside ``reference``."""
    return like(codes.toarray() if scipy.sparse.issparse(codes) else codes, reference)
