"""Refusing work that cannot fit in memory, and batching the work that can."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil

BATCH_BYTES = 2**29
"""The working memory that one batch of samples may take, on the host or on a device."""

_ALWAYS_FITS = 2**26
_CGROUP_LIST, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_limit() -> int:
    """Return the least of the machine's memory, the job's and the process's cap, in bytes."""
    limits = [psutil.virtual_memory().total]
    if sys.platform != "win32":
        import resource

        limits += [resource.getrlimit(cap)[0] for cap in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for path in _cgroup_limit_files():
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return min(limit for limit in limits if limit > 0)


def _cgroup_limit_files() -> Iterator[Path]:
    """Yield the limits of this process's cgroup and of all above it, in versions 1 and 2."""
    lines = ["0::/", "1:memory:/"]  # A container sees its own group as the root.
    with contextlib.suppress(OSError):
        lines += _CGROUP_LIST.read_text().splitlines()
    for line in lines:
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                yield _CGROUP_ROOT / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield _CGROUP_ROOT / "memory" / folder / "memory.limit_in_bytes"


def require_memory(n_bytes: float, what: str, cure: str = "Use a smaller problem.") -> None:
    """Raise ``MemoryError`` if ``what`` needs more than three quarters of the memory limit."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (allowed := 0.75 * memory_limit()):
        raise MemoryError(
            f"{what} would take {_in_gigabytes(n_bytes)} of memory, and at most "
            f"{_in_gigabytes(allowed)} can be used here. {cure}"
        )


def require_copies(n_copies: float, name: str, array: Any) -> None:
    """Refuse work that holds copies of a host array, which as a memory map may be of any size."""
    if isinstance(array, np.ndarray):
        what = f"The results for {name}, of shape {array.shape},"
        require_memory(n_copies * array.nbytes, what, "Pass fewer samples at a time.")


def _in_gigabytes(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:{',.1f' if n_bytes < 1e15 else '.1e'}} GB"


def batches(
    n_samples: int, bytes_per_sample: float, n_workers: int = 1, budget: int = BATCH_BYTES
) -> list[slice]:
    """Split the samples into even batches within ``budget`` bytes, of one sample at the least.

    Each worker gets the same number of batches, if there are samples enough.
    """
    most_samples = max(1, int(budget // max(bytes_per_sample, 1)))
    n_batches = min(n_samples, -(-n_samples // (most_samples * n_workers)) * n_workers)
    return [
        slice(n_samples * index // n_batches, n_samples * (index + 1) // n_batches)
        for index in range(n_batches)
    ]
