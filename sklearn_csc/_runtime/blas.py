"""Keeping BLAS from multiplying our threads by its own."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, as seen from this thread. Every thread that works calls this.

    MKL's limit belongs to a thread. OpenBLAS's belongs to the process, and only the thread that
    set it can lift it. So a thread restores just what it has itself lowered, and leaves alone a
    library that is already at one.
    """
    limit = ExitStack()
    try:
        with _lock:
            paths = [
                each.filepath for each in _libraries().lib_controllers if each.num_threads != 1
            ]
            if paths:
                limit.enter_context(_libraries().select(filepath=paths).limit(limits=1))
        yield
    finally:
        with _lock:
            limit.close()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
