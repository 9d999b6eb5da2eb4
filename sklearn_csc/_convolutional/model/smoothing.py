"""Gaussian local statistics of ``(n_samples, n_channels, *spatial)`` signals that may hold NaN.

The window is cut off at the borders and at missing entries alike, and what is left of it is
normalised. A series padded with NaN is therefore filtered exactly as it would be alone.
"""

from typing import TypeAlias

import numpy as np
import scipy.fft

from ..._runtime.arrays import (
    Array,
    divide,
    is_host,
    like,
    namespace,
    per_sample,
    sample_max,
    sample_sum,
)

Sigma: TypeAlias = float | tuple[float, ...]
"""One width for all spatial axes, or one for each; zero leaves an axis alone."""

_EMPTY_WINDOW = 1e-9
"""A window with less observed weight than this holds nothing but the FFT's rounding."""


def local_mean(signals: Array, sigma: Sigma, truncate: float = 4.0) -> Array:
    """Return the local mean everywhere; where a window holds no data, the channel's mean."""
    xp = namespace(signals)
    values, seen, offset = _centred(signals)
    return xp.astype(offset + _average(values, seen, sigma, truncate), signals.dtype)


def normalize_contrast(signals: Array, sigma: Sigma, truncate: float) -> Array:
    """Return ``(x - mean) / max(deviation, median deviation)``, with NaN where ``x`` has it."""
    xp = namespace(signals)
    values, seen, _ = _centred(signals)
    mean = _average(values, seen, sigma, truncate)
    variance = xp.abs(_average(values**2, seen, sigma, truncate) - mean**2)
    deviation = xp.sqrt(divide(xp.sum(variance * seen, axis=1), xp.sum(seen, axis=1)))
    floor = _median(deviation, xp.max(seen, axis=1) > 0)
    # If most of a sample is flat, the median is rounding noise.
    floor = xp.maximum(floor, 1e-4 * sample_max(deviation))
    divisor = xp.maximum(deviation, per_sample(floor, deviation))[:, None, ...]
    normalized = xp.astype(divide(values - mean, divisor), signals.dtype)
    return xp.where(seen > 0, normalized, signals)


def _centred(signals: Array) -> tuple[Array, Array, Array]:
    """Return doubles less their mean with zeros for NaN, the observed mask, and that mean."""
    xp, axes = namespace(signals), tuple(range(2, signals.ndim))
    missing = xp.isnan(signals)
    seen = xp.astype(~missing, xp.float64)
    values = xp.astype(xp.where(missing, xp.zeros_like(signals), signals), xp.float64)
    offset = xp.zeros_like(xp.sum(seen, axis=axes, keepdims=True))
    for _ in range(2):  # The second pass leaves exact zeros of a constant signal.
        excess = xp.sum((values - offset) * seen, axis=axes, keepdims=True)
        offset = offset + divide(excess, xp.sum(seen, axis=axes, keepdims=True))
    return (values - offset) * seen, seen, offset


def _average(values: Array, seen: Array, sigma: Sigma, truncate: float) -> Array:
    xp, weight = namespace(values), _blur(seen, sigma, truncate)
    return divide(
        _blur(values, sigma, truncate),
        xp.where(weight > _EMPTY_WINDOW, weight, xp.zeros_like(weight)),
    )


def _blur(array: Array, sigma: Sigma, truncate: float) -> Array:
    fft = scipy.fft if is_host(array) else namespace(array).fft
    for axis, width in enumerate(np.broadcast_to(sigma, array.ndim - 2), start=2):
        length = array.shape[axis]
        radius = min(int(truncate * width + 0.5), length - 1)
        if radius == 0:
            continue
        size, lags = (
            scipy.fft.next_fast_len(length + radius, real=True),
            np.arange(-radius, radius + 1),
        )
        window = np.zeros(size)
        window[lags] = np.exp(-0.5 * (lags / width) ** 2)
        gain = scipy.fft.rfft(window / window.sum()).reshape((-1,) + (1,) * (array.ndim - axis - 1))
        blurred = fft.irfft(
            fft.rfft(array, n=size, axis=axis) * like(gain, array), n=size, axis=axis
        )
        array = blurred[(*[slice(None)] * axis, slice(length), ...)]
    return array


def _median(values: Array, seen: Array) -> Array:
    """Return each sample's median over the entries that are seen."""
    xp, n_samples = namespace(values), values.shape[0]
    ranked = xp.sort(
        xp.reshape(xp.where(seen, values, xp.zeros_like(values)), (n_samples, -1)), axis=1
    )
    size, n_seen = ranked.shape[1], sample_sum(xp.astype(seen, xp.int64))
    last = like(np.arange(1, n_samples + 1) * size - 1, values)
    flat, below = xp.reshape(ranked, (-1,)), xp.maximum(n_seen - 1, xp.zeros_like(n_seen))
    return (xp.take(flat, last - below // 2) + xp.take(flat, last - n_seen // 2)) / 2
