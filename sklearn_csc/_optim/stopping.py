"""The one stopping rule, and the loop that applies it for solvers with dense iterates."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse

from .._runtime.arrays import Array, is_host, like, namespace, to_host
from .._runtime.progress import report_gap
from .._runtime.threads import check_cancelled
from .solution import Solution, Status, join

State = TypeVar("State", bound=tuple)


class Certificate(NamedTuple):
    """An iterate with its objective and duality gap, one entry for each sample."""

    estimate: Array
    objective: Array
    dual_gap: Array


class Progress:
    """Each sample's latest certificate, and whether it is still being solved.

    A sample has converged once its gap is at most ``tol``, or its own entry of that, times its
    objective.
    """

    def __init__(self, n_samples: int, tol: float | np.ndarray, max_iter: int) -> None:
        self.tol, self.max_iter = np.full(n_samples, tol), max_iter
        self.objective, self.dual_gap = np.zeros(n_samples), np.zeros(n_samples)
        self.n_iter, self.status = np.zeros((2, n_samples), np.int64)
        self.running = np.ones(n_samples, bool)

    def record(
        self, n_iter: int, samples: np.ndarray | slice, objective: np.ndarray, dual_gap: np.ndarray
    ) -> None:
        """Take the certificates of some running samples, and stop those that are done."""
        self.objective[samples], self.dual_gap[samples] = objective, np.maximum(dual_gap, 0)
        self.n_iter[samples] = n_iter
        finite = np.isfinite(objective)
        met = dual_gap <= self.tol[samples] * np.abs(np.where(finite, objective, 0))
        otherwise = Status.MAX_ITER if n_iter >= self.max_iter else Status.RUNNING
        status = np.where(met, Status.CONVERGED.value, otherwise.value)
        self.stop(samples, np.where(finite, status, Status.DIVERGED.value))
        report_gap(n_iter, self.objective, self.dual_gap)

    def stop(self, samples: np.ndarray | slice, status: Status | np.ndarray) -> None:
        """Give some running samples a reason to stop."""
        self.status[samples] = status
        self.running[samples] = self.status[samples] == Status.RUNNING.value

    def solution(self, estimate: Array) -> Solution:
        return Solution(estimate, self.objective, self.dual_gap, self.n_iter, self.status)


def iterate(
    step: Callable[[State], State],
    certify: Callable[[State], Certificate],
    state: State,
    *,
    tol: float | np.ndarray,
    max_iter: int,
    check_every: int = 10,
) -> Solution:
    """Repeat ``step`` until each sample's gap is at most ``tol`` times its objective.

    ``state`` is a named tuple of arrays (or ``None``, or nested named tuples) whose first axis
    runs over the samples; it includes the data. A sample's answer is that of the first check
    that it passes, so it does not depend on its neighbours. The check is the only point at which
    anything is copied to the host.
    """

    def advance(state: State, n_steps: int) -> State:
        for _ in range(n_steps):
            check_cancelled()
            state = step(state)
        return state

    return iterate_in_runs(advance, certify, state, tol, max_iter, check_every)


def iterate_in_runs(
    advance: Callable[[State, int], State],
    certify: Callable[[State], Certificate],
    state: State,
    tol: float | np.ndarray,
    max_iter: int,
    check_every: int,
) -> Solution:
    """Do as `iterate`, for a solver that takes all the steps between two checks in one call."""
    estimates, order, progress = [], [], None
    for n_before in range(0, max_iter, check_every):
        n_iter = min(n_before + check_every, max_iter)
        check_cancelled()
        state = advance(state, n_iter - n_before)
        estimate, *figures = certify(state)
        objective, gap = to_host(namespace(estimate).stack(figures)).astype(np.float64)
        if progress is None:
            progress, batch = Progress(len(gap), tol, max_iter), np.arange(len(gap))
        before = progress.running[batch]
        progress.record(n_iter, batch[before], objective[before], gap[before])
        running = progress.running[batch]
        if not (leaving := before & ~running).any():
            continue
        estimates.append(take_samples(estimate, np.flatnonzero(leaving)))
        order.append(batch[leaving])
        if not running.any():
            break
        # On a GPU each size of batch leaves FFT plans behind, so there it shrinks only by halves.
        if is_host(estimate) or 2 * running.sum() <= len(batch):
            state, batch = take_samples(state, np.flatnonzero(running)), batch[running]
    assert progress is not None
    return progress.solution(take_samples(join(estimates), np.argsort(np.concatenate(order))))


def take_samples(batch: Any, samples: np.ndarray | slice) -> Any:
    """Select samples from an array, or from every array in a named tuple."""
    if batch is None:
        return None
    if isinstance(batch, tuple):
        return type(batch)(*(take_samples(field, samples) for field in batch))
    if isinstance(samples, slice):
        return batch[samples] if scipy.sparse.issparse(batch) else batch[samples, ...]
    if np.array_equal(samples, np.arange(batch.shape[0])):
        return batch
    return namespace(batch).take(batch, like(samples, batch), axis=0)
