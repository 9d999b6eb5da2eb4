"""Finding lone wild entries, such as dead pixels and clicks, without a model of the signal."""

import numpy as np
import scipy.ndimage

_WIDTHS = {1: 7, 2: 5, 3: 3}
_CUT = 5.0
"""In medians of the distance from the local median: about 3.4 deviations of Gaussian noise."""


def without_impulses(signals: np.ndarray) -> np.ndarray:
    """Return ``(n_samples, n_channels, *spatial)`` signals with NaN far from the local median."""
    missing, n_axes = np.isnan(signals), signals.ndim - 2
    if missing.all():
        return signals
    filled = signals
    if missing.any():  # By the nearest observed entry, which is in another channel only if need be.
        steps = (signals.size, signals.size, *[1] * n_axes)
        nearest = scipy.ndimage.distance_transform_edt(missing, steps, False, True)
        filled = signals[tuple(nearest)]
    window = (1, 1, *[_WIDTHS[n_axes]] * n_axes)
    distances = np.abs(signals - scipy.ndimage.median_filter(filled, window, mode="mirror"))
    return np.where(distances > _CUT * np.nanmedian(distances), np.nan, signals)
