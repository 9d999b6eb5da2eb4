"""Debiasing: least squares on the few unknowns that a sparse solver has left free."""

from collections.abc import Callable

from .._runtime.arrays import Array, divide
from .conjugate_gradients import conjugate_gradients, inner

_MAX_ITER = 2000


def refit(
    forward: Callable[[Array], Array],
    adjoint: Callable[[Array], Array],
    restrict: Callable[[Array], Array],
    data: Array,
    start: Array,
    accuracy: float,
) -> tuple[Array, Array]:
    """Minimise ``||data - forward(x)||`` for each row; also return a column of successes.

    ``restrict`` is symmetric, projects onto the directions in which ``x`` may move, and may scale
    them. Where the answer is not unique, ``x`` moves as little from ``start`` as it can. The
    gradient counts as zero at ``accuracy`` times its size at ``x = 0``.
    """
    whole, slope = adjoint(data), adjoint(data - forward(start))
    shrinkage = divide(inner(whole, restrict(whole)), inner(slope, restrict(slope))) ** 0.5
    change, solved = conjugate_gradients(
        lambda x: adjoint(forward(x)), restrict, slope, accuracy * (1 + shrinkage), _MAX_ITER
    )
    return start + change, solved
