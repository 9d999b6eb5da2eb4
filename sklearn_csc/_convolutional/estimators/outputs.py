"""What a worker does with a batch: solve it, and turn the codes into what was asked for."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..._optim.solution import Solution
from ..._runtime.arrays import Array
from ..model.codes import as_csr
from ..objective.problems import Problem
from ..solvers.solver import Solver
from .pooling import Pooling

Finish: TypeAlias = Callable[[Array, Problem], Array]
Synthesis: TypeAlias = Callable[[Array, Array, tuple[int, ...], str], Array]
"""Makes signals of codes, atoms, spatial lengths and a boundary."""


def solve_and_finish(solver: Solver, finish: Finish, problem: Problem, n_threads: int) -> Solution:
    solution = solver(problem, n_threads)
    return solution._replace(estimate=finish(solution.estimate, problem))


def as_solved(codes: Array, problem: Problem) -> Array:
    return codes


def to_csr(codes: Array, problem: Problem) -> Array:
    return as_csr(codes)


def to_signals(synthesis: Synthesis, codes: Array, problem: Problem) -> Array:
    return problem.estimate(synthesis(codes, problem.atoms, problem.spatial, problem.boundary))


def to_features(pooling: Pooling, codes: Array, problem: Problem) -> np.ndarray:
    return pooling.apply(as_csr(codes), problem.code_shape)
