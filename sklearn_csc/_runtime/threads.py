"""The threads of one call: how they share tasks, and how they are stopped."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import ExitStack, nullcontext, suppress
from contextvars import Context, ContextVar, copy_context
from queue import SimpleQueue
from threading import Thread
from typing import Any, Self, TypeVar

import numpy as np
from sklearn import get_config, set_config

from .blas import single_threaded_blas
from .jit import release_compiler

Result = TypeVar("Result")

_TASK_WORK = 5e6
_LEAST_SHARED_WORK = 4e6
"""About a millisecond. On a virtual machine, to wake a thread can take half of that."""
_LEAST_ROUND_WORK = 5e5
"""The same for a pool whose helpers have started, and are woken round after round."""

_failures: ContextVar[tuple[list[BaseException], ...]] = ContextVar("failures", default=())
"""What has gone wrong in each round of tasks that the running code is a part of."""


def check_cancelled() -> None:
    """End a task if another of its round failed or was interrupted. Solvers call this often."""
    if any(_failures.get()):
        raise InterruptedError("The call that started this task has ended.")


class ThreadPool:
    """Runs round after round of tasks, with the calling thread as one of its threads.

    It stands in for joblib's threads, whose polling adds 10 to 20 ms: more than many solves take.
    Tasks see the caller's scikit-learn and NumPy settings. With several threads, use ``with``.
    """

    def __init__(self, n_threads: int = 1) -> None:
        self.n_threads = n_threads
        self._helpers: list[Thread] = []
        self._jobs: SimpleQueue[tuple[Future, Context, Callable[[], None]] | None] = SimpleQueue()
        self._limit: ExitStack | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._limit or nullcontext():
            self._jobs.put(None)
            for helper in self._helpers:
                helper.join()

    def share(self, items: np.ndarray, multiply_adds: float) -> list[np.ndarray]:
        """Deal items out into tasks, given their total work at the rate of a coordinate update.

        Handing work over is slow, so tasks are few; but short enough to end together.
        """
        each = math.ceil(multiply_adds / _TASK_WORK / self.n_threads)
        n_tasks = min(len(items), each * self.n_threads if self._pays(multiply_adds) else 1)
        return [items[first::n_tasks].copy() for first in range(n_tasks)]

    def deal(
        self, kernel: Callable[..., Any], items: np.ndarray, multiply_adds: float, *arguments: Any
    ) -> None:
        """Call ``kernel(some_items, *arguments)`` on each task that `share` makes."""
        if self._pays(multiply_adds):
            self.map(lambda some: kernel(some, *arguments), self.share(items, multiply_adds))
        else:
            check_cancelled()
            kernel(items, *arguments)

    def map(self, function: Callable[..., Result], *items: Iterable[Any]) -> list[Result]:
        """Return what the built-in ``map`` gives, as a list. The first failure ends all tasks."""
        queue = deque(enumerate(zip(*items, strict=True)))
        results: list[Any] = [None] * len(queue)

        def drain() -> None:
            while queue:
                check_cancelled()
                try:
                    index, arguments = queue.popleft()
                except IndexError:
                    return
                results[index] = function(*arguments)

        if (n_helpers := min(self.n_threads, len(queue)) - 1) > 0:
            self._run_together(drain, n_helpers)
        else:
            drain()
        return results

    def _pays(self, multiply_adds: float) -> bool:
        return multiply_adds > (_LEAST_ROUND_WORK if self._helpers else _LEAST_SHARED_WORK)

    def _run_together(self, work: Callable[[], None], n_helpers: int) -> None:
        failures: list[BaseException] = []

        def guarded() -> None:
            try:
                work()
            except BaseException as error:
                failures.append(error)

        token = _failures.set((*_failures.get(), failures))
        try:
            jobs = [self._submit(guarded, index) for index in range(n_helpers)]
            guarded()
            if failures:  # A helper may be waiting to compile.
                release_compiler()
            for job in jobs:
                while not (job.cancel() or job.done()):
                    # A wait with no timeout would be deaf to Ctrl-C on Windows and in notebooks.
                    with suppress(TimeoutError):
                        job.result(timeout=0.1)
        except BaseException as error:
            failures.insert(0, error)
        finally:
            _failures.reset(token)
        if failures:
            raise failures[0]

    def _submit(self, work: Callable[[], None], index: int) -> Future:
        job: Future = Future()
        self._jobs.put((job, copy_context(), work))
        if index == len(self._helpers):
            if self._limit is None:
                self._limit = ExitStack()
                self._limit.enter_context(single_threaded_blas())
            helper = Thread(target=self._serve, args=(get_config(),), daemon=True)
            helper.start()
            self._helpers.append(helper)
        return job

    def _serve(self, config: dict[str, Any]) -> None:
        set_config(**config)
        with single_threaded_blas():
            for job, context, work in iter(self._jobs.get, None):
                if job.set_running_or_notify_cancel():
                    job.set_result(context.run(work))
        self._jobs.put(None)  # The end is passed on to the next helper.
