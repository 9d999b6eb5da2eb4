"""Finding lone wild entries, such as dead pixels and clicks, without a model of the signal.

Signals are ``(n_samples, n_channels, *spatial)``, and may hold NaN.
"""

import numpy as np
import scipy.ndimage

_WIDTHS = {1: 7, 2: 5, 3: 3}
_CUT = 5.0
"""In medians of the distance from the local median: about 3.4 deviations of Gaussian noise."""
_LEAST_PILE = 4
_TAIL, _FENCE = 0.01, 3.0
_QUANTILE_ENTRIES = 2**16


def without_impulses(signals: np.ndarray) -> np.ndarray:
    """Return the signals with NaN far from the local median."""
    if np.isnan(signals).all():
        return signals
    distances = np.abs(signals - local_median(signals))
    return np.where(distances > _CUT * np.nanmedian(distances), np.nan, signals)


def lone_entries(signals: np.ndarray) -> np.ndarray:
    """Mark the entries that `without_impulses` drops, if they also stand out where they are.

    That spares most edges and textures, whose neighbours are far from their medians too.
    """
    distances = np.abs(signals - local_median(signals))
    return distances > _CUT * np.maximum(local_median(distances), np.nanmedian(distances))


def local_median(signals: np.ndarray) -> np.ndarray:
    """Return the median round each entry, with the nearest observed entry for a missing one."""
    missing, n_axes = np.isnan(signals), signals.ndim - 2
    if missing.any():  # The nearest is in another channel only if need be.
        steps = (signals.size, signals.size, *[1] * n_axes)
        signals = signals[tuple(scipy.ndimage.distance_transform_edt(missing, steps, False, True))]
    return scipy.ndimage.median_filter(signals, neighbourhood(signals), mode="mirror")


def neighbourhood(signals: np.ndarray) -> tuple[int, ...]:
    """Return the sides of the box that an entry is compared with."""
    width = _WIDTHS[max(1, sum(length > 1 for length in signals.shape[2:]))]
    return (1, 1, *(width if length > 1 else 1 for length in signals.shape[2:]))


def piled_at_ends(signals: np.ndarray) -> np.ndarray:
    """Mark a channel's least or greatest value, if it is far more common than the next one.

    Clipping leaves such piles, and so does salt and pepper noise.
    """
    axes, piled = (0, *range(2, signals.ndim)), np.zeros(signals.shape, bool)
    for values in (signals, -signals):
        at_end = values == np.fmax.reduce(values, axes, keepdims=True)
        rest = np.where(at_end, np.nan, values)
        n_next = np.sum(rest == np.fmax.reduce(rest, axes, keepdims=True), axes, keepdims=True)
        piled |= at_end & (at_end.sum(axes, keepdims=True) >= 2 * n_next + _LEAST_PILE)
    return piled


def usual_range(signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of each channel's values, but for a hundredth on either side."""
    rows = np.moveaxis(signals, 1, 0).reshape(signals.shape[1], -1)
    observed = (row[~np.isnan(row)] for row in rows)
    ends = [
        np.quantile(row[:: 1 + len(row) // _QUANTILE_ENTRIES], [_TAIL, 1 - _TAIL], method="nearest")
        for row in observed
    ]
    low, high = np.transpose(ends).reshape(2, 1, -1, *[1] * (signals.ndim - 2))
    return low, high


def winsorised(signals: np.ndarray) -> np.ndarray:
    """Clip what lies far outside the usual range, so that it cannot rule a mean or a variance."""
    low, high = usual_range(signals)
    reach = np.where(high > low, _FENCE * (high - low), np.inf)
    return np.clip(signals, low - reach, high + reach)
