"""Running independent tasks: on threads, or on the joblib backend that the user picked."""

import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

from joblib.parallel import (
    LokyBackend,
    MultiprocessingBackend,
    ThreadingBackend,
    get_active_backend,
)
from sklearn.utils.parallel import Parallel, delayed

from .cluster import cluster, is_cluster_task, uses_cluster
from .progress import ProgressBar
from .threads import ThreadPool

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_JOBS = 4096
"""Each worker is a thread or a process, so an absurd number would exhaust the machine."""


def check_n_jobs(n_jobs: int | None) -> None:
    """Require a number of workers in joblib's sense."""
    if n_jobs is not None and (
        not isinstance(n_jobs, Integral) or not 0 < abs(n_jobs) <= _MOST_JOBS
    ):
        raise ValueError(
            f"n_jobs={n_jobs!r} is not valid. Use an integer from 1 to {_MOST_JOBS}, -1 for all "
            "cores, or None."
        )


def n_workers(n_jobs: int | None) -> int:
    """Return the number of workers that ``n_jobs`` stands for under the active joblib backend."""
    check_n_jobs(n_jobs)
    asked = n_jobs or get_active_backend()[1]
    if asked == 1:
        return 1
    backend, share = _backend(), os.environ.get("NUMBA_NUM_THREADS", "")
    count = backend.effective_n_jobs(asked)
    if (asked or 1) < 0 and share.isdigit() and backend.nesting_level and uses_threads():
        return min(count, int(share))  # joblib tells its worker processes their share of the cores.
    return count


def uses_threads() -> bool:
    """Tell whether tasks would run on plain threads, as they do unless the user picks a backend."""
    return type(_backend()) is ThreadingBackend


def threads_per_task(n_jobs: int | None, n_tasks: int = 1, item: object = None) -> int:
    """Share out the workers that are left over when there are few tasks, such as ``item``."""
    spare = n_workers(n_jobs) // n_tasks
    if spare < 2 or not _suits_threads(item) or is_cluster_task():
        return 1
    return min(spare, os.cpu_count() or 1)


def map_tasks(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    n_jobs: int | None,
    *,
    verbose: int = 0,
    label: str = "solving",
    receive: Callable[[int, Any], Any] = lambda index, result: result,
) -> list[Result]:
    """Return ``function`` of each item, in order.

    Each result passes through ``receive`` in this process as it arrives, after its item's index, so
    that a caller can put large ones in their place before they pile up.

    To travel to other processes, ``function`` and the items must be picklable, and each item should
    carry only its own share of the data. Inside a solver, use a `ThreadPool`.
    """
    count = min(n_workers(n_jobs), len(items)) if len(items) > 1 else 1
    with ProgressBar(len(items), label, verbose, shows_gaps=True) as bar:

        def counted(index: int, result: Result) -> Result:
            bar.update()
            return receive(index, result)

        if count > 1 and not uses_threads():
            run = _on_cluster if uses_cluster() else partial(_on_joblib, n_jobs)
            return [counted(*each) for each in enumerate(run(function, items))]
        with ThreadPool(count if all(map(_suits_threads, items)) else 1) as pool:
            return pool.map(lambda index: counted(index, function(items[index])), range(len(items)))


def _backend() -> Any:
    backend, _ = get_active_backend(prefer="threads")
    needs_children = isinstance(backend, LokyBackend | MultiprocessingBackend)
    if needs_children and multiprocessing.current_process().daemon:  # A daemon may have none.
        return ThreadingBackend(nesting_level=backend.nesting_level)
    return backend


def _suits_threads(item: object) -> bool:
    """Other libraries' arrays stay with the caller's thread, whose GPU and stream are its own."""
    return getattr(item, "device", "cpu") == "cpu"


def _on_joblib(
    n_jobs: int | None, function: Callable[[Item], Result], items: Sequence[Item]
) -> Iterator[Result]:
    kind = "generator" if _backend().supports_return_generator else "list"
    yield from Parallel(n_jobs, return_as=kind)(delayed(function)(item) for item in items)


def _on_cluster(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    with cluster() as workers:
        shared = workers.submit(partial(partial, function))  # Its arrays travel only once.
        futures = [workers.submit(partial(_apply_to, item), shared) for item in items]
        try:
            yield from (future.result() for future in futures)
        finally:
            for future in (shared, *futures):
                future.release()


def _apply_to(item: Item, function: Callable[[Item], Result]) -> Result:
    return function(item)
