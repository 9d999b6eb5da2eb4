"""Which entries of a ``(n_channels, *spatial)`` signal impulses have replaced."""

import math

import numpy as np
import scipy.ndimage

from .._optim.impulses import local_median, neighbourhood, piled_at_ends, usual_range
from .._optim.noise import noise_level
from .inpainting import hot_entries
from .smooth_fill import smooth_fill

_DEVIATIONS, _SHARE_OF_RANGE, _OVER_NEIGHBOURS = 4.0, 0.2, 2.0
"""A spike's least jump: in deviations of the noise, usual ranges, and ranges of its neighbours."""
_PLAIN_SHARE, _PLAIN_COUNT = 0.002, 5
_N_ROUNDS = 5
_SCALE = 0.7
"""Of the mean error nearby, which the impulses not yet marked inflate."""
_LEAST_SCALE, _LEAST_ODDS = 0.005, 3.0


def is_impulsive(signal: np.ndarray) -> bool:
    """Tell whether many entries jump far beyond all their neighbours."""
    return _are_many(_spikes(signal))


def find_impulses(signal: np.ndarray) -> np.ndarray:
    """Mark salt and pepper, and then entries of any value that stand out from their neighbours."""
    found = _salt_and_pepper(signal) | hot_entries(signal)
    found &= ~(found | np.isnan(signal)).all(axis=tuple(range(1, signal.ndim)), keepdims=True)
    rest = np.where(found, np.nan, signal)
    spikes = _spikes(rest)
    # A clean photograph has lone details too, so small jumps count only among many spikes.
    return found | (_unlikely_entries(rest, float(spikes.mean())) if _are_many(spikes) else spikes)


def _unlikely_entries(signal: np.ndarray, rate: float) -> np.ndarray:
    """Mark what is likelier as a uniform impulse than as its neighbours' mean with a Laplace error.

    The marks, the impulses' rate and the errors' local scale are refined in turn.
    """
    low, high = (end[0] for end in usual_range(signal[None]))
    span = np.where(high > low, high - low, np.ptp(np.nan_to_num(signal)))
    box, missing = neighbourhood(signal[None])[1:], np.isnan(signal)
    errors = np.abs(signal - local_median(signal[None])[0])
    scales = local_median(errors[None])[0]
    cross = np.zeros((1, *[3] * (signal.ndim - 1)))
    cross[0] = scipy.ndimage.generate_binary_structure(signal.ndim - 1, 1)
    cross.flat[cross.size // 2] = 0
    for _ in range(_N_ROUNDS):
        scales = np.maximum(scales, _LEAST_SCALE * span)
        odds = np.log((1 - rate) / rate * span / (2 * scales))
        marks = errors > scales * np.maximum(odds, _LEAST_ODDS)
        rate, kept = float(np.clip(marks.mean(), 1e-6, 0.5)), ~(marks | missing)
        filled = smooth_fill(np.where(kept, signal, np.nan))
        means = scipy.ndimage.correlate(filled, cross / cross.sum(), mode="mirror")
        errors = np.abs(signal - np.where(kept, means, filled))
        sums, counts = (
            scipy.ndimage.uniform_filter(np.where(kept, part, 0.0), box) for part in (errors, 1)
        )
        scales = _SCALE * sums / np.maximum(counts, 1e-3)
    return marks


def _are_many(marks: np.ndarray) -> bool:
    return bool(marks.sum() >= max(_PLAIN_COUNT, _PLAIN_SHARE * marks.size))


def _spikes(signal: np.ndarray) -> np.ndarray:
    """Mark the entries far above all their observed neighbours along the axes, or far below."""
    highest, lowest = np.full_like(signal, np.nan), np.full_like(signal, np.nan)
    n_observed = np.zeros(signal.shape, np.uint8)
    for axis in range(1, signal.ndim):
        before = (slice(None),) * axis
        ends = (*before, slice(1, None)), (*before, slice(-1))
        for own, other in (ends, ends[::-1]):
            np.fmax(highest[own], signal[other], out=highest[own])
            np.fmin(lowest[own], signal[other], out=lowest[own])
            n_observed[own] += ~np.isnan(signal[other])
    low, high = usual_range(signal[None])
    noise = np.reshape([noise_level(channel[None, None]) for channel in signal], low.shape)
    least = np.maximum(_SHARE_OF_RANGE * (high - low), _DEVIATIONS * noise)[0]
    least = np.maximum(least, _OVER_NEIGHBOURS * (highest - lowest))
    return (n_observed > 1) & (np.maximum(signal - highest, lowest - signal) > least)


def _salt_and_pepper(signal: np.ndarray) -> np.ndarray:
    """Mark the values piled at the ends of the range, but not in regions that are saturated."""
    piled, box = piled_at_ends(signal[None])[0], neighbourhood(signal[None])[1:]
    found, spatial = np.zeros(signal.shape, bool), tuple(range(1, signal.ndim))
    for end in (np.nanmin, np.nanmax):
        pile = piled & (signal == end(signal, spatial, keepdims=True))
        shares = scipy.ndimage.uniform_filter(pile.astype(np.float32), box, mode="constant")
        rate = float(np.mean(shares[shares < 0.9])) if (shares < 0.9).any() else 0.0
        by_chance = rate + 5 * math.sqrt(max(rate * (1 - rate), 0) / math.prod(box))
        saturated = shares > min(max(0.5, by_chance), 0.9)
        beside = scipy.ndimage.maximum_filter(saturated, box)
        is_most = scipy.ndimage.uniform_filter(pile.astype(np.float32), np.minimum(box, 3)) > 0.5
        found |= pile & ~(beside & is_most)
    return found
