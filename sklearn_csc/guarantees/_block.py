"""Block coherences and the error bound of unfolded block ISTA (Hauffen, Jung and Mücke, 2022)."""

import warnings
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._base.arguments import check_number
from .._base.conversion import as_float_array
from .._block.analytic_weights import (
    normalise_blocks,
    precision_of,
    significant_spectrum,
    whitening,
)
from .._block.blocks import Blocks
from .._block.least_coherence import largest_other_block, least_coherence
from .._runtime.arrays import to_host
from .._runtime.memory import require_memory
from ..operators._linear_map import check_operator, host_matrix
from ..operators._weight_maps import MatrixMap


class UnfoldingBound(NamedTuple):
    """What :func:`unfolding_error_bound` returns. Every field has one entry for each layer."""

    thresholds: np.ndarray
    """The thresholds under which the bound holds, and no inactive block is ever selected."""
    errors: np.ndarray
    """Bounds on the l2,1 norm of the error, and so on its Euclidean norm."""
    contractions: np.ndarray
    """The factor by which the layer shrinks the bound. It says little unless below one."""


def analytic_weights(measurement: Any, *, block_size: int = 1) -> np.ndarray:
    """Return the weights ``B`` of least ``||B.T D||_F`` with ``B[i].T D[i] = I`` for each block.

    They are ``B[i] = P D[i] inv(D[i].T P D[i])`` with ``P = pinv(D D.T)``, for ``D`` of any rank.
    The weights for several vectors are ``kron(B, eye(n_vectors))``. A block with dependent columns
    cannot meet the constraint, and takes a pseudo-inverse.

    Parameters
    ----------
    measurement : array, sparse array or linear operator of shape (n_measurements, n_unknowns)
    block_size : int, default=1
        The consecutive columns in a block. The last block may be shorter.

    Returns
    -------
    weights : ndarray of shape (n_measurements, n_unknowns)
    """
    check_number("block_size", block_size, at_least=1, integer=True)
    operator = MatrixMap(_checked_matrix("measurement", measurement))
    whiten = whitening(significant_spectrum(operator, precision_of(measurement)))
    weights = normalise_blocks(operator.map_columns(whiten), block_size).map_columns(whiten)
    return weights.coefficients


def block_coherence(measurement: Any, *, block_size: int = 1, n_vectors: int = 1) -> float:
    """Return the largest ``||D[i].T D[j]||_2 / d`` over different blocks, once orthonormalised.

    Parameters
    ----------
    measurement : array, sparse array or linear operator of shape (n_measurements, n_unknowns)
    block_size : int, default=1
        The consecutive columns in a block. The last block may be shorter.
    n_vectors : int, default=1
        ``D`` is ``kron(measurement, eye(n_vectors))``, and ``d`` is ``block_size * n_vectors``.

    Returns
    -------
    coherence : float
        From 0 to ``1 / d``. For ``d = 1`` it is the mutual coherence.
    """
    matrix = _checked_matrix("measurement", measurement)
    blocks = _blocks(matrix, block_size, n_vectors)
    left, values, _ = np.linalg.svd(blocks.split(matrix).swapaxes(0, 1), full_matrices=False)
    bases = np.zeros((blocks.count, len(matrix), blocks.size))
    bases[..., : left.shape[2]] = left * (values > 1e-7 * values[:, :1])[:, None]
    orthonormal = blocks.join(bases.swapaxes(0, 1))
    return largest_other_block(orthonormal.T @ orthonormal, blocks) / (blocks.size * n_vectors)


def cross_block_coherence(
    weights: Any, measurement: Any, *, block_size: int = 1, n_vectors: int = 1
) -> float:
    """Return the largest ``||B[i].T D[j]||_2 / d`` over different blocks.

    Parameters
    ----------
    weights : array, sparse array or linear operator of shape (n_measurements, n_unknowns)
        ``B``. Its blocks are first rescaled so that ``B[i].T D[i] = I``, as the definition asks.
    measurement : array, sparse array or linear operator of shape (n_measurements, n_unknowns)
        ``D``, used as given.
    block_size : int, default=1
        The consecutive columns in a block. The last block may be shorter.
    n_vectors : int, default=1
        Both stand for their Kronecker product with ``eye(n_vectors)``, and ``d`` is
        ``block_size * n_vectors``.

    Returns
    -------
    coherence : float
    """
    matrix = _checked_matrix("measurement", measurement)
    blocks = _blocks(matrix, block_size, n_vectors)
    rescaled = _rescaled(_checked_matrix("weights", weights), matrix, blocks)
    return largest_other_block(rescaled.T @ matrix, blocks) / (blocks.size * n_vectors)


