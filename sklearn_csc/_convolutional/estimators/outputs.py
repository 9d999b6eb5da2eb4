"""What a worker does with a batch: solve it, and turn the codes into what was asked for."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._optim.solution import Solution
from ..._runtime.arrays import Array
from ..model.codes import as_csr
from ..objective.problems import Lasso
from ..solvers.method import Method
from .pooling import Pooling

Finish: TypeAlias = Callable[[Array, Lasso], Array]
Synthesis: TypeAlias = Callable[[Array, Array, tuple[int, ...], str], Array]
"""Makes signals of codes, atoms, spatial lengths and a boundary."""


class Coding(NamedTuple):
    """A solver with its settings, ready to travel to a worker."""

    method: Method
    tol: float
    max_iter: int | None

    def __call__(self, problem: Lasso, n_threads: int = 1, start: Array | None = None) -> Solution:
        max_iter = self.method.max_iter if self.max_iter is None else self.max_iter
        if self.method.host_only:
            problem, start = problem.on_host(), None if start is None else as_csr(start)
        return self.method.solve(
            problem, tol=self.tol, max_iter=max_iter, start=start, n_threads=n_threads
        )


def solve_and_finish(coding: Coding, finish: Finish, problem: Lasso, n_threads: int) -> Solution:
    solution = coding(problem, n_threads)
    return solution._replace(estimate=finish(solution.estimate, problem))


def as_solved(codes: Array, problem: Lasso) -> Array:
    return codes


def to_csr(codes: Array, problem: Lasso) -> Array:
    return as_csr(codes)


def to_signals(synthesis: Synthesis, codes: Array, problem: Lasso) -> Array:
    return synthesis(codes, problem.atoms, problem.spatial, problem.boundary)


def to_features(pooling: Pooling, codes: Array, problem: Lasso) -> np.ndarray:
    return pooling.apply(as_csr(codes), problem.code_shape)
