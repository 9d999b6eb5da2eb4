"""Sending a batch of convolutional problems to the workers, a memory's worth at a time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from ..._runtime.arrays import is_host, namespace
from ..._runtime.memory import BATCH_BYTES, batches, require_memory
from ..._runtime.tasks import map_tasks, n_workers, threads_per_task, uses_threads
from ..objective.problems import Problem

Posed = TypeVar("Posed", bound=Problem)
Result = TypeVar("Result")

_SPARSE_COPIES = 8
"""The working memory of a solver with sparse codes, in signals."""
_HOST_BATCH_BYTES = 2**23
"""On the CPU a batch that stays in cache is faster than a large one."""


def _split(
    problem: Problem, dense_copies: float, n_jobs: int | None, threaded: bool
) -> list[slice]:
    """Cut the samples into batches, refusing a problem of which not even one sample fits."""
    signals, code_size = problem.signals, math.prod(problem.code_shape)
    item_bytes = namespace(signals).finfo(signals.dtype).bits // 8
    padded_size = signals.shape[1] * max(
        math.prod(problem.spatial), code_size // problem.code_shape[0]
    )
    sample_bytes = item_bytes * (dense_copies * code_size + _SPARSE_COPIES * padded_size)
    if is_host(signals):
        cure = (
            "Cut X into shorter samples, or use penalty='l1' and solver='auto', whose codes stay "
            "sparse."
            if dense_copies
            else "Cut X into shorter samples."
        )
        require_memory(sample_bytes, f"Coding one sample into shape {problem.code_shape}", cure)
    budget = _HOST_BATCH_BYTES if is_host(signals) else BATCH_BYTES
    if signals.shape[0] == 1 or (
        threaded and uses_threads() and signals.shape[0] * sample_bytes <= budget
    ):
        return [slice(0, signals.shape[0])]
    return batches(signals.shape[0], sample_bytes, n_workers(n_jobs), budget)


def map_problem(
    function: Callable[[Posed, int], Result],
    problem: Posed,
    dense_copies: float,
    n_jobs: int | None,
    verbose: int = 0,
    threaded: bool = False,
) -> list[Result]:
    """Call ``function(part, n_threads)`` on batches of samples, whose NaN become data weights."""
    cuts = _split(problem, dense_copies, n_jobs, threaded)
    parts = [problem.select(samples) for samples in cuts] if len(cuts) > 1 else [problem]
    task = partial(_masked_call, function, threads_per_task(n_jobs, len(parts), problem))
    return map_tasks(task, parts, n_jobs, verbose=verbose, label="coding")


def _masked_call(function: Callable[[Posed, int], Any], n_threads: int, problem: Posed) -> Any:
    return function(problem.with_gaps_masked(), n_threads)
