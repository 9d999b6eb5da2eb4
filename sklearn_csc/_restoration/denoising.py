"""Denoising in two passes: a sparse code of every patch, and then a reweighted refit."""

import numpy as np

from .._runtime.threads import ThreadPool
from .patch_shrinkage import PatchShrinkage

_THRESHOLD = 2.7
"""In standard deviations of the noise, as is the next."""
_TRAINING_THRESHOLD = 4.0
_TRAINING_STEPS = 30


def remove_noise(
    signal: np.ndarray, atoms: np.ndarray, noise_std: float, adapt: bool, pool: ThreadPool
) -> np.ndarray:
    """Return the estimate of a ``(n_channels, *spatial)`` signal, given orthonormal atoms."""
    coder = PatchShrinkage(signal, atoms, pool)
    if adapt:
        coder.adapt(signal, _TRAINING_THRESHOLD * noise_std, _TRAINING_STEPS)
    pilot = coder.shrink(signal, _THRESHOLD * noise_std)
    return coder.shrink(signal, noise_std, pilot)
