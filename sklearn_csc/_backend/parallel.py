"""Running independent tasks on threads, or on the joblib backend that the user picked."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from .arrays import divide

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_JOBS = 4096
"""joblib starts every thread at once, needed or not."""

_local = threading.local()


def n_workers(n_jobs: int | None) -> int:
    """Return the number of workers that ``n_jobs`` stands for under the active joblib backend."""
    if n_jobs is not None and (
        not isinstance(n_jobs, Integral) or not 0 < abs(n_jobs) <= _MOST_JOBS
    ):
        raise ValueError(
            f"n_jobs={n_jobs!r} is not valid. Use an integer from 1 to {_MOST_JOBS}, -1 for all "
            "cores, or None."
        )
    return effective_n_jobs(n_jobs)


def threads_per_task(n_jobs: int | None, n_tasks: int) -> int:
    """Share out the workers that are left over when there are few tasks."""
    spare = n_workers(n_jobs) // n_tasks
    return min(spare, os.cpu_count() or 1) if spare > 1 else 1


def progress_bar(total: int | None, label: str, verbose: int) -> tqdm:
    """Return a progress bar on standard error, which is silent unless ``verbose``."""
    return tqdm(total=total, desc=label, disable=not verbose, miniters=0)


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
        for result in _results(function, items, n_jobs, _Caller(bar)):
            results.append(result)
            bar.update()
    return results


def check_cancelled() -> None:
    """End a worker thread's task if its caller was interrupted. Solvers call this as they go."""
    caller = getattr(_local, "caller", None)
    while caller is not None:
        if caller.cancelled:
            raise InterruptedError("The call that started this task has ended.")
        caller = caller.outer


def report_gap(n_iter: int, objective: np.ndarray, dual_gap: np.ndarray) -> None:
    """Show a running task's worst relative gap on its caller's progress bar, if it has one."""
    bar = getattr(getattr(_local, "caller", None), "bar", None)
    if bar is not None and not bar.disable:
        worst = np.max(divide(dual_gap, np.abs(objective)))
        bar.set_postfix_str(f"iteration {n_iter}, gap {worst:.1e}", refresh=False)
        bar.update(0)


class _Caller:
    """A task's line back to the thread that started it. Other processes get a dead line."""

    def __init__(self, bar: tqdm | None = None) -> None:
        self.bar, self.cancelled = bar, False
        self.outer = None if bar is None else getattr(_local, "caller", None)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Caller, ()


def _results(
    function: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None, caller: _Caller
) -> Iterator[Result]:
    if n_workers(n_jobs) == 1 or len(items) == 1:
        yield from (_run(function, item, caller) for item in items)
        return
    try:
        with single_threaded_blas():
            streams = get_active_backend(prefer="threads")[0].supports_return_generator
            parallel = Parallel(
                n_jobs, prefer="threads", return_as="generator" if streams else "list"
            )
            yield from parallel(delayed(_run)(function, item, caller) for item in items)
    finally:
        caller.cancelled = True


def _run(function: Callable[[Item], Result], item: Item, caller: _Caller) -> Result:
    outer, _local.caller = getattr(_local, "caller", None), caller
    try:
        return function(item)
    finally:
        _local.caller = outer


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
