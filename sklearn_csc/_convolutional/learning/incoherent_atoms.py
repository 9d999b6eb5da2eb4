"""Atoms whose shifts are all nearly orthogonal.

The mutual coherence is the largest of the atoms' correlations, which is not smooth. L-BFGS
minimises their p-norm instead, with p rising in stages so that the norm approaches the maximum.
"""

import numpy as np
import scipy.fft
import scipy.optimize

from ..model.geometry import crop

_POWERS = (4, 16, 64, 256)
_STEPS = 150


def incoherent_atoms(start: np.ndarray) -> np.ndarray:
    """Return unit-norm atoms at a local minimum of coherence near ``start``."""
    flat = start.reshape(len(start), -1)
    for power in _POWERS if start.size > start.shape[1] else ():  # One tap has no shifts.
        flat = flat / np.linalg.norm(flat, axis=1, keepdims=True)
        flat = scipy.optimize.minimize(
            log_correlation_norm,
            flat.ravel(),
            (start.shape, power),
            method="L-BFGS-B",
            jac=True,
            options={"maxiter": _STEPS},
        ).x.reshape(flat.shape)
    return (flat / np.linalg.norm(flat, axis=1, keepdims=True)).reshape(start.shape)


def log_correlation_norm(
    values: np.ndarray, shape: tuple[int, ...], power: int
) -> tuple[float, np.ndarray]:
    """Return the log of the p-norm of all cosines between shifted atoms, and its gradient."""
    inner, axes = tuple(range(1, len(shape))), tuple(range(2, len(shape)))
    norms = np.sqrt(np.sum(values.reshape(shape) ** 2, axis=inner, keepdims=True))
    atoms, grid = (
        values.reshape(shape) / norms,
        [scipy.fft.next_fast_len(2 * m - 1, real=True) for m in shape[2:]],
    )
    spectra = scipy.fft.rfftn(atoms, grid, axes)
    cosines = scipy.fft.irfftn(np.einsum("ic...,jc...->ij...", spectra, spectra.conj()), grid, axes)
    np.fill_diagonal(cosines.reshape(len(atoms), len(atoms), -1)[..., 0], 0)
    peak = np.abs(cosines).max()
    if peak == 0:
        return -np.inf, np.zeros_like(values)
    slopes = np.sign(cosines) * np.maximum(np.abs(cosines) / peak, 1e-30 ** (1 / power)) ** (
        power - 1
    )
    total = np.sum(slopes * cosines)
    products = np.einsum("ij...,jc...->ic...", scipy.fft.rfftn(slopes, grid, axes), spectra)
    gradient = 2 / total * crop(scipy.fft.irfftn(products, grid, axes), shape[2:])
    gradient -= atoms * np.sum(gradient * atoms, axis=inner, keepdims=True)
    return np.log(peak) + np.log(total / peak) / power, (gradient / norms).ravel()
