"""Least squares on the support of a code, on the CPU."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ..._optim.debias import refit
from ..._optim.solution import Solution, Status
from ..._runtime.memory import require_memory
from ..model.codes import as_csr
from ..model.placement import Placement
from ..objective.problems import Problem

_ACCURACY = 1e-13
"""The correlation with the residual, relative to that with the signal, that counts as none."""


def debiased(solve: Callable[..., Solution], problem: Problem, **options: Any) -> Solution:
    """Solve, then refit the non-zeros. The certificate stays that of the penalised codes."""
    solution = solve(problem, **options)
    codes, solved = refit_codes(problem.on_host(), as_csr(solution.estimate))
    return solution._replace(estimate=codes).unless(~solved, Status.REFIT_FAILED)


def refit_codes(
    problem: Problem, codes: scipy.sparse.csr_array
) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """Minimise the squared error over each code's support; also return the successes.

    Under a sign constraint, atoms that turn negative leave the support and the rest are refitted.
    """
    placement = Placement(problem.atoms, problem.spatial, problem.boundary)
    require_memory(
        48.0 * np.diff(codes.indptr).max() * len(placement.offsets),
        "Least squares on the support",
        "Use a larger alpha with debias=False.",
    )
    codes, solved = codes.copy(), np.zeros(codes.shape[0], bool)
    spans = map(slice, codes.indptr[:-1], codes.indptr[1:])
    for row, (sample, span) in enumerate(zip(problem.samples(), spans, strict=True)):
        columns = placement.columns(codes.indices[span])
        values, solved[row] = _least_squares(sample, columns, codes.data[span].astype(np.float64))
        while problem.positive and (values < 0).any():
            kept, values = values > 0, np.maximum(values, 0)
            values[kept], solved[row] = _least_squares(sample, columns[:, kept], values[kept])
        codes.data[span] = values
    codes.eliminate_zeros()
    return codes, solved


def _least_squares(
    sample: Problem, columns: scipy.sparse.csc_array, values: np.ndarray
) -> tuple[np.ndarray, bool]:
    signal, weights = sample.signals.astype(np.float64), sample.data_weights
    roots = np.sqrt(np.ones(signal.size) if weights is None else weights.ravel(), dtype=np.float64)
    rows, energy = columns.T, roots**2 @ columns.power(2)
    scales = np.divide(1, energy, np.zeros_like(energy), where=energy > 0)

    def as_counted(model: np.ndarray) -> np.ndarray:
        return roots * sample.loss.centre(model.reshape(signal.shape), weights).reshape(1, -1)

    refitted, solved = refit(
        lambda code: as_counted(columns @ code[0]),
        lambda residual: (rows @ (roots * residual[0]))[None],
        lambda slope: slope * scales,
        as_counted(signal),
        values[None],
        _ACCURACY,
    )
    return refitted[0], bool(solved[0, 0])
