"""The l1,inf penalty: the largest l1 norm of a stripe."""

from functools import partial

from .method import Formulation, Method
from .mixed.mass_admm import mass_admm
from .mixed.stripe_admm import stripe_admm
from .mixed.stripe_critical import critical_alpha

FORMULATIONS = {
    "l1inf": Formulation(
        {
            "working_set": Method(mass_admm, max_iter=10_000, host_only=True),
            "admm": Method(partial(mass_admm, dense=True), max_iter=20_000, dense_copies=20),
            "stripe_admm": Method(stripe_admm, max_iter=20_000, host_only=True),
        },
        critical_alpha,
    )
}
