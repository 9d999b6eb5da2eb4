"""The result that every solver returns."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning

from .._runtime.arrays import Array, divide, namespace


class Solution(NamedTuple):
    """A solver's answer for a batch. Every field has one entry for each sample."""

    estimate: Array
    """The unknowns, on the data's device, or as the rows of a CSR array on the CPU."""
    objective: np.ndarray
    dual_gap: np.ndarray
    """A bound on the objective's excess over the optimum; NaN where the method has none."""
    n_iter: np.ndarray
    converged: np.ndarray


def concatenate(solutions: Sequence[Solution]) -> Solution:
    """Join the solutions of consecutive batches."""
    if len(solutions) == 1:
        return solutions[0]
    estimates, *reports = zip(*solutions, strict=True)
    if scipy.sparse.issparse(estimates[0]):
        estimate = scipy.sparse.vstack(estimates, format="csr")
    else:
        estimate = namespace(estimates[0]).concat(estimates, axis=0)
    return Solution(estimate, *(np.concatenate(report) for report in reports))


def warn_unconverged(solution: Solution, tol: float, cure: str, name: str = "tol") -> None:
    """Warn with the gap reached if any sample missed its tolerance."""
    missed = ~solution.converged
    if not missed.any():
        return
    worst = np.max(divide(solution.dual_gap, np.abs(solution.objective))[missed])
    reached = f": the relative duality gap reached is {worst:.2e}" if np.isfinite(worst) else ""
    warnings.warn(
        f"{missed.sum()} of {missed.size} samples did not converge to {name}={tol:g} in "
        f"{solution.n_iter[missed].max()} iterations{reached}. {cure}",
        ConvergenceWarning,
        stacklevel=3,
    )
