"""The one estimate of the level of white noise.

It is the median size of coefficients that hold little but noise and sparse edges. Entries that
cannot show the noise are left out: holes, constant regions and channels, and clipped values.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.ndimage

from .impulses import piled_at_ends

Analysis = Callable[[np.ndarray], np.ndarray]

_QUARTILE = 0.6744897501960817
_ENOUGH, _ENOUGH_SHARE = 16, 0.02
_MOST_ENTRIES = 2**20
_WHITE_ENTRIES = 20_000
_FLAT, _FLAT_IF_ROUNDED = 8, 32
"""The entries in a box of equal values that noise would hardly leave."""
_REGION, _REGION_IN_A_ROW = 64, 16
"""The entries in a box that a noisy region holds, and a clean edge or pulse does not."""
_FEW_STEPS = 3.5


def noise_level(signals: np.ndarray, analyse: Analysis | None = None) -> float:
    """Return one standard deviation for a batch, which may hold NaN.

    By default the coefficients are high-order differences of ``(n_samples, n_channels, *spatial)``
    signals. ``analyse`` computes others, as a row for each row of ``signals``.
    """
    signals = signals[:: 1 + signals.size // _MOST_ENTRIES].astype(np.float64)
    signals = _excerpts(signals) if analyse is None else signals.reshape(len(signals), 1, -1)
    step = _rounding_step(signals)
    flat = _flat_regions(signals, _FLAT_IF_ROUNDED if step else _FLAT)
    lively = ~(flat | np.isnan(signals))
    region = _REGION if analyse is None else _REGION_IN_A_ROW
    choices = [signals]
    if not flat.any() or 2 * np.sum(lively & _inside_boxes(~flat, region)) > lively.sum():
        choices.insert(0, np.where(flat, np.nan, signals))
        if not step:
            choices.insert(0, np.where(piled_at_ends(signals), np.nan, choices[0]))
    level = _median_level(choices, analyse)
    if not step:
        return level
    if level:  # The median of a few distinct sizes moves in jumps, which a dither evens out.
        dither = np.random.default_rng(0).uniform(-step / 2, step / 2, signals.shape)
        dithered = _median_level([choice + dither for choice in choices], analyse)
        level = math.sqrt(max(dithered**2 - step**2 / 12, 0))
    return max(level, _flicker(choices[0], step))


def white_noise(shape: tuple[int, ...]) -> np.ndarray:
    """Return enough samples of unit noise to measure an operator's gain, the same every time."""
    return np.random.default_rng(0).normal(size=(1 + _WHITE_ENTRIES // math.prod(shape), *shape))


def _excerpts(signals: np.ndarray) -> np.ndarray:
    """Return evenly spread slabs of a very large sample, as samples."""
    length, n_slabs = signals.shape[2], 16
    width = max(8, length * _MOST_ENTRIES // max(1, signals.size) // n_slabs)
    if 2 * n_slabs * width > length:
        return signals
    starts = np.linspace(0, length - width, n_slabs).astype(int)
    return np.concatenate([signals[:, :, start : start + width] for start in starts])


def _long_axes(signals: np.ndarray) -> list[int]:
    return [axis for axis in range(2, signals.ndim) if signals.shape[axis] > 1]


def _median_level(choices: list[np.ndarray], analyse: Analysis | None) -> float:
    """Measure the first choice of entries that leaves enough coefficients, or else the last."""
    for signals in choices:
        if analyse is None:
            coefficients, of_unit_noise = _differences(signals)
        else:
            coefficients = analyse(signals[:, 0])
            of_unit_noise = float(np.median(np.abs(analyse(white_noise(signals.shape[2:])))))
        sizes = np.abs(coefficients, dtype=np.float64).reshape(len(coefficients), -1)
        sizes = sizes[(sizes > 0).any(axis=1)]  # Silent samples say nothing of the noise.
        sizes = sizes[~np.isnan(sizes)]
        if sizes.size >= _ENOUGH:
            break
    return float(np.median(sizes)) / (of_unit_noise or 1.0) if sizes.size else 0.0


def _differences(signals: np.ndarray) -> tuple[np.ndarray, float]:
    """Also return their median size for unit noise. The order falls until enough avoid the gaps."""
    axes, observed = _long_axes(signals), ~np.isnan(signals)
    enough = max(_ENOUGH, _ENOUGH_SHARE * np.count_nonzero(observed))
    for order in range(-(-6 // len(axes)) if axes else 0, 0, -1):
        differences = signals
        for axis in axes:
            differences = np.diff(differences, order, axis)
        if np.count_nonzero(~np.isnan(differences)) >= enough:
            return differences, _QUARTILE * math.comb(2 * order, order) ** (len(axes) / 2)
    return np.diff(signals[observed])[None], _QUARTILE * math.sqrt(2)


def _box(signals: np.ndarray, n_entries: int) -> list[int]:
    """Return the sides of a box of about that size, or smaller in a short signal."""
    axes = _long_axes(signals)
    side = math.ceil(n_entries ** (1 / max(1, len(axes))))
    sides = [min(side, n, max(n // 3, _FLAT)) for n in signals.shape]
    return [sides[axis] if axis in axes else 1 for axis in range(signals.ndim)]


def _inside_boxes(mask: np.ndarray, n_entries: int) -> np.ndarray:
    return scipy.ndimage.grey_opening(mask, _box(mask, n_entries))


def _flat_regions(signals: np.ndarray, n_entries: int) -> np.ndarray:
    """Return the entries that lie in a box whose observed values are many, and all equal."""
    box, missing = _box(signals, n_entries), np.isnan(signals)
    if not (signals[..., 1:] == signals[..., :-1]).any() and box[-1] > 1:
        return np.zeros(signals.shape, bool)
    if missing.any():
        box = _box(signals, math.ceil(n_entries / max(0.1, 1 - missing.mean())))
    box = [side | 1 for side in box]
    highest = scipy.ndimage.maximum_filter(np.where(missing, -np.inf, signals), box)
    centres = highest == scipy.ndimage.minimum_filter(np.where(missing, np.inf, signals), box)
    if missing.any():
        centres &= scipy.ndimage.uniform_filter(1.0 - missing, box) > (1 - missing.mean()) / 2
    return scipy.ndimage.maximum_filter(centres, box)


def _rounding_step(signals: np.ndarray) -> float:
    """Return the step to which values were rounded, if most changes are a few steps, or else 0."""
    values = signals[~np.isnan(signals)]
    changes = np.abs(np.diff(values))
    changes = changes[changes > 0]
    if changes.size < _ENOUGH or np.median(changes) > _FEW_STEPS * changes.min():
        return 0.0
    steps = changes[changes <= _FEW_STEPS * changes.min()] / changes.min()
    is_lattice = np.mean(np.abs(steps - np.round(steps)) < 0.05) > 0.95
    has_three_levels = np.ptp(values) > 1.5 * changes.min()  # Any two lie on a lattice.
    return float(changes.min()) if is_lattice and has_three_levels else 0.0


def _flicker(signals: np.ndarray, step: float) -> float:
    """Return the deviation of noise so slight that most neighbours round to one value.

    The mean product of successive differences is minus the variance of white noise, and clean
    steps add nothing to it.
    """
    variances = []
    for axis in _long_axes(signals):
        changes = np.moveaxis(np.diff(signals, axis=axis), axis, 0)
        changes[np.abs(changes) > _FEW_STEPS * step] = np.nan
        products = changes[1:] * changes[:-1]
        if (known := ~np.isnan(products)).any():
            variances.append(-float(products[known].mean()))
    return math.sqrt(max(min(variances, default=0), 0))
