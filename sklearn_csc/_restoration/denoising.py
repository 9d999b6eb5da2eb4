"""Denoising: a sparse code of every patch gives a pilot, which guides Wiener filters."""

import numpy as np

from .._optim.impulses import winsorised
from .._optim.noise import noise_level
from .._runtime.threads import ThreadPool
from .channels import mix, principal_axes
from .groups import Groups, group_patches
from .inpainting import fill_holes, hot_entries
from .patch_shrinkage import PatchShrinkage
from .patches import Patches, mirrored

_THRESHOLD = 2.7
"""In standard deviations of the noise, as is the next."""
_TRAINING_THRESHOLD = 4.0
_TRAINING_STEPS = 30
_NOISE_KEPT, _LEAST_STEP = (0.6, 0.4, 0.2, 0.0), 0.03
"""The deviation that each round of group filters leaves, and the least that it takes out."""
_TOLERANCE = 0.25
_UNEQUAL = 2.0
"""Estimated levels of noise count as one, unless they differ by this factor."""
_SILENT = 1e-3
_WIDEST_RANGE, _SINGLE_PRECISION_RANGE = 1e12, 300.0
"""In standard deviations of the noise."""


def remove_noise(
    signal: np.ndarray, atoms: np.ndarray, noise_std: float | None, adapt: bool, pool: ThreadPool
) -> np.ndarray:
    """Return the estimate of a ``(n_channels, *spatial)`` signal, with any NaN filled in."""
    hot = hot_entries(signal)
    observed = np.where(hot, np.nan, signal)
    levels = _channel_levels(observed, noise_std)
    estimate = fill_holes(observed, atoms, adapt, pool)
    if (noisy := levels > 0).any():
        gaps = np.isnan(observed[noisy]).max(axis=0)
        forward, backward = _whitening(estimate[noisy], levels[noisy], gaps)
        white = mix(forward, estimate[noisy])
        if np.abs(white).max() < _SINGLE_PRECISION_RANGE:
            white = white.astype(np.float32)
        change = _remove_unit_noise(white, atoms.astype(white.dtype), adapt, pool) - white
        estimate[noisy] += mix(backward, change)
    return np.where(hot, signal, estimate)


def _channel_levels(signal: np.ndarray, noise_std: float | None) -> np.ndarray:
    """Return the deviation of each channel's noise, which is zero in a constant channel."""
    rows = signal.reshape(len(signal), -1)
    spans = np.nanmax(rows, axis=1).astype(np.float64) - np.nanmin(rows, axis=1)
    levels = _levels(signal) if noise_std is None else np.full(len(signal), noise_std)
    is_noisy = (spans > 0) & (levels > spans / _WIDEST_RANGE)
    if is_noisy.any() and levels[is_noisy].max() < _UNEQUAL**0.5 * levels[is_noisy].min():
        levels[:] = levels[is_noisy].mean()
    return is_noisy * np.minimum(levels, spans / _SILENT)


def _levels(signal: np.ndarray) -> np.ndarray:
    return np.array([noise_level(channel[None, None]) for channel in signal])


def _whitening(
    signal: np.ndarray, levels: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices to uncorrelated channels with unit noise, and back.

    Channels that repeat one another share their noise. It then gathers in a few of the principal
    components, and the others have none and are left out.
    """
    scaled = mix(np.diag(1 / levels), signal)
    axes, shares = principal_axes(scaled), np.ones(len(signal))
    if len(signal) > 1 and np.count_nonzero(~gaps) > 4 * len(signal):
        found = _levels(np.where(gaps, np.nan, mix(axes, scaled)))
        if found.max() > _UNEQUAL * found.min():
            shares = found / np.sqrt(np.mean(found**2))
    axes, shares = axes[shares > _SILENT], shares[shares > _SILENT, None]
    return axes / shares / levels, (axes * shares * levels).T


def _remove_unit_noise(
    signal: np.ndarray, atoms: np.ndarray, adapt: bool, pool: ThreadPool
) -> np.ndarray:
    padded, inside = mirrored(signal, atoms.shape[1:])
    patches = Patches(padded.shape[1:], atoms.shape[1:], pool)
    coder = PatchShrinkage(patches, atoms)
    starts = patches.starts([np.arange(count) for count in patches.counts])
    if adapt:
        coder.adapt(winsorised(padded[None])[0], _TRAINING_THRESHOLD, _TRAINING_STEPS)
    pilot = coder.shrink(padded, _THRESHOLD, starts, inside)
    if not adapt:
        return coder.shrink(padded, 1.0, starts, inside, mirrored(pilot, atoms.shape[1:])[0])
    patches, state = group_patches(signal.shape[1:], atoms.shape[1:], pool), signal
    for n_round, kept in enumerate(_NOISE_KEPT):
        guide = (pilot + state) / 2 if n_round else pilot
        groups = Groups(patches, guide, n_round, _TOLERANCE)
        pilot, state = _filter_groups(groups, signal, state, pilot, kept)
    return pilot


def _filter_groups(
    groups: Groups, signal: np.ndarray, state: np.ndarray, pilot: np.ndarray, kept: float
) -> np.ndarray:
    """Filter a partly denoised ``state``. Return the next pilot, and a state with ``kept`` noise.

    Noise taken out by degrees takes less detail with it, since each round has a better pilot.
    """
    left = np.maximum(1 - np.sqrt(groups.mean_squares(signal - state)), kept + _LEAST_STEP)
    return state - groups.noise(state, pilot, left**2, (1.0, 1 - kept / left))
