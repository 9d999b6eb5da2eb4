"""The analytic weights of Hauffen, Jung and Mücke, in closed form and on the host.

The weights ``B`` minimise ``||B.T D||_F`` subject to ``B[i].T D[i] = I`` for every block. With
``P = pinv(D D.T)`` they are ``B[i] = P D[i] inv(D[i].T P D[i])``, which is far simpler than the
paper's Theorem 3. Split ``P`` into its square roots: the weights of the whitened operator are
its own blocks, normalised, and whitening those once more gives ``B``.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._runtime.arrays import Array, divide
from ..operators._weight_maps import CyclicMap, Spectrum, WeightMap
from .blocks import Blocks


def precision_of(values: Any) -> float:
    """Return the rounding error of the entries of an array or of a checked operator."""
    is_single = str(getattr(values, "dtype", None)).endswith(("float32", "complex64"))
    return float(np.finfo(np.float32 if is_single else np.float64).eps)


def significant_spectrum(operator: WeightMap, precision: float) -> Spectrum:
    """Return the spectrum, with zeros for the values that rounding to ``precision`` explains."""
    spectrum = operator.spectrum()
    cutoff = max(10 * precision, max(operator.shape) * np.finfo(float).eps) * spectrum.values.max()
    return spectrum._replace(values=np.where(spectrum.values > cutoff, spectrum.values, 0.0))


def whitening(spectrum: Spectrum, ridge: float = 0.0) -> Callable[[Array], Array]:
    """Return multiplication by ``(D D.T + ridge I) ** -0.5`` on the range of ``D``."""
    roots = np.sqrt(spectrum.values**2 + ridge) * (spectrum.values > 0)
    gains = divide(np.ones_like(roots), roots)
    return lambda outputs: spectrum.filter(outputs, gains)


def normalise_blocks(operator: WeightMap, block_size: int) -> WeightMap:
    """Return ``D[i] pinv(D[i].T D[i])`` for each block.

    A convolution stays one, so its blocks are its single columns. The division by the kernel's
    energy is the paper's factor ``n / rank`` for rank-deficient kernels.
    """
    if isinstance(operator, CyclicMap):
        return operator.similar(
            divide(operator.coefficients, np.sum(np.abs(operator.coefficients) ** 2))
        )
    blocks = Blocks(operator.shape[1], block_size, 1, operator.coefficients)
    columns = blocks.split(operator.coefficients).transpose(1, 0, 2)
    left, values, right = np.linalg.svd(columns, full_matrices=False)
    inverses = divide(np.ones_like(values), values * (values > 1e-7 * values.max()))
    return operator.similar(blocks.join(((left * inverses[:, None]) @ right).transpose(1, 0, 2)))
