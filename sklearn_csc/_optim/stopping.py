"""The loop that owns stopping for the batched array API solvers."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._runtime.arrays import Array, like, namespace, to_host
from .._runtime.tasks import check_cancelled, report_gap
from .solution import Solution, concatenate

State = TypeVar("State", bound=tuple)


class Certificate(NamedTuple):
    """An iterate with its objective and duality gap, one entry for each sample."""

    estimate: Array
    objective: Array
    dual_gap: Array


def iterate(
    step: Callable[[State], State],
    certify: Callable[[State], Certificate],
    state: State,
    *,
    tol: float,
    max_iter: int,
    check_every: int = 10,
) -> Solution:
    """Repeat ``step`` until each sample's gap is at most ``tol`` times its objective.

    ``state`` is a named tuple of arrays (or ``None``, or nested named tuples) whose first axis
    runs over the samples; it includes the data. A sample leaves the batch at the first check
    that it passes, so its answer does not depend on its neighbours. The check is the only point
    at which anything is copied to the host.
    """
    finished: list[Solution] = []
    order: list[np.ndarray] = []
    remaining = None
    for n_iter in range(1, max_iter + 1):
        check_cancelled()
        state = step(state)
        if n_iter % check_every and n_iter < max_iter:
            continue
        estimate, *figures = certify(state)
        objective, gap = to_host(namespace(estimate).stack(figures)).astype(np.float64)
        report_gap(n_iter, objective, gap)
        remaining = np.arange(len(gap)) if remaining is None else remaining
        converged = gap <= tol * np.abs(objective)
        leaving = converged | (n_iter == max_iter)
        if not leaving.any():
            continue
        report = Solution(estimate, objective, gap, np.full(len(gap), n_iter), converged)
        finished.append(take_samples(report, np.flatnonzero(leaving)))
        order.append(remaining[leaving])
        if leaving.all():
            break
        state, remaining = take_samples(state, np.flatnonzero(~leaving)), remaining[~leaving]
    return take_samples(concatenate(finished), np.argsort(np.concatenate(order)))


def take_samples(batch: Any, samples: np.ndarray) -> Any:
    """Select samples from an array, or from every array in a named tuple."""
    if batch is None:
        return None
    if isinstance(batch, tuple):
        return type(batch)(*(take_samples(field, samples) for field in batch))
    if np.array_equal(samples, np.arange(batch.shape[0])):
        return batch
    return namespace(batch).take(batch, like(samples, batch), axis=0)
