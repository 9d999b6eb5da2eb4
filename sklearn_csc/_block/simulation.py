"""Drawing block-sparse signals."""

import numpy as np

from .._runtime.memory import require_memory
from ..operators._linear_map import Operator
from ..operators._structured import as_map
from ..operators._weight_maps import on_rows
from .blocks import Blocks


def standard_normal(
    shape: tuple[int, ...], rng: np.random.Generator, is_complex: bool
) -> np.ndarray:
    """Draw real or circular complex Gaussian values, whose mean squared modulus is one."""
    if not is_complex:
        return rng.standard_normal(shape)
    return rng.normal(scale=0.5**0.5, size=(*shape, 2)).view(np.complex128)[..., 0]


def draw_pairs(
    n_samples: int,
    operator: Operator,
    block_size: int,
    n_vectors: int,
    sparsity: float,
    rng: np.random.Generator,
    complex_signal: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Return clean measurements, and signals whose blocks are zero or standard Gaussian."""
    require_memory(
        24.0 * (1 + complex_signal) * n_samples * n_vectors * sum(operator.shape),
        f"n_samples={n_samples}",
    )
    blocks = Blocks(operator.shape[1], block_size, n_vectors, np.empty(0))
    is_active = blocks.spread(rng.random((n_samples, blocks.count)) < sparsity)
    signals = np.where(
        is_active, standard_normal((n_samples, n_vectors, blocks.n_columns), rng, complex_signal), 0
    )
    return on_rows(as_map(operator, signals).forward, signals), signals
