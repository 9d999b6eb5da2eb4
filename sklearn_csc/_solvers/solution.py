"""The result that every solver returns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._backend.arrays import Array, namespace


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
