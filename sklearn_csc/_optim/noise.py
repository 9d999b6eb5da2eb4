"""Estimating the level of white noise in signals that may hold NaN."""

import math

import numpy as np

_QUARTILE = 0.6744897501960817
_ENOUGH, _ENOUGH_SHARE = 16, 0.02
_MOST_ENTRIES = 2**22


def noise_level(signals: np.ndarray) -> float:
    """Return one standard deviation for ``(n_samples, n_channels, *spatial)`` signals.

    High-order differences leave little but noise and sparse edges, which their median ignores.
    The order falls until enough differences avoid the gaps.
    """
    signals = signals[:: 1 + signals.size // _MOST_ENTRIES, :, : 4 * _MOST_ENTRIES]
    signals = signals.astype(np.float64)
    axes = [axis for axis in range(2, signals.ndim) if signals.shape[axis] > 1]
    for order in range(-(-6 // max(1, len(axes))), 0, -1):
        differences = signals
        for axis in axes:
            differences = np.diff(differences, order, axis)
        differences = differences[~np.isnan(differences)]
        if axes and differences.size >= max(_ENOUGH, _ENOUGH_SHARE * signals.size):
            return _deviation(differences) / math.comb(2 * order, order) ** (len(axes) / 2)
    observed = signals[~np.isnan(signals)]
    return _deviation(np.diff(observed)) / math.sqrt(2) if observed.size > 1 else 0.0


def _deviation(values: np.ndarray) -> float:
    return float(np.median(np.abs(values))) / _QUARTILE
