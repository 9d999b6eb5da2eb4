"""Planted cosparse problems, and oracles for them."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from sklearn_csc.datasets import make_cosparse_signals, make_tight_frame
from sklearn_csc.operators import PartialFourier, radial_lines


class Planted(NamedTuple):
    measurement: object
    analysis: object
    signals: np.ndarray
    X: np.ndarray


def frame_problem(n_samples=3, n_measurements=22, cosparsity=26, noise=0.0):
    """Signals of length 30 under a tight frame of 36 rows."""
    rng = np.random.default_rng(1)
    analysis = make_tight_frame(36, 30, random_state=0)
    signals, _ = make_cosparse_signals(n_samples, analysis, cosparsity, random_state=0)
    measurement = rng.normal(size=(n_measurements, 30))
    X = signals @ measurement.T + noise * rng.normal(size=(n_samples, n_measurements))
    return Planted(measurement, analysis, signals, X)


def rectangles(side, n_samples=2):
    rng = np.random.default_rng(2)
    images = np.zeros((n_samples, side, side))
    for image in images:
        for top, left in rng.integers(1, side // 2, size=(2, 2)):
            image[top : top + side // 3, left : left + side // 2] += rng.uniform(0.5, 1)
    return images.reshape(n_samples, -1)


def image_problem(kind, side, noise=0.0):
    """Rectangles, seen along radial lines or through a random share of their pixels."""
    rng, signals = np.random.default_rng(3), rectangles(side)
    if kind == "fourier":
        measurement = PartialFourier(radial_lines(side, 7))
    else:
        measurement = scipy.sparse.eye_array(side**2, format="csr")[rng.random(side**2) < 0.6]
    X = (measurement @ signals.T).T
    return Planted(measurement, None, signals, X + noise * rng.normal(size=X.shape))


def gradient_matrices(shape):
    """Return the forward differences along each axis, with zero rows at its far end."""
    basis = np.eye(np.prod(shape)).reshape(-1, *shape)
    steps = (np.diff(basis, axis=a, append=basis.take([-1], a)) for a in range(1, basis.ndim))
    return [scipy.sparse.csr_array(step.reshape(len(basis), -1).T) for step in steps]


def solve_with_cvxpy(matrix, bands, y, alpha=None, max_error=None, isotropic=False):
    """Return the optimal value and signal of analysis l1; ``bands`` are equally tall matrices."""
    x = cp.Variable(matrix.shape[1])
    if np.iscomplexobj(matrix):
        matrix, y = np.vstack([matrix.real, matrix.imag]), np.r_[y.real, y.imag]
    objective = cp.sum(cp.norm(cp.vstack([band @ x for band in bands]), 1 + isotropic, axis=0))
    constraints = []
    if alpha:
        objective = 0.5 * cp.sum_squares(matrix @ x - y) + alpha * objective
    elif max_error:
        constraints = [cp.norm(matrix @ x - y) <= np.sqrt(max_error)]
    else:
        left, singular, right = np.linalg.svd(matrix, full_matrices=False)
        kept = singular > 1e-10
        constraints = [right[kept] @ x == (y @ left[:, kept]) / singular[kept]]
    return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL), x.value


def relative_errors(found, expected):
    return np.linalg.norm(found - expected, axis=-1) / np.linalg.norm(expected, axis=-1)
