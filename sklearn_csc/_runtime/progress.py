"""Progress bars, which leave no trace in the process."""

import threading
from contextvars import ContextVar
from typing import Self

import numpy as np
from tqdm import tqdm

from .arrays import divide

_gap_display: ContextVar["ProgressBar | None"] = ContextVar("gap_display", default=None)


class _Tqdm(tqdm):
    """tqdm's own lock would fix the multiprocessing start method, and its monitor is a thread."""

    monitor_interval = 0


_Tqdm.set_lock(threading.RLock())


class ProgressBar:
    """A bar on standard error if ``verbose``. Solvers that run inside it may show their gaps."""

    def __init__(
        self, total: int | None, label: str, verbose: int, shows_gaps: bool = False
    ) -> None:
        self._bar = _Tqdm(total=total, desc=label, miniters=0) if verbose else None
        self._shows_gaps, self._lock = shows_gaps and bool(verbose), threading.Lock()

    def __enter__(self) -> Self:
        self._token = _gap_display.set(self if self._shows_gaps else None)
        return self

    def __exit__(self, *_: object) -> None:
        _gap_display.reset(self._token)
        if self._bar is not None:
            self._bar.close()

    def update(self, n_steps: int = 1, note: str | None = None) -> None:
        """Count steps as done, and change the text beside the bar."""
        if self._bar is not None:
            with self._lock:
                if note is not None:
                    self._bar.set_postfix_str(note, refresh=False)
                self._bar.update(n_steps)


def report_gap(n_iter: int, objective: np.ndarray, dual_gap: np.ndarray) -> None:
    """Show a running task's worst relative gap on its caller's progress bar, if it has one."""
    if (bar := _gap_display.get()) is not None:
        worst = np.max(divide(dual_gap, np.abs(objective)))
        bar.update(0, f"iteration {n_iter}, gap {worst:.1e}")
