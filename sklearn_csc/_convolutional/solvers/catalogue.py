"""The penalties and solvers of the convolutional coder, by name."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..._base.arguments import check_option
from ..objective.l0 import L0
from ..objective.l1 import L1
from ..objective.l1inf import L1Inf
from ..objective.penalty import Penalty
from ..objective.problems import SparseProblem
from .admm import admm
from .basis_pursuit import Continuation
from .debias import debiased
from .dual_norm import dual_norm
from .error_bound import AlphaSearch
from .fista import fourier_fista
from .hard_thresholding import hard_thresholding
from .l1inf.admm import l1inf_admm
from .l1inf.dual_norm import dual_norm as l1inf_dual_norm
from .l1inf.stripe_admm import stripe_admm
from .local_admm import local_admm
from .local_ista import local_ista
from .solver import Solver
from .working_set import working_set


class Formulation(NamedTuple):
    """A penalty and its solvers. ``"auto"`` is the first of them that can run on the data."""

    penalty: type[Penalty]
    solvers: Mapping[str, Solver]
    dual_norm: Callable[[SparseProblem, int], np.ndarray] = dual_norm

    def critical_alpha(self, problem: SparseProblem, n_threads: int = 1) -> np.ndarray:
        """Return the smallest alpha at which each sample's code is zero."""
        return problem.penalty.critical_alpha(
            lambda norm: self.dual_norm(problem.replace(penalty=norm), n_threads),
            problem.atom_energies(),
        )


_LOCAL = {
    "local_ista": Solver(local_ista, max_iter=20_000, dense_copies=12),
    "local_admm": Solver(local_admm, max_iter=20_000, dense_copies=16),
}
_SEPARABLE = {
    "admm": Solver(admm, max_iter=20_000, dense_copies=16),
    "fista": Solver(fourier_fista, max_iter=20_000, dense_copies=12),
    **_LOCAL,
}
"""The solvers of any convex, separable penalty."""
_WORKING_SET = Solver(working_set, max_iter=1_000, host_only=True, threaded=True)
_HARD_THRESHOLDING = {
    name: solver._replace(solve=partial(hard_thresholding, solver.solve))
    for name, solver in _LOCAL.items()
}
_L1INF = {
    "working_set": Solver(l1inf_admm, max_iter=10_000, host_only=True),
    "admm": Solver(partial(l1inf_admm, dense=True), max_iter=20_000, dense_copies=20),
    "stripe_admm": Solver(stripe_admm, max_iter=20_000, host_only=True),
}
FORMULATIONS = {
    "l1": Formulation(L1, {"working_set": _WORKING_SET, **_SEPARABLE}),
    "l0": Formulation(L0, _HARD_THRESHOLDING),
    "l1inf": Formulation(L1Inf, _L1INF, l1inf_dual_norm),
}
_SOLVER_NAMES = dict.fromkeys(["auto", *chain(*(each.solvers for each in FORMULATIONS.values()))])


def choose_solver(penalty: str, name: str, on_host: bool) -> Solver:
    """Look a solver up, and say so if it does not go with the penalty."""
    check_option("penalty", penalty, FORMULATIONS)
    check_option("solver", name, _SOLVER_NAMES)
    solvers = FORMULATIONS[penalty].solvers
    if name == "auto":
        return min(solvers.values(), key=lambda solver: solver.host_only and not on_host)
    if name not in solvers:
        valid = ", ".join(map(repr, ("auto", *solvers)))
        raise ValueError(f"solver={name!r} cannot solve penalty={penalty!r}. Use one of {valid}.")
    return solvers[name]


def with_error_bound(solver: Solver, penalty: str, max_error: float) -> Solver:
    """Make a penalised solver find the least penalty under a bound; zero is basis pursuit."""
    critical_alpha = FORMULATIONS[penalty].critical_alpha
    if max_error > 0:
        return solver._replace(solve=AlphaSearch(solver.solve, critical_alpha))
    solve = Continuation(solver.solve, critical_alpha)
    return solver._replace(solve=solve, dense_copies=2 * solver.dense_copies)  # float64


def with_debiasing(solver: Solver) -> Solver:
    """Make a solver refit its non-zeros by least squares."""
    return solver._replace(solve=partial(debiased, solver.solve))
