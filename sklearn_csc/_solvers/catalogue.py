"""The penalties and solvers of the convolutional coder, by name."""

from .._backend.arguments import check_option
from .admm import admm
from .critical import critical_alpha
from .l1inf import FORMULATIONS as MIXED_NORMS
from .lasso_fista import lasso_fista
from .method import Formulation, Method
from .working_set import working_set

FORMULATIONS = {
    "l1": Formulation(
        {
            "working_set": Method(working_set, max_iter=1_000, host_only=True),
            "admm": Method(admm, max_iter=20_000, dense_copies=16),
            "fista": Method(lasso_fista, max_iter=20_000, dense_copies=12),
        },
        critical_alpha,
    ),
    **MIXED_NORMS,
}


def choose_method(penalty: str, solver: str, on_host: bool) -> Method:
    """Look a solver up, and say so if it does not go with the penalty."""
    check_option("penalty", penalty, FORMULATIONS)
    names = dict.fromkeys(name for entry in FORMULATIONS.values() for name in entry.methods)
    check_option("solver", solver, ("auto", *names))
    methods = FORMULATIONS[penalty].methods
    if solver == "auto":
        return min(methods.values(), key=lambda method: method.host_only and not on_host)
    if solver not in methods:
        valid = ", ".join(map(repr, ("auto", *methods)))
        raise ValueError(f"solver={solver!r} cannot solve penalty={penalty!r}. Use one of {valid}.")
    return methods[solver]
