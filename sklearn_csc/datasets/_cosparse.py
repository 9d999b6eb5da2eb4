"""Operators, signals and an image for the cosparse analysis model."""

from typing import Any

import numpy as np
import scipy.linalg

from .._base.arguments import check_number, check_rng
from .._runtime.memory import require_memory
from ..operators._linear_map import host_matrix
from ..operators._stack import check_analysis, stacked

# Shepp and Logan's ellipses (1974) with Toft's contrast (1996): intensity in tenths, half width,
# half height, the centre's abscissa and ordinate, and rotation in degrees.
_ELLIPSES = (
    (10, 0.69, 0.92, 0.0, 0.0, 0),
    (-8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-2, 0.11, 0.31, 0.22, 0.0, -18),
    (-2, 0.16, 0.41, -0.22, 0.0, 18),
    (1, 0.21, 0.25, 0.0, 0.35, 0),
    (1, 0.046, 0.046, 0.0, 0.1, 0),
    (1, 0.046, 0.046, 0.0, -0.1, 0),
    (1, 0.046, 0.023, -0.08, -0.605, 0),
    (1, 0.023, 0.023, 0.0, -0.606, 0),
    (1, 0.023, 0.046, 0.06, -0.605, 0),
)
_MAX_ALTERNATIONS = 1000


def shepp_logan_phantom(size: int = 256) -> np.ndarray:
    """Return the modified Shepp-Logan head phantom, an exactly piecewise-constant image.

    Parameters
    ----------
    size : int, default=256
        The side of the image.

    Returns
    -------
    image : ndarray of shape (size, size)
        Values from 0 to 1.
    """
    check_number("size", size, integer=True, at_least=1)
    require_memory(48.0 * size * size, f"A phantom of size={size}")
    across = np.linspace(-1, 1, size)
    plane = across - 1j * across[:, None]
    tenths = np.zeros((size, size), dtype=np.int8)
    for intensity, width, height, right, up, degrees in _ELLIPSES:
        local = (plane - complex(right, up)) * np.exp(-1j * np.radians(degrees))
        tenths[(local.real / width) ** 2 + (local.imag / height) ** 2 <= 1] += intensity
    return tenths / 10


def make_tight_frame(n_rows: int, n_features: int, *, random_state: Any = None) -> np.ndarray:
    """Draw an analysis operator with rows of unit norm and orthogonal columns of equal norm.

    A Gaussian matrix is made tight and normalised in turn, as in Nam et al. (2013). Its rows
    are in general position.

    Parameters
    ----------
    n_rows : int
        At least ``n_features``.
    n_features : int
        The length of the signals.
    random_state : int, RandomState, Generator or None, default=None

    Returns
    -------
    analysis : ndarray of shape (n_rows, n_features)
    """
    check_number("n_features", n_features, integer=True, at_least=1)
    check_number("n_rows", n_rows, integer=True, at_least=n_features)
    require_memory(48.0 * n_rows * n_features, f"A frame of shape {n_rows, n_features}")
    frame = check_rng(random_state).normal(size=(n_rows, n_features))
    for _ in range(_MAX_ALTERNATIONS):
        energies, axes = np.linalg.eigh(frame.T @ frame)
        frame = (frame @ axes / np.sqrt(energies)) @ axes.T
        norms = np.linalg.norm(frame, axis=1, keepdims=True)
        frame /= norms
        if np.ptp(norms) <= 1e-12 * norms.max():
            break
    return frame


def make_cosparse_signals(
    n_samples: int, analysis: Any, cosparsity: int, *, random_state: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """Draw Gaussian signals, each orthogonal to its own random rows of an analysis operator.

    Parameters
    ----------
    n_samples : int
    analysis : array, sparse array or linear operator of shape (n_rows, n_features)
        It is written out as a dense matrix.
    cosparsity : int
        The number of rows drawn. In general position it must be below ``n_features``. If rows
        are dependent, as differences on an image are, further rows may vanish with them.
    random_state : int, RandomState, Generator or None, default=None

    Returns
    -------
    signals : ndarray of shape (n_samples, n_features)
        Each has unit norm.
    cosupports : ndarray of bool, of shape (n_samples, n_rows)
        The rows drawn.
    """
    check_number("n_samples", n_samples, integer=True, at_least=1)
    matrix = host_matrix(stacked(check_analysis(analysis)))
    n_rows, n_features = matrix.shape
    check_number("cosparsity", cosparsity, integer=True, at_least=0, at_most=n_rows)
    require_memory(n_samples * (16.0 * n_features + 2 * n_rows), f"n_samples={n_samples} signals")
    rng = check_rng(random_state)
    cosupports = rng.permuted(np.tile(np.arange(n_rows) < cosparsity, (n_samples, 1)), axis=1)
    signals = rng.normal(size=(n_samples, n_features))
    for signal, cosupport in zip(signals, cosupports, strict=True):
        forbidden = scipy.linalg.orth(matrix[cosupport].T)
        if forbidden.shape[1] == n_features:
            raise ValueError(
                f"cosparsity={cosparsity} rows of analysis leave only the zero signal in "
                f"{n_features} dimensions. Use a smaller cosparsity."
            )
        signal -= forbidden @ (signal @ forbidden)
    return signals / np.linalg.norm(signals, axis=1, keepdims=True), cosupports
