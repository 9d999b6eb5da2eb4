"""Choosing where work is done."""

from types import ModuleType
from typing import Any

import array_api_compat
import numpy as np
import scipy.sparse

from .arrays import Array, has_double, to_host


def to_device(array: Array, device: str | None) -> Array:
    """Apply an estimator's ``device`` argument to validated input."""
    if device is None:  # Certificates need double precision, so without it the CPU does the work.
        return array if has_double(array) else to_host(array)
    if device == "cpu":
        return to_host(array)
    return (
        array if array_api_compat.is_cupy_array(array) else _import_cupy().asarray(to_host(array))
    )


def to_gpu_sparse(matrix: Any, cure: str) -> Any:
    """Return a SciPy sparse array as CuPy's CSR, on the current GPU."""
    import cupyx.scipy.sparse

    matrix = scipy.sparse.csr_matrix(matrix)
    moved = cupyx.scipy.sparse.csr_matrix(matrix)
    if max(matrix.shape[1], matrix.nnz) >= 2**31:  # CuPy 14.0 silently cuts indices to 32 bits.
        back = moved.get()
        if not (np.array_equal(back.indices, matrix.indices) and back.indptr[-1] == matrix.nnz):
            raise ValueError(
                f"A sparse array of shape {matrix.shape} needs 64-bit indices, which this version "
                f"of CuPy lacks. Upgrade CuPy, or {cure}."
            )
    return moved


def _import_cupy() -> ModuleType:
    cure = (
        "Install the extra for your CUDA version, sklearn_csc[cuda12] or sklearn_csc[cuda13], "
        "on a machine with an NVIDIA GPU, or pass device=None."
    )
    try:
        import cupy
    except ImportError as error:
        raise ImportError(f"device='cuda' needs CuPy, which is not installed. {cure}") from error
    try:
        cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        raise RuntimeError(f"device='cuda', but CuPy finds no GPU ({error}). {cure}") from error
    return cupy
