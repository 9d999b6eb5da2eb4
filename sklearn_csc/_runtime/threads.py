"""Threads that share the tiles of one solve."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import numpy as np

from .tasks import check_cancelled

_TASK_WORK = 5e6
_LEAST_SHARED_WORK = 1e6


class Team:
    """Runs round after round of short compiled tasks, with the calling thread as a worker."""

    def __init__(self, n_threads: int = 1) -> None:
        self.n_threads = n_threads
        self._pool = ThreadPoolExecutor(n_threads - 1) if n_threads > 1 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool is not None:
            self._pool.shutdown()

    def share(self, items: np.ndarray, multiply_adds: float) -> list[np.ndarray]:
        """Deal items out into tasks, given their total work at the rate of a coordinate update.

        Handing the GIL over can take 0.1 ms, so tasks are few; but short enough to end together.
        """
        each = math.ceil(multiply_adds / _TASK_WORK / self.n_threads)
        n_tasks = min(
            len(items), each * self.n_threads if multiply_adds > _LEAST_SHARED_WORK else 1
        )
        return [items[first::n_tasks].copy() for first in range(n_tasks)]

    def run(self, function: Callable[[Any], object], tasks: Iterable[Any]) -> None:
        """Call ``function`` on every task, and return when all have finished."""
        queue = deque(tasks)
        if self._pool is None:
            return _drain(function, queue)
        n_helpers = min(self.n_threads, len(queue)) - 1
        helpers = [self._pool.submit(_drain, function, queue) for _ in range(n_helpers)]
        try:
            _drain(function, queue)
        finally:
            queue.clear()
            for helper in helpers:
                if not helper.cancel():
                    helper.result()


def _drain(function: Callable[[Any], object], queue: deque[Any]) -> None:
    while True:
        check_cancelled()
        try:
            task = queue.popleft()
        except IndexError:
            return
        function(task)
