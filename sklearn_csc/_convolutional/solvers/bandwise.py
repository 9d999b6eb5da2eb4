"""Sharing out the patch-wise steps of the local solvers."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from ..._runtime.arrays import on_gpu_of
from ..._runtime.tasks import check_cancelled, map_tasks

Result = TypeVar("Result")

BAND_ENTRIES = 2**19
"""The entries of one sample that a band's largest array holds, unless a single row has more."""


def band_rows(counts: Sequence[int], entries_per_position: int) -> int:
    """Return the rows in a band. They follow from the shapes, so no result depends on n_jobs."""
    return max(1, BAND_ENTRIES // (entries_per_position * math.prod(counts[1:])))


def map_bands(function: Callable[..., Result], n_jobs: int, *parts: Sequence[Any]) -> list[Result]:
    """Call ``function`` on the parts of each band, through joblib with one task for each worker."""
    bands = list(zip(*parts, strict=True))

    def run(share: list[tuple[Any, ...]]) -> list[Result]:
        results = []
        for band in share:
            check_cancelled()
            with on_gpu_of(band):
                results.append(function(*band))
        return results

    size = -(-len(bands) // n_jobs)
    if size == len(bands):
        return run(bands)
    shares = [bands[first : first + size] for first in range(0, len(bands), size)]
    return [result for results in map_tasks(run, shares, n_jobs) for result in results]
