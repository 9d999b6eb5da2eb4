"""Drawing block-sparse signals."""

import numpy as np

from .._runtime.memory import require_memory
from ..operators._linear_map import Operator
from ..operators._structured import as_map
from ..operators._weight_maps import on_rows
from .blocks import Blocks


def draw_pairs(
    n_samples: int,
    operator: Operator,
    block_size: int,
    n_vectors: int,
    sparsity: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return clean measurements, and signals whose blocks are zero or standard Gaussian."""
    require_memory(24.0 * n_samples * n_vectors * sum(operator.shape), f"n_samples={n_samples}")
    blocks = Blocks(operator.shape[1], block_size, n_vectors, np.empty(0))
    is_active = blocks.spread(rng.random((n_samples, blocks.count)) < sparsity)
    signals = np.where(is_active, rng.standard_normal((n_samples, n_vectors, blocks.n_columns)), 0)
    return on_rows(as_map(operator, signals).forward, signals), signals
