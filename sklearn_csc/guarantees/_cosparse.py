"""Measures and guarantees of the cosparse analysis model (Nam et al., 2013)."""

import math
from typing import Any

import numpy as np
import scipy.linalg

from .._base.arguments import check_flag, check_number, check_shape
from .._base.conversion import as_float_array
from .._cosparse.analysis import Analysis, check_same_signals, connected_regions, is_difference
from .._runtime.arrays import Array, namespace, stays_on_device, to_host
from .._runtime.memory import require_memory
from ..operators._linear_map import check_operator, host_matrix
from ..operators._stack import check_analysis, stacked


def cosupport(analysis: Any, signals: Any, *, tol: float = 1e-6) -> Array:
    """Mark the rows of an analysis operator that are orthogonal to each signal.

    Parameters
    ----------
    analysis : array, sparse array or linear operator of shape (n_rows, n_features)
    signals : array-like
        One signal, flat or shaped, or a batch of them along the first axis.
    tol : float, default=1e-6
        A coefficient counts as zero if it is at most ``tol`` times the signal's largest, or
        within the rounding error of the signal's type.

    Returns
    -------
    cosupport : array of bool, of shape (n_rows,) or (n_samples, n_rows)
    """
    check_number("tol", tol, at_least=0)
    operator, values = stacked(check_analysis(analysis)), as_float_array("signals", signals)
    xp, n_features = namespace(values), operator.shape[1]
    is_batch = values.ndim > 1 and math.prod(values.shape[1:]) == n_features
    if 0 in values.shape or (not is_batch and math.prod(values.shape) != n_features):
        raise ValueError(
            f"signals has shape {tuple(values.shape)} and analysis has shape "
            f"{tuple(operator.shape)}. Pass one or more signals of {n_features} entries."
        )
    rows = xp.astype(xp.reshape(values, (-1, n_features)), xp.float64)
    vanishing = Analysis(operator, rows).vanishing(rows, tol, xp.finfo(values.dtype).eps)
    return vanishing if is_batch else vanishing[0, :]


def cosparsity(analysis: Any, signals: Any, *, tol: float = 1e-6) -> Array:
    """Count the zeros of ``analysis @ signal``. The arguments are those of :func:`cosupport`.

    Returns
    -------
    cosparsity : int, or array of shape (n_samples,)
    """
    vanishing = cosupport(analysis, signals, tol=tol)
    counts = namespace(vanishing).count_nonzero(vanishing, axis=-1)
    return counts if vanishing.ndim == 2 else int(counts)


def cosupport_dimension(analysis: Any, cosupport: Any) -> int:
    """Return the dimension of the subspace of signals orthogonal to the given rows.

    For differences on a grid or a graph it is the number of connected regions, found at any
    size. Other operators are written out as dense matrices.

    Parameters
    ----------
    analysis : array, sparse array or linear operator of shape (n_rows, n_features)
    cosupport : array-like
        A boolean mask of shape ``(n_rows,)``, or row numbers.

    Returns
    -------
    dimension : int
    """
    operator = stacked(check_analysis(analysis))
    rows = _check_cosupport(cosupport, operator.shape[0])
    if is_difference(operator):
        return int(connected_regions(operator, rows).max()) + 1
    rank = np.linalg.matrix_rank(host_matrix(operator)[rows]) if rows.any() else 0
    return int(operator.shape[1] - rank)


def kappa_general_position(n_features: int, cosparsity: int) -> int:
    """Return the dimension of the cosparse subspaces of an operator in general position.

    Kappa is the largest dimension of a subspace orthogonal to ``cosparsity`` rows.

    Parameters
    ----------
    n_features : int
    cosparsity : int

    Returns
    -------
    kappa : int
    """
    check_number("n_features", n_features, integer=True, at_least=1)
    check_number("cosparsity", cosparsity, integer=True, at_least=0)
    return max(int(n_features) - int(cosparsity), 0)


