"""Coding in fewer channels, for atoms whose channel patterns span few dimensions.

The signals are rotated into that span. No code can change what lies outside it, so all of that
becomes one more channel, which holds its norm at each point and which no atom reaches. Every code
then has the loss, the correlations and the duality gap that it had in all channels.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..._runtime.arrays import Array, divide, like, namespace, per_sample, sample_sum, to_host
from ..objective.problems import GreedyProblem, Problem, SparseProblem

Result = TypeVar("Result")

_FEWEST_CHANNELS = 4
_LARGEST_SHARE = 0.75
"""Of the channels. With more left, the rotation costs more than it saves."""
_EMPTY_DIRECTION = 1e-12
"""As a fraction of the largest eigenvalue of the atoms' Gram matrix over the channels."""
_ROUNDING = 100
"""How much of a unit atom may lie outside the span, in units of the last place."""


def in_fewer_channels(function: Callable[..., Result], problem: Problem) -> Callable[..., Result]:
    """Wrap a function that is to be called on parts of ``problem``, if its atoms allow."""
    basis = _channel_basis(problem.atoms) if _survives_rotation(problem) else None
    return function if basis is None else partial(_call_rotated, function, basis)


def channels_share_gaps(weights: Array | None) -> bool:
    """Tell whether data weights, or a mask, are the same in all channels."""
    return weights is None or bool(namespace(weights).all(weights == weights[:, :1, ...]))


def mix_channels(matrix: Array, array: Array) -> Array:
    """Multiply the channels of signals or atoms by a matrix."""
    xp, (n_rows, n_channels, *spatial) = namespace(array), array.shape
    mixed = like(matrix, array) @ xp.reshape(array, (n_rows, n_channels, -1))
    return xp.reshape(mixed, (n_rows, -1, *spatial))


def _survives_rotation(problem: Problem) -> bool:
    """Limits that are set by the number of entries do not, nor does any other loss."""
    if isinstance(problem, GreedyProblem):
        return (problem.n_nonzeros, problem.max_error, problem.max_per_stripe) != (None,) * 3
    return isinstance(problem, SparseProblem) and problem.loss.is_squared


def _channel_basis(atoms: Array) -> np.ndarray | None:
    """Return orthonormal rows that span the atoms' channels, if few rows do."""
    if (n_channels := atoms.shape[1]) < _FEWEST_CHANNELS:
        return None
    precision = np.finfo((atoms := to_host(atoms)).dtype).eps
    units = atoms.astype(np.float64)
    units = divide(units, per_sample(np.sqrt(sample_sum(units**2)), units))
    columns = units.swapaxes(0, 1).reshape(n_channels, -1)
    values, vectors = np.linalg.eigh(columns @ columns.T)
    basis = vectors[:, values > _EMPTY_DIRECTION * values[-1]].T
    if not 1 < len(basis) + 1 <= _LARGEST_SHARE * n_channels:
        return None
    # The Gram matrix holds the weak directions to half of the digits: refine them on the atoms.
    basis = np.linalg.qr(columns @ (basis @ columns).T)[0].T
    outside = np.linalg.norm(columns - basis.T @ (basis @ columns)) / np.sqrt(len(atoms))
    return basis if outside <= _ROUNDING * precision else None


def _call_rotated(
    function: Callable[..., Result], basis: np.ndarray, problem: Problem, *args: Any, **kwargs: Any
) -> Result:
    if not channels_share_gaps(weights := problem.data_weights):
        return function(problem, *args, **kwargs)
    xp, inside = namespace(problem.signals), mix_channels(basis, problem.signals)
    outside = xp.linalg.vector_norm(
        problem.signals - mix_channels(basis.T, inside), axis=1, keepdims=True
    )
    rotated = problem.replace(
        signals=xp.concat([inside, outside], axis=1),
        atoms=mix_channels(np.pad(basis, [(0, 1), (0, 0)]), problem.atoms),
        data_weights=None if weights is None else weights[:, : len(basis) + 1, ...],
    )
    return function(rotated, *args, **kwargs)
