"""Least squares on the support of a code, on the CPU."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ..._optim.conjugate_gradients import conjugate_gradients
from ..._optim.solution import Solution
from ..._runtime.memory import require_memory
from ..model.codes import as_csr
from ..model.placement import Placement
from ..objective.problems import Lasso

_ACCURACY = 1e-13
"""The correlation with the residual, relative to that with the signal, that counts as none."""
_MAX_ITER = 2000


def debiased(solve: Callable[..., Solution], problem: Lasso, **options: Any) -> Solution:
    """Solve, then refit the non-zeros. The certificate stays that of the penalised codes."""
    solution = solve(problem, **options)
    return solution._replace(estimate=refit(problem.on_host(), as_csr(solution.estimate)))


def refit(problem: Lasso, codes: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Minimise the data term over each code's support, moving the code as little as possible.

    Under a sign constraint, atoms that turn negative leave the support and the rest are refitted.
    """
    placement = Placement(problem.atoms, problem.spatial, problem.boundary)
    require_memory(
        48.0 * np.diff(codes.indptr).max() * len(placement.offsets),
        "Least squares on the support",
        "Use a larger alpha with debias=False.",
    )
    codes = codes.copy()
    for sample, span in enumerate(map(slice, codes.indptr[:-1], codes.indptr[1:])):
        columns, signal = placement.columns(codes.indices[span]), problem.signals[sample].ravel()
        if problem.data_weights is not None:
            roots = np.sqrt(problem.data_weights[sample].ravel(), dtype=np.float64)
            columns.data *= roots[columns.indices]
            signal = signal * roots
        values = _least_squares(columns, signal, codes.data[span].astype(np.float64))
        while problem.positive and (values < 0).any():
            kept, values = values > 0, np.maximum(values, 0)
            values[kept] = _least_squares(columns[:, kept], signal, values[kept])
        codes.data[span] = values
    codes.eliminate_zeros()
    return codes


def _least_squares(
    columns: scipy.sparse.csc_array, signal: np.ndarray, values: np.ndarray
) -> np.ndarray:
    rows, energy = columns.T, columns.power(2).sum(axis=0)
    scales = np.divide(1, energy, np.zeros_like(energy), where=energy > 0)
    slope = rows @ (signal - columns @ values)
    size, enough = slope**2 @ scales, _ACCURACY**2 * ((rows @ signal) ** 2 @ scales)
    if size <= enough:
        return values
    change, _ = conjugate_gradients(
        lambda direction: (rows @ (columns @ direction[0]))[None],
        lambda residual: residual * scales,
        slope[None],
        max(np.sqrt(enough / size), _ACCURACY),
        _MAX_ITER,
    )
    return values + change[0]