def kappa_bounds_2d(shape: int | tuple[int, int], cosparsity: int) -> tuple[int, int]:
    """Bound kappa for the finite differences of a square image (Proposition 6).

    Kappa is the largest dimension of a subspace orthogonal to ``cosparsity`` rows.

    Parameters
    ----------
    shape : int or (int, int)
        The image's side, or its shape.
    cosparsity : int

    Returns
    -------
    lower, upper : int
        The proposition's bounds, rounded inwards since kappa is an integer.
    """
    sides = check_shape("shape", shape, max_axes=2)
    if sides[0] != sides[-1]:
        raise ValueError(f"shape={shape!r} is not square, as the bounds need. Pass one side.")
    n_pixels, n_rows = sides[0] ** 2, 2 * sides[0] * (sides[0] - 1)
    check_number("cosparsity", cosparsity, integer=True, at_least=0, at_most=n_rows)
    centre = n_pixels - cosparsity / 2 - math.sqrt(cosparsity / 2)
    return max(math.ceil(centre - 1), 1), math.floor(centre + 0.5)


def measurements_for_uniqueness(kappa: int, *, known_cosupport: bool = False) -> int:
    """Return how many generic real measurements make a cosparse signal the only one that fits.

    A Fourier coefficient and its conjugate together count as two real measurements.

    Parameters
    ----------
    kappa : int
        From :func:`kappa_general_position`, or the upper bound of :func:`kappa_bounds_2d`. With
        a known cosupport, its :func:`cosupport_dimension`.
    known_cosupport : bool, default=False

    Returns
    -------
    n_measurements : int
        ``kappa`` with a known cosupport, and otherwise twice that (Proposition 3).
    """
    check_number("kappa", kappa, integer=True, at_least=0)
    check_flag("known_cosupport", known_cosupport)
    return int(kappa) if known_cosupport else 2 * int(kappa)


def analysis_erc(measurement: Any, analysis: Any, cosupport: Any) -> float:
    """Return the constant of the analysis exact recovery condition, equation (26).

    Below one, analysis l1 recovers every real signal with this cosupport, and so does Greedy
    Analysis Pursuit with any ``selection_factor`` above the constant. The condition is
    sufficient and far from necessary. Both operators are written out as dense matrices.

    Parameters
    ----------
    measurement : array, sparse array or linear operator of shape (n_measurements, n_features)
    analysis : array, sparse array or linear operator of shape (n_rows, n_features)
    cosupport : array-like
        A boolean mask of shape ``(n_rows,)``, or row numbers.

    Returns
    -------
    constant : float
        Infinite if even the known cosupport would not determine the signal.
    """
    measurement = check_operator("measurement", measurement, allow_complex=True)
    analysis = stacked(check_analysis(analysis))
    check_same_signals(measurement, analysis)
    rows = _check_cosupport(cosupport, analysis.shape[0])
    require_memory(32.0 * max(analysis.shape) ** 2, f"The condition for shape {analysis.shape}")
    sensing, matrix = host_matrix(measurement), host_matrix(analysis)
    if np.iscomplexobj(sensing):
        sensing = np.vstack([sensing.real, sensing.imag])
    unseen = matrix @ scipy.linalg.null_space(sensing, rcond=1e-12)
    if unseen.shape[1] == 0:
        return 0.0
    inverse, rank = scipy.linalg.pinv(
        unseen[rows], atol=1e-12 * np.abs(matrix).max(), return_rank=True
    )
    if rank < unseen.shape[1]:
        return math.inf
    return float(np.abs(unseen[~rows] @ inverse).sum(axis=0).max())


def _check_cosupport(cosupport: Any, n_rows: int) -> np.ndarray:
    rows = np.asarray(to_host(cosupport) if stays_on_device(cosupport) else cosupport)
    if rows.dtype == bool and rows.shape == (n_rows,):
        return rows
    are_numbers = rows.ndim == 1 and (rows.dtype.kind in "iu" or rows.size == 0)
    if not are_numbers or (rows < 0).any() or (rows >= n_rows).any():
        raise ValueError(
            f"cosupport has shape {rows.shape} and type {rows.dtype}. Pass a boolean mask of "
            f"shape ({n_rows},), or row numbers from 0 to {n_rows - 1}."
        )
    return np.isin(np.arange(n_rows), rows)
