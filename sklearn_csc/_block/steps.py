"""The step sizes of block ISTA: one for all blocks, or one for each if their columns differ."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .._runtime.arrays import to_host
from ..operators._linear_map import LinearMap, Operator
from ..operators._real_form import real_form
from ..operators._structured import as_map
from ..operators._weight_maps import CyclicMap
from .blocks import Blocks, BlockSize, root_mean_square

_DENSE_NORM_SIZE = 32
_N_PROBES = 32
_EVEN = 5.0
"""Blocks whose columns' norms lie within this factor share one step."""


def operator_norm(operator: Operator, scales: np.ndarray | float = 1.0) -> float:
    """Return the largest singular value, or for a Toeplitz matrix a close upper bound.

    The columns are first divided by ``scales``.
    """
    if isinstance(cyclic := as_map(operator, np.empty(0)), CyclicMap):
        return float(cyclic.spectrum().values.max())
    linear = LinearMap(real_form(operator, cyclic.is_complex), np.empty(0))
    if cyclic.is_complex:
        scales = np.tile(np.broadcast_to(scales, operator.shape[1]), 2)
    if min(linear.shape) <= _DENSE_NORM_SIZE:
        return float(np.linalg.norm(linear.dense() / scales, 2))
    start = np.random.default_rng(0).standard_normal(linear.shape[1])
    size = root_mean_square(linear.forward(start[None] / scales))
    if size == 0:
        return 0.0
    units = size * scales
    gram = scipy.sparse.linalg.LinearOperator(
        (len(start), len(start)),
        lambda x: linear.adjoint(linear.forward(x.reshape(1, -1) / units))[0] / units,
        dtype=np.float64,
    )
    largest = scipy.sparse.linalg.eigsh(gram, 1, v0=start, tol=1e-3, return_eigenvectors=False)
    return size * float(largest[0]) ** 0.5


def block_scales(operator: Operator, block_size: BlockSize) -> np.ndarray | None:
    """Return divisors of the blocks that make them equally strong and the operator's norm one.

    Return ``None`` if they are about equally strong already.
    """
    if isinstance(as_map(operator, np.empty(0)), CyclicMap):
        return None
    blocks = Blocks(operator.shape[1], block_size, 1, np.empty(0))
    scales = blocks.split(column_norms(operator)).max(axis=-1)
    if scales.max() <= _EVEN * scales[scales > 0].min(initial=np.inf):
        return None
    scales = np.where(scales > 1e-12 * scales.max(), scales, scales.max())
    return scales * operator_norm(operator, blocks.spread(scales[None])[0, 0])


def column_norms(operator: Operator) -> np.ndarray:
    """Return the norms of the columns; of a matrix-free operator, only roughly."""
    if scipy.sparse.issparse(operator):
        return scipy.sparse.linalg.norm(operator * np.ones(1), axis=0)
    if not hasattr(operator, "matvec"):
        return np.linalg.norm(to_host(operator) * np.ones(1), axis=0)
    linear, rng = LinearMap(operator, np.empty(0)), np.random.default_rng(0)
    probes = (rng.normal(size=(1, linear.shape[0])) for _ in range(_N_PROBES))
    return np.sqrt(sum(np.abs(linear.adjoint(probe)[0]) ** 2 for probe in probes) / _N_PROBES)
