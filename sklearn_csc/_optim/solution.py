"""The result that every solver returns, and the warning for one that fell short."""

import warnings
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning

from .._runtime.arrays import Array, divide, namespace


class Status(IntEnum):
    """Why a solver stopped work on a sample."""

    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2
    STALLED = 3
    """The gap stopped falling."""
    INFEASIBLE = 4
    """A bound on the error was not met, and perhaps cannot be."""
    DIVERGED = 5
    REFIT_FAILED = 6
    """The solver converged, but the debiasing after it did not."""


class Solution(NamedTuple):
    """A solver's answer for a batch. Every field has one entry for each sample."""

    estimate: Array
    """The unknowns, on the data's device, or as the rows of a CSR array on the CPU."""
    objective: np.ndarray
    dual_gap: np.ndarray
    """A bound on the objective's excess over the optimum; NaN where the method has none."""
    n_iter: np.ndarray
    status: np.ndarray
    dual: Array | None = None
    """The dual variables, from solvers whose callers have a use for them."""

    @classmethod
    def of_one(
        cls, estimate: Array, objective: float, dual_gap: float, n_iter: int, status: Status
    ) -> "Solution":
        """Return the solution of a single sample."""
        return cls(estimate, *(np.array([each]) for each in (objective, dual_gap, n_iter, status)))

    @classmethod
    def exact(cls, estimate: Array, objective: np.ndarray) -> "Solution":
        """Return a solution that took no iteration."""
        count = np.zeros(len(objective), np.int64)
        return cls(estimate, objective, np.zeros(len(objective)), count, count + Status.CONVERGED)

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED.value

    @property
    def report(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The last four fields of every public result."""
        return self.objective, self.dual_gap, self.n_iter, self.converged

    def unless(self, failed: np.ndarray, status: Status) -> "Solution":
        """Give another status to the converged samples that failed a later test."""
        return self._replace(status=np.where(self.converged & failed, status, self.status))


def concatenate(solutions: Sequence[Solution]) -> Solution:
    """Join the solutions of consecutive batches."""
    if len(solutions) == 1:
        return solutions[0]
    return Solution(*map(join, zip(*solutions, strict=True)))


def join(batches: Sequence[Array]) -> Array:
    """Join arrays of any library along their first axis."""
    if len(batches) == 1 or batches[0] is None:
        return batches[0]
    if scipy.sparse.issparse(batches[0]):
        return scipy.sparse.vstack(batches, format="csr")
    return namespace(batches[0]).concat(batches, axis=0)


_CURES = {
    Status.STALLED: (
        "The gap had stopped falling, as it does at the limit of rounding. Raise tol, or use "
        "float64."
    ),
    Status.DIVERGED: (
        "The objective overflowed. Check that any operator's rmatvec is the adjoint of its "
        "matvec, and rescale very large data."
    ),
}


def warn_unconverged(solution: Solution, tol: float, cure: str, name: str = "tol") -> None:
    """Warn of the samples that fell short, for each reason. ``cure`` is the estimator's own."""
    for status in sorted(set(solution.status.tolist()) - {Status.CONVERGED}):
        missed = solution.status == status
        if status == Status.REFIT_FAILED:
            finding = (
                "were debiased only in part: the least-squares refit did not converge, since the "
                "columns that it fits are nearly dependent. Raise alpha, or pass debias=False."
            )
        else:
            with np.errstate(invalid="ignore"):
                gap = np.max(divide(solution.dual_gap, np.abs(solution.objective))[missed])
            reached = f": the relative duality gap reached is {gap:.2e}" if np.isfinite(gap) else ""
            finding = (
                f"did not converge to {name}={tol:g} in {solution.n_iter[missed].max()} "
                f"iterations{reached}. {_CURES.get(status, cure)}"
            )
        warnings.warn(
            f"{missed.sum()} of {missed.size} samples {finding}", ConvergenceWarning, stacklevel=3
        )
