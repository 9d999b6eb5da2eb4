"""The one estimate of the level of white noise, in signals that may hold NaN."""

import math
from collections.abc import Callable

import numpy as np

_QUARTILE = 0.6744897501960817
_ENOUGH, _ENOUGH_SHARE = 16, 0.02
_MOST_ENTRIES = 2**22
_WHITE_ENTRIES = 20_000


def noise_level(
    signals: np.ndarray, analyse: Callable[[np.ndarray], np.ndarray] | None = None
) -> float:
    """Return one standard deviation for a batch, from its median analysis coefficient.

    The coefficients hold little but noise and sparse edges, which their median ignores.
    ``analyse`` computes them as a row for each sample. By default they are high-order differences
    of ``(n_samples, n_channels, *spatial)`` signals.
    """
    signals = signals[:: 1 + signals.size // _MOST_ENTRIES]
    if analyse is None:
        coefficients, of_unit_noise = _differences(signals[:, :, : 4 * _MOST_ENTRIES])
    else:
        coefficients = analyse(signals)
        of_unit_noise = float(np.median(np.abs(analyse(white_noise(signals.shape[1:]))))) or 1.0
    sizes = np.abs(coefficients, dtype=np.float64).reshape(len(coefficients), -1)
    sizes = sizes[(sizes > 0).any(axis=1)]  # Silent samples say nothing of the noise.
    return float(np.median(sizes[~np.isnan(sizes)])) / of_unit_noise if sizes.size else 0.0


def white_noise(shape: tuple[int, ...]) -> np.ndarray:
    """Return enough samples of unit noise to measure an operator's gain, the same every time."""
    return np.random.default_rng(0).normal(size=(1 + _WHITE_ENTRIES // math.prod(shape), *shape))


def _differences(signals: np.ndarray) -> tuple[np.ndarray, float]:
    """Also return their median size for unit noise. The order falls until enough avoid the gaps."""
    signals = signals.astype(np.float64)
    axes = [axis for axis in range(2, signals.ndim) if signals.shape[axis] > 1]
    for order in range(-(-6 // len(axes)) if axes else 0, 0, -1):
        differences = signals
        for axis in axes:
            differences = np.diff(differences, order, axis)
        if np.count_nonzero(~np.isnan(differences)) >= max(_ENOUGH, _ENOUGH_SHARE * signals.size):
            return differences, _QUARTILE * math.comb(2 * order, order) ** (len(axes) / 2)
    return np.diff(signals[~np.isnan(signals)])[None], _QUARTILE * math.sqrt(2)