def generalized_block_coherence(
    measurement: Any,
    *,
    block_size: int = 1,
    n_vectors: int = 1,
    tol: float = 1e-3,
    max_iter: int = 20_000,
) -> float:
    """Return the least :func:`cross_block_coherence` that any weights reach.

    Parameters
    ----------
    measurement : array, sparse array or linear operator of shape (n_measurements, n_unknowns)
    block_size : int, default=1
        The consecutive columns in a block. The last block may be shorter.
    n_vectors : int, default=1
        The operator is ``kron(measurement, eye(n_vectors))``, which divides the result by it.
    tol : float, default=1e-3
        Bounds the result's excess over the true minimum, as a fraction of the result.
    max_iter : int, default=20000
        The most iterations. Missing ``tol`` raises a ``ConvergenceWarning``.

    Returns
    -------
    coherence : float
        A value that some weights attain, so never below the minimum.
    """
    check_number("tol", tol, at_least=0)
    check_number("max_iter", max_iter, at_least=1, integer=True)
    matrix = _checked_matrix("measurement", measurement)
    blocks = _blocks(matrix, block_size, n_vectors)
    rows = (
        _rescaled(analytic_weights(measurement, block_size=block_size), matrix, blocks).T @ matrix
    )
    if largest_other_block(rows, blocks) < 1e-10:
        return 0.0
    white = whitening(significant_spectrum(MatrixMap(matrix), precision_of(measurement)))(matrix.T)
    solution = least_coherence(white @ white.T, rows, blocks, tol=tol, max_iter=max_iter)
    if not solution.converged.all():
        warnings.warn(
            f"The coherence did not converge to tol={tol:g}: the relative duality gap reached is "
            f"{solution.dual_gap.max() / solution.objective.max():.2e}. Raise max_iter or tol.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return float(solution.objective.max()) / (blocks.size * n_vectors)


def unfolding_error_bound(
    measurement: Any,
    steps: Any,
    n_active: int,
    *,
    weights: Any = None,
    block_size: int = 1,
    max_block_norm: float = 1.0,
    noise_norm: float = 0.0,
    kappa: float = 1.0,
) -> UnfoldingBound:
    """Return the thresholds and worst-case errors of Theorem 1, for any number of vectors.

    The layers are ``x = soft_threshold(x + step * B.T (y - D x), threshold)``. With ``mu`` the
    largest ``||B[i].T D[j]||_2`` and ``C`` the largest ``step * ||B[i]||_2``, and from
    ``error = n_active * max_block_norm``, each has::

        threshold = kappa * step * mu * error + C * noise_norm
        contraction = step * mu * ((kappa + 1) * n_active - 1) + abs(1 - step)
        error = contraction * error + 2 * n_active * C * noise_norm

    The paper's (26) lacks the factor ``2 * n_active``, which its proof drops along the way. For
    unit steps and ``kappa=1`` the bound shrinks when ``n_active < (1 / mu + 1) / 2``.

    Parameters
    ----------
    measurement : array, sparse array or linear operator of shape (n_measurements, n_unknowns)
    steps : array-like of shape (n_layers,)
        Positive steps.
    n_active : int
        The most active blocks in a signal.
    weights : array, sparse array or linear operator, default=None
        ``B``, rescaled so that ``B[i].T D[i] = I``. ``None`` takes :func:`analytic_weights`.
    block_size : int, default=1
        The consecutive columns in a block. The last block may be shorter.
    max_block_norm : float, default=1.0
        The largest norm of a signal's block, over all its vectors.
    noise_norm : float, default=0.0
        The largest norm of a sample's noise, over all its vectors.
    kappa : float, default=1.0
        How many times the thresholds may exceed the least that exclude false blocks.

    Returns
    -------
    bound : UnfoldingBound
    """
    matrix = _checked_matrix("measurement", measurement)
    blocks = _blocks(matrix, block_size, 1)
    check_number("n_active", n_active, at_least=1, at_most=blocks.count, integer=True)
    check_number("max_block_norm", max_block_norm, at_least=0)
    check_number("noise_norm", noise_norm, at_least=0)
    check_number("kappa", kappa, at_least=1)
    steps = to_host(as_float_array("steps", steps)).astype(np.float64)
    if steps.ndim != 1 or steps.size == 0 or steps.min() <= 0:
        raise ValueError(f"steps={steps} is not valid. Pass one positive step for each layer.")
    if weights is None:
        weights = analytic_weights(measurement, block_size=block_size)
    weights = _rescaled(_checked_matrix("weights", weights), matrix, blocks)
    coherence = largest_other_block(weights.T @ matrix, blocks)
    noise = noise_norm * steps.max() * np.linalg.norm(blocks.split(weights), 2, axis=(0, 2)).max()
    contractions = steps * coherence * ((kappa + 1) * n_active - 1) + np.abs(1 - steps)
    errors = np.array(
        list(
            accumulate(
                contractions.tolist(),
                lambda error, factor: factor * error + 2 * n_active * float(noise),
                initial=float(n_active * max_block_norm),
            )
        )
    )
    return UnfoldingBound(kappa * steps * coherence * errors[:-1] + noise, errors[1:], contractions)


def _checked_matrix(name: str, operator: Any) -> np.ndarray:
    return host_matrix(check_operator(name, operator))


def _blocks(matrix: np.ndarray, block_size: int, n_vectors: int) -> Blocks:
    check_number("block_size", block_size, at_least=1, integer=True)
    check_number("n_vectors", n_vectors, at_least=1, integer=True)
    require_memory(100.0 * matrix.shape[1] ** 2, f"Comparing {matrix.shape[1]} columns in pairs")
    return Blocks(matrix.shape[1], block_size, n_vectors, matrix)


def _rescaled(weights: np.ndarray, matrix: np.ndarray, blocks: Blocks) -> np.ndarray:
    """Return ``B[i] inv(D[i].T B[i])`` for each block."""
    if weights.shape != matrix.shape:
        raise ValueError(
            f"weights has shape {weights.shape}, and measurement {matrix.shape}. Give them "
            "one shape."
        )
    own, columns = (blocks.split(each).swapaxes(0, 1) for each in (weights, matrix))
    products = columns.mT @ own
    ranks = np.linalg.matrix_rank(products, rtol=1e-7)
    if (singular := np.flatnonzero(ranks < blocks.split(np.ones(blocks.n_columns)).sum(1))).size:
        raise ValueError(
            f"B[i].T D[i] cannot be made the identity for block {singular[0]}: its columns in "
            "measurement are zero or dependent, or its weights miss them. Drop those columns, or "
            "use smaller blocks."
        )
    return blocks.join((own @ np.linalg.pinv(products)).swapaxes(0, 1))
