"""Codes as users hand them in and get them back."""

import math
from typing import Any

import array_api_compat
import numpy as np
import scipy.sparse
from sklearn import get_config

from ..._base.arguments import check_shape
from ..._base.conversion import as_float_array
from ..._runtime.arrays import Array, is_gpu_sparse, namespace, to_host
from ..._runtime.devices import to_gpu_sparse


def read_codes(
    X: Any, code_shape: Any, fitted_shape: tuple[int, ...]
) -> tuple[Array, tuple[int, ...]]:
    """Return flat codes, dense or CSR, and the shape of each."""
    if is_gpu_sparse(X):
        X = to_host(X)
    if scipy.sparse.issparse(X):
        rows = scipy.sparse.csr_array(X)
        codes = scipy.sparse.csr_array(
            (as_float_array("X", rows.data), rows.indices, rows.indptr), rows.shape
        )
        codes.check_format()  # The kernels trust the indices.
    else:
        codes = as_float_array("X", X)
    shape = tuple(codes.shape)
    if code_shape is not None:
        code_shape = check_shape("code_shape", code_shape, max_axes=4)
    else:
        code_shape = shape[1:] if len(shape) > 2 else fitted_shape
    if (
        (len(code_shape), code_shape[0]) != (len(fitted_shape), fitted_shape[0])
        or shape[1:] not in (code_shape, (math.prod(code_shape),))
        or 0 in shape
    ):
        raise ValueError(
            f"X has shape {shape}, but each code has shape {fitted_shape}, or "
            f"{math.prod(fitted_shape)} entries when flat. Pass one or more such rows; for codes "
            "of another spatial size, pass the code_shape that encode() gave."
        )
    return codes if len(shape) == 2 else namespace(codes).reshape(codes, (shape[0], -1)), code_shape


def write_sparse(rows: np.ndarray | scipy.sparse.csr_array, data: Array) -> Any:
    """Return CSR: CuPy's for CuPy input, and otherwise SciPy's, of scikit-learn's chosen kind."""
    if array_api_compat.is_cupy_array(data):
        with data.device:
            return to_gpu_sparse(rows, "pass NumPy arrays with device='cuda'")
    as_array = get_config().get("sparse_interface") == "sparray"
    return scipy.sparse.csr_array(rows) if as_array else scipy.sparse.csr_matrix(rows)
