"""What the convolutional estimators need to know about a solver."""

from collections.abc import Callable
from typing import NamedTuple

from ..._optim.solution import Solution
from ..._runtime.arrays import Array
from ..objective.problems import Problem


class Solver(NamedTuple):
    """An algorithm with its needs and its stopping rule, ready to travel to a worker."""

    solve: Callable[..., Solution]
    """Picklable, and called as ``solve(problem, tol=, max_iter=, start=, n_threads=)``."""
    max_iter: int
    dense_copies: float = 0
    """Its working memory in dense codes of one sample; zero if its codes stay sparse."""
    host_only: bool = False
    """Whether it needs NumPy arrays. The estimator moves the data when it reads it."""
    threaded: bool = False
    """Whether its own threads share out a batch better than several calls would."""
    tol: float = 0.0

    def until(self, tol: float, max_iter: int | None = None) -> "Solver":
        """Set the stopping rule; ``max_iter=None`` keeps the algorithm's own limit."""
        return self._replace(tol=tol, max_iter=max_iter or self.max_iter)

    def __call__(
        self, problem: Problem, n_threads: int = 1, start: Array | None = None
    ) -> Solution:
        return self.solve(
            problem, tol=self.tol, max_iter=self.max_iter, start=start, n_threads=n_threads
        )
