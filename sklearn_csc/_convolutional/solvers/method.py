"""What the convolutional estimators need to know about a solver."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from ..._optim.solution import Solution
from ..objective.problems import Lasso


class Method(NamedTuple):
    """A solver and its needs."""

    solve: Callable[..., Solution]
    """Picklable, and called as ``solve(problem, tol=, max_iter=, start=, n_threads=)``."""
    max_iter: int
    """The default limit on its iterations."""
    dense_copies: float = 0
    """Its working memory in dense codes of one sample; zero if its codes stay sparse."""
    host_only: bool = False
    threaded: bool = False
    """Whether its own threads share out a batch better than several calls would."""


class Formulation(NamedTuple):
    """A penalty and its solvers. ``"auto"`` is the first of them that can run on the data."""

    methods: Mapping[str, Method]
    critical_alpha: Callable[[Lasso, int], float]
