"""Decorrelating the channels of a ``(n_channels, *spatial)`` signal."""

import numpy as np

from .._optim.impulses import winsorised

_MOST_ENTRIES = 2**16


def principal_axes(signal: np.ndarray) -> np.ndarray:
    """Return an orthogonal matrix whose rows mix the channels into uncorrelated ones."""
    entries = signal.reshape(len(signal), -1)
    entries = winsorised(entries[None, :, :: 1 + entries.shape[1] // _MOST_ENTRIES])[0]
    axes = np.linalg.eigh(np.atleast_2d(np.cov(entries, bias=True)))[1]
    return axes.T[::-1].astype(signal.dtype)


def mix(matrix: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Return the combinations of the channels that the rows of a matrix give."""
    return np.tensordot(matrix, signal, 1)
