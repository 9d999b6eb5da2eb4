"""Inpainting: a smooth guess, hard thresholding of the patches with holes, and group filters."""

from typing import Any

import numpy as np

from .._optim.impulses import lone_entries, winsorised
from .._runtime.threads import ThreadPool
from .channels import mix, principal_axes
from .groups import Groups, group_patches
from .patch_shrinkage import PatchShrinkage
from .patches import Patches, mirrored
from .smooth_fill import smooth_fill

_CONTEXT = 4
"""How far beyond the holes the signal is read, in lengths of an atom."""
_N_STEPS = 20
_FIRST_THRESHOLD, _LAST_THRESHOLD = 3.0, 0.1
"""In units of the root mean square difference of neighbours."""
_RELAXATION = 1.9
_ADAPT_AT = (6, 12)
_TRAINING_THRESHOLD, _TRAINING_STEPS = 1.0, 15
_GROUP_LEVELS = np.geomspace(0.55, 0.08, 18)
"""The deviation of the error that each step's filters assume, in the thresholds' units."""
_REGROUP_EVERY = 6
_MOMENTUM = 0.7


def fill_holes(signal: np.ndarray, atoms: np.ndarray, adapt: bool, pool: ThreadPool) -> np.ndarray:
    """Fill the NaN of a ``(n_channels, *spatial)`` signal, given orthonormal atoms."""
    missing = np.isnan(signal)
    if not missing.any():
        return signal
    box = _surroundings(missing, atoms.shape[1:])
    part = signal[box]
    estimate = smooth_fill(np.where(hot_entries(part), np.nan, part))
    estimate = _threshold_patches(estimate, missing[box], atoms, adapt, pool)
    if adapt:
        estimate = _filter_groups(estimate, missing[box], atoms.shape[1:], pool)
    filled = signal.copy()
    filled[box] = np.where(missing[box], estimate, part)
    return filled


def hot_entries(signal: np.ndarray) -> np.ndarray:
    """Mark the lone entries far outside the usual range, which say nothing of their neighbours."""
    beyond = np.abs(signal - winsorised(signal[None])[0]) > 0
    return beyond & lone_entries(signal[None])[0] if beyond.any() else beyond


def _surroundings(missing: np.ndarray, atom_shape: tuple[int, ...]) -> tuple[slice, ...]:
    """Return the box that holds all holes and their context."""
    box = [slice(None)]
    for axis, length in enumerate(atom_shape, start=1):
        at = np.flatnonzero(missing.any(axis=tuple(set(range(missing.ndim)) - {axis})))
        box.append(slice(max(0, at[0] - _CONTEXT * length), at[-1] + 1 + _CONTEXT * length))
    return tuple(box)


def _roughness(signal: np.ndarray) -> float:
    calm = winsorised(signal[None])[0]
    steps = (np.diff(calm, axis=axis) for axis in range(1, calm.ndim))
    return max(float(np.sqrt(np.sum(step**2) / calm.size)) for step in steps)


def _threshold_patches(
    estimate: np.ndarray, missing: np.ndarray, atoms: np.ndarray, adapt: bool, pool: ThreadPool
) -> np.ndarray:
    axes, roughness = principal_axes(estimate), _roughness(estimate)
    signal, inside = mirrored(mix(axes, estimate), atoms.shape[1:])
    missing = mirrored(missing, atoms.shape[1:])[0]
    holes: Any = (slice(None), *missing.max(axis=0).nonzero())
    patches = Patches(signal.shape[1:], atoms.shape[1:], pool)
    coder, starts = PatchShrinkage(patches, atoms), patches.touching(missing.max(axis=0))
    for n_step, threshold in enumerate(np.geomspace(_FIRST_THRESHOLD, _LAST_THRESHOLD, _N_STEPS)):
        if adapt and n_step in _ADAPT_AT:
            coder.adapt(
                winsorised(signal[None])[0], _TRAINING_THRESHOLD * roughness, _TRAINING_STEPS
            )
        change = coder.shrink(signal, float(threshold) * roughness, starts, holes) - signal[holes]
        relaxation = _RELAXATION if n_step + 1 < _N_STEPS else 1.0
        signal[holes] += relaxation * axes @ (missing[holes] * (axes.T @ change))
    return mix(axes.T, signal[inside])


def _filter_groups(
    estimate: np.ndarray, missing: np.ndarray, atom_shape: tuple[int, ...], pool: ThreadPool
) -> np.ndarray:
    """Move the holes towards what similar patches hold, with the estimate as its own pilot."""
    axes, roughness = principal_axes(estimate), _roughness(estimate)
    if roughness**2 < np.finfo(estimate.dtype).tiny:
        return estimate
    signal, patches = mix(axes, estimate), group_patches(estimate.shape[1:], atom_shape, pool)
    holes: Any = (slice(None), *missing.max(axis=0).nonzero())
    wanted = np.zeros(signal[0].size, bool)
    wanted[patches.touching(missing.max(axis=0).reshape(patches.spatial))] = True

    move = np.zeros_like(signal[holes])
    for n_step, level in enumerate(_GROUP_LEVELS):
        if n_step % _REGROUP_EVERY == 0:
            groups = Groups(patches, signal, n_step // _REGROUP_EVERY, 0.0, wanted)
        errors = groups.noise(signal, signal, (level * roughness) ** 2)[0][holes]
        move = _MOMENTUM * move - _RELAXATION * axes @ (missing[holes] * (axes.T @ errors))
        signal[holes] += move
    return mix(axes.T, signal)
