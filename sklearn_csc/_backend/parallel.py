"""Running independent tasks on threads, or on the joblib backend that the user picked."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")

_local = threading.local()


def n_workers(n_jobs: int | None) -> int:
    """Return the number of workers that ``n_jobs`` stands for under the active joblib backend."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs={n_jobs!r} is not valid. Use a positive integer, -1 for all cores, or None."
        )
    return effective_n_jobs(n_jobs)


def progress_bar(total: int | None, label: str, verbose: int) -> tqdm:
    """Return a progress bar on standard error, which is silent unless ``verbose``."""
    return tqdm(total=total, desc=label, disable=not verbose)


def map_tasks(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    n_jobs: int | None,
    *,
    verbose: int = 0,
    label: str = "solving",
) -> list[Result]:
    """Return ``function`` of each item, in order.

    To travel to a cluster, ``function`` and the items must be picklable, and each item should
    carry only its own share of the data.
    """
    results = []
    with progress_bar(len(items), label, verbose) as bar:
        for result in _results(function, items, n_jobs):
            results.append(result)
            bar.update()
    return results


def check_cancelled() -> None:
    """End a worker thread's task if its caller was interrupted. Solvers call this as they go."""
    token = getattr(_local, "token", None)
    if token is not None and token.cancelled:
        raise InterruptedError("The call that started this task has ended.")


class _Token:
    cancelled = False


def _results(
    function: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None
) -> Iterator[Result]:
    if n_workers(n_jobs) == 1 or len(items) == 1:
        yield from map(function, items)
        return
    token = _Token()
    try:
        with single_threaded_blas():
            parallel = Parallel(n_jobs, prefer="threads", return_as="generator")
            yield from parallel(delayed(_run)(function, item, token) for item in items)
    finally:
        token.cancelled = True


def _run(function: Callable[[Item], Result], item: Item, token: _Token) -> Result:
    outer, _local.token = getattr(_local, "token", None), token
    try:
        return function(item)
    finally:
        _local.token = outer


class _BlasLimit:
    """BLAS's thread count is global, so the first caller in sets it and the last restores it."""

    lock = threading.Lock()
    users = 0
    limiter: Any = None


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS from multiplying our threads by its own."""
    with _BlasLimit.lock:
        if _BlasLimit.users == 0:
            _BlasLimit.limiter = _controller().limit(limits=1, user_api="blas")
        _BlasLimit.users += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.users -= 1
            if _BlasLimit.users == 0:
                _BlasLimit.limiter.restore_original_limits()
