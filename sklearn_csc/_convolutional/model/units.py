"""Each channel's offset and unit, measured so that a few wild samples do not sway them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Array
from .extents import observed_extents

_LARGEST = 1e20
"""Standardised values are clipped to this, well within the range of single precision."""


class Units(NamedTuple):
    """``(signals - offsets) / units`` is of about unit size in every channel."""

    offsets: np.ndarray
    units: np.ndarray

    def standardize(self, signals: Array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield groups of samples with one extent, each with its standardised, cropped signals."""
        offsets, units = (each.reshape(-1, *[1] * (signals.ndim - 2)) for each in self)
        for samples, extent in observed_extents(signals):
            cropped = signals[(..., *extent)]
            group = np.ascontiguousarray(cropped[samples], np.float64)
            yield samples, ((group - offsets) / units).clip(-_LARGEST, _LARGEST)


def measure_units(signals: np.ndarray) -> Units:
    """Return each channel's median, and the typical sample's mean distance from that."""
    channels = signals.reshape(*signals.shape[:2], -1).swapaxes(0, 1).astype(np.float64)
    observed = ~np.isnan(channels)
    offsets = np.array(
        [
            np.median(values[seen]) if seen.any() else 0
            for values, seen in zip(channels, observed, strict=True)
        ]
    )
    distances = np.abs(channels - offsets[:, None, None]).sum(axis=2, where=observed)
    units = typical_size((distances / np.maximum(observed.sum(axis=2), 1)).T, negligible=0)
    return Units(offsets, np.where(units > 0, units, 1))


def typical_size(sizes: np.ndarray, negligible: float) -> np.ndarray:
    """Return the median over the first axis of the sizes that are not negligible, or else zero."""
    kept = sizes > negligible
    falling, count = -np.sort(-sizes * kept, axis=0), kept.sum(axis=0, keepdims=True)
    return np.take_along_axis(falling, count // 2, axis=0)[0]
