"""Recovering a batch of rows: a solver for each pattern of missing entries, and the warnings."""

from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from .._optim.solution import Solution, concatenate, warn_unconverged
from .._optim.stopping import take_samples
from .._runtime.arrays import Array, device_of
from .._runtime.memory import require_memory
from .._runtime.tasks import map_tasks, n_workers, threads_per_task
from ..operators._real_form import as_complex
from .channels import Channels
from .diagnosis import Doubts, warn_of
from .missing import observed_parts
from .problem import Settings, unpack
from .solvers.catalogue import Operators, Solver

_PATTERNS_AT_ONCE = 32
"""Each has a solver of its own, which may hold dense factors."""


class _Task(NamedTuple):
    solver: Solver
    rows: Array
    with_cosupports: bool

    @property
    def device(self) -> Any:
        return device_of(self.rows)

    def run(self, n_threads: int) -> tuple[Solution, Doubts]:
        return self.solver(self.rows, self.with_cosupports, n_threads)


class Recovery(NamedTuple):
    """All that a fitted estimator solves with."""

    operators: Operators
    solver: str
    settings: Settings
    debias: bool
    channels: Channels
    n_jobs: int | None
    verbose: int

    def __call__(
        self, rows: Array, missing: np.ndarray | None, with_cosupports: bool = False
    ) -> tuple[Solution, Array]:
        """Return a signal for each row with a report for each sample, and any cosupports."""
        (n_rows, n_features), is_complex = (
            self.operators.analysis.shape,
            self.operators.complex_signal,
        )
        require_memory(
            16.0 * (1 + is_complex) * rows.shape[0] * (n_features + with_cosupports * n_rows),
            f"The results for {rows.shape[0] // self.channels.n_channels} samples",
            "Pass fewer samples at a time.",
        )
        parts, results, order = observed_parts(self.operators.measurement, rows, missing), [], []
        while some := list(islice(parts, _PATTERNS_AT_ONCE)):
            tasks = []
            for samples, measurement, kept in some:
                share = kept.shape[1] / (rows.shape[1] * self.channels.n_channels)
                settings = self.settings._replace(max_error=share * self.settings.max_error)
                operators = self.operators._replace(measurement=measurement)
                solver = Solver(operators, self.solver, settings, self.debias, rows)
                batches = solver.split(kept, n_workers(self.n_jobs))
                tasks += [_Task(solver, batch, with_cosupports) for batch in batches]
                order.append(samples)
            run = partial(_Task.run, n_threads=threads_per_task(self.n_jobs, len(tasks), tasks[0]))
            results += map_tasks(run, tasks, self.n_jobs, verbose=self.verbose)
        solutions, doubts = zip(*results, strict=True)
        solution = take_samples(concatenate(solutions), np.argsort(np.concatenate(order)))
        solution = self.channels.per_sample(solution)
        warn_unconverged(solution, solver.settings.tol, self._cure())
        warn_of(doubts)
        signals, cosupports = solution.estimate, None
        if with_cosupports:
            signals, cosupports = unpack(signals, (1 + is_complex) * n_features)
            cosupports = cosupports[:, :n_rows]
        return solution._replace(estimate=as_complex(signals, is_complex)), cosupports

    def _cure(self) -> str:
        cure = "Raise transform_max_iter or tol"
        if self.settings.max_error:
            return f"{cure}, and check that some signal can meet max_error."
        if self.settings.is_exact:
            return f"{cure}. If the measurements are noisy, pass alpha='auto'."
        return f"{cure}."
