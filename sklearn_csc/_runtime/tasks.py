"""Running independent tasks on threads, or on the joblib backend that the user picked."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from joblib import effective_n_jobs
from joblib.parallel import ThreadingBackend, get_active_backend
from sklearn import config_context, get_config
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from .arrays import divide, on_gpu_of

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_JOBS = 4096
"""Each worker is a thread or a process, so an absurd number would exhaust the machine."""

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
    count, share = effective_n_jobs(n_jobs), os.environ.get("NUMBA_NUM_THREADS", "")
    if (
        n_jobs is not None
        and n_jobs < 0
        and share.isdigit()
        and get_active_backend()[0].nesting_level
    ):
        return min(count, int(share))  # joblib tells its worker processes their share of the cores.
    return count


def uses_threads() -> bool:
    """Tell whether tasks would run on plain threads, as they do unless the user picks a backend."""
    return type(get_active_backend(prefer="threads")[0]) is ThreadingBackend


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
    backend, _ = get_active_backend(prefer="threads")
    try:
        with single_threaded_blas():
            if uses_threads():
                yield from _on_threads(function, items, n_workers(n_jobs), caller)
                return
            kind = "generator" if backend.supports_return_generator else "list"
            parallel = Parallel(n_jobs, prefer="threads", return_as=kind)
            yield from parallel(delayed(_run)(function, item, caller) for item in items)
    finally:
        caller.cancelled = True


def _on_threads(
    function: Callable[[Item], Result], items: Sequence[Item], n_threads: int, caller: _Caller
) -> Iterator[Result]:
    """Stand in for joblib's threads, whose polling adds 10 to 20 ms: more than many solves take."""
    config, pool = get_config(), ThreadPoolExecutor(n_threads)

    def run(item: Item) -> Result:
        with config_context(**config):
            return _run(function, item, caller)

    try:
        pending = deque(pool.submit(run, item) for item in items)
        while pending:
            # A wait with no timeout would be deaf to Ctrl-C on Windows and in notebooks.
            if wait([pending[0]], timeout=0.1).done:
                yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _run(function: Callable[[Item], Result], item: Item, caller: _Caller) -> Result:
    outer, _local.caller = getattr(_local, "caller", None), caller
    try:
        with on_gpu_of(item):  # A new thread starts on the first GPU.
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
