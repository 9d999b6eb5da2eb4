"""The penalties and solvers of the convolutional coder, by name."""

from functools import partial

from ..._base.arguments import check_option
from .admm import admm
from .basis_pursuit import Continuation
from .debias import debiased
from .dual_norm import critical_alpha
from .fista import lasso_fista
from .hard_thresholding import critical_l0_alpha, with_hard_threshold
from .l1inf.admm import mass_admm
from .l1inf.dual_norm import critical_alpha as critical_l1inf_alpha
from .l1inf.stripe_admm import stripe_admm
from .local_admm import local_admm
from .local_ista import local_ista
from .method import Formulation, Method
from .working_set import working_set

_LOCAL = {
    "local_ista": Method(local_ista, max_iter=20_000, dense_copies=12),
    "local_admm": Method(local_admm, max_iter=20_000, dense_copies=16),
}
FORMULATIONS = {
    "l1": Formulation(
        {
            "working_set": Method(working_set, max_iter=1_000, host_only=True, threaded=True),
            "admm": Method(admm, max_iter=20_000, dense_copies=16),
            "fista": Method(lasso_fista, max_iter=20_000, dense_copies=12),
            **_LOCAL,
        },
        critical_alpha,
    ),
    "l0": Formulation(
        {
            name: method._replace(solve=partial(with_hard_threshold, method.solve))
            for name, method in _LOCAL.items()
        },
        critical_l0_alpha,
    ),
    "l1inf": Formulation(
        {
            "working_set": Method(mass_admm, max_iter=10_000, host_only=True),
            "admm": Method(partial(mass_admm, dense=True), max_iter=20_000, dense_copies=20),
            "stripe_admm": Method(stripe_admm, max_iter=20_000, host_only=True),
        },
        critical_l1inf_alpha,
    ),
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


def basis_pursuit(penalty: str, solver: str, on_host: bool) -> Method:
    """Return the solver for an alpha of zero, where the l1 norm stands in for the count."""
    penalty = "l1" if penalty == "l0" else penalty
    method = choose_method(penalty, solver, on_host)
    solve = Continuation(method.solve, FORMULATIONS[penalty].critical_alpha, penalty == "l1")
    return method._replace(solve=solve, dense_copies=2 * method.dense_copies)  # float64


def with_debiasing(method: Method) -> Method:
    """Make a solver refit its non-zeros by least squares."""
    return method._replace(solve=partial(debiased, method.solve))
