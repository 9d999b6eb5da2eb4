"""Telling the stretches that stand out from the ordinary ones, by any measure of their size.

Sparse data is mostly background, so its events are outliers by the usual rules. The yardstick here
is the mean of the ordinary stretches with each weighted by its own size, which background hardly
moves. The limit is a multiple of that. It starts low and rises as it takes in more stretches, so
it follows a smooth tail and stops at a gap. It leaps the gap if what lies beyond is a pattern that
recurs often, as ventricular beats do among normal ones.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.special

from ..._runtime.arrays import divide, sample_sum
from .constraints import unit_norm
from .overlaps import Overlaps
from .stretches import Stretches

_FRINGE = 0.4
"""An outlier extends for as long as its measure exceeds this fraction of the limit."""
_FEWEST_STRETCHES = 12
"""With less data, nothing can be called unusual."""
_MOST_VOLUME = 0.35
"""What fills more of the data than this is signal; half of it, if in many pieces."""

# What makes a pattern frequent.
_FEW, _MANY = 10, 40
_COMMON, _VERY_COMMON = 0.07, 0.25
_MODERATE = 30
"""The ratio of energies up to which a pattern need only be common among the events."""
_STATIONARY = 0.6
_ALIKE, _MOST_COMPARED = 0.75, 32
_SPIKY, _FLAT = 0.48, 0.85
"""A spike has its energy in fewer points than one over the first."""


class Excursions(NamedTuple):
    """The connected regions in which a measure exceeds a limit, with their fringes."""

    mask: np.ndarray
    peaks: np.ndarray
    """The flat index of each region's highest block, from the lowest peak to the highest."""


def excursions(measure: np.ndarray, limit: float, fringe: float = _FRINGE) -> Excursions:
    """Find the regions above a limit; none reaches across samples."""
    if len(above := np.flatnonzero(measure > limit)) == 0:
        return Excursions(np.zeros(measure.shape, bool), above)
    within_sample = np.zeros((3,) * measure.ndim, bool)
    within_sample[1] = True
    labels, n_labels = scipy.ndimage.label(measure > fringe * limit, within_sample)
    above = above[np.argsort(-measure.flat[above], kind="stable")]
    found, first = np.unique(labels.flat[above], return_index=True)
    is_found = np.zeros(n_labels + 1, bool)
    is_found[found] = True
    return Excursions(is_found[labels], above[np.sort(first)[::-1]])


def noise_ceiling(stretches: Stretches, power: np.ndarray) -> float:
    """Return the mean square that white noise stays under, if that is the background; else zero.

    The quietest third of the stretches must vary as little as a chi-squared variable does.
    """
    heard = power[power > 0]
    if len(heard) < _FEWEST_STRETCHES * stretches.n_blocks:
        return 0.0
    low, high = np.quantile(heard, [0.05, 0.33])
    bounds = scipy.special.chdtri(stretches.n_entries, [0.95, 0.67, 0.01 / len(heard)])
    is_white = np.log(high / low) < 1.4 * np.log(bounds[1] / bounds[0])
    return float(high * bounds[2] / bounds[1]) if is_white else 0.0


def events_above(
    stretches: Stretches, power: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the blocks above a level, and one block of each event among them.

    A bad trial then counts as one event. If there are no events, or just a few spikes or steps, all
    blocks stand for them.
    """
    if level > 0:
        mask, peaks = excursions(power, level, fringe=1.0)
        if len(peaks) >= _FEW or (
            len(peaks) > 1 and _has_shape(stretches.patches(peaks)).mean() > 0.5
        ):
            return mask, peaks
    return power > 0, np.flatnonzero(power > 0)


def ordinary_limit(
    stretches: Stretches,
    counted: np.ndarray,
    usual: np.ndarray,
    measure: np.ndarray,
    multiple: float,
    leaps: bool,
) -> float:
    """Return the largest ordinary value of a measure that grows as a square.

    The yardstick is taken over the mask ``counted``, and starts from the blocks ``usual``.
    """
    values = np.sort(measure[counted & (measure > 0)])
    if measure.size < _FEWEST_STRETCHES * stretches.n_blocks or not (len(values) and len(usual)):
        return np.inf
    limit = max(float(np.median(measure.flat[usual])), float(values[0]))
    while True:
        limit = _grown(values, limit, multiple)
        beyond, rest = excursions(measure, limit), values[values <= limit] / limit
        if not (leaps and len(beyond.peaks)):
            return limit
        height = float(measure.flat[beyond.peaks[len(beyond.peaks) // 2]])
        if not _is_frequent(stretches, beyond, rest, multiple * height / limit):
            return limit
        if values[-1] <= limit:
            return max(limit, multiple * height)
        values, limit = values[values > _FRINGE * limit], height


def _grown(values: np.ndarray, limit: float, multiple: float) -> float:
    """Raise a limit until it is the multiple of the weighted mean of the sorted values under it."""
    unit = limit
    sums, squares = np.cumsum(values / unit), np.cumsum((values / unit) ** 2)
    while True:
        last = max(0, int(np.searchsorted(values, limit, "right")) - 1)
        if (wanted := multiple * unit * squares[last] / sums[last]) <= limit:
            return limit
        limit = float(wanted)


def _is_frequent(stretches: Stretches, beyond: Excursions, rest: np.ndarray, height: float) -> bool:
    """Tell whether excursions are signal. ``height`` is in yardsticks."""
    count, n_stretches = len(beyond.peaks), beyond.mask.size / stretches.n_blocks
    if beyond.mask.mean() > _MOST_VOLUME * (0.5 if count >= _MANY else 1):
        return True
    n_events = rest.sum() ** 2 / (rest @ rest) / stretches.n_blocks  # Those that hold the energy.
    is_many = (
        count >= _COMMON * n_stretches
        or count >= (_COMMON if height < _MODERATE else _VERY_COMMON) * n_events
        or (count >= _MANY and n_events >= _STATIONARY * n_stretches)
    )
    return count >= _FEW and is_many and _recurs(stretches, beyond.mask)


def _recurs(stretches: Stretches, mask: np.ndarray) -> bool:
    """Tell whether most regions of a mask match another at some shift, and have a shape."""
    if len(peaks := excursions(stretches.loudness[0] * mask, 0.0).peaks) == 0:
        return False
    patches = stretches.patches(peaks[:: -(-len(peaks) // _MOST_COMPARED)])
    return bool(np.median(Overlaps(patches).nearest(signed=False) * _has_shape(patches)) > _ALIKE)


def _has_shape(patches: np.ndarray) -> np.ndarray:
    """Tell which patches are neither spikes nor steps."""
    is_spike = sample_sum(np.square(unit_norm(patches)).sum(axis=1) ** 2) > _SPIKY
    return ~is_spike & (flatness(patches) < _FLAT)


def flatness(patches: np.ndarray) -> np.ndarray:
    """Return the share of each patch's energy that lies in the means of its channels."""
    rows = patches.reshape(*patches.shape[:2], -1).astype(np.float64)
    return divide(sample_sum(rows.mean(axis=2) ** 2) * rows.shape[2], sample_sum(rows**2))
