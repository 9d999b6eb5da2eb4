"""Preconditioned conjugate gradients on a batch of rows."""

from collections.abc import Callable

from .._runtime.arrays import Array, divide, is_host, namespace
from .._runtime.threads import check_cancelled

_DEVICE_CHECK_EVERY = 10


def inner(first: Array, second: Array) -> Array:
    """Return the inner product of each pair of real rows, as a column."""
    return (first[:, None, :] @ second[:, :, None])[:, 0, :]


def conjugate_gradients(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right_side: Array,
    accuracy: float | Array,
    max_iter: int,
    noise: float = 0.0,
) -> tuple[Array, Array]:
    """Solve a positive semidefinite system for each row; also return a column of successes.

    A row stands still once its preconditioned residual has shrunk by the factor ``accuracy``, so
    it depends neither on the other rows nor on how often the host looks. A preconditioner
    that projects may leave nothing but its own error: ``noise`` is that error's relative size.
    """
    xp = namespace(right_side)
    solution, residual = xp.zeros_like(right_side), right_side
    direction = precondition(residual)
    energy = inner(residual, direction)
    enough = accuracy**2 * xp.abs(energy) + noise**2 * inner(right_side, right_side)
    active = energy > enough
    for n_iter in range(max_iter):
        check_cancelled()
        if (is_host(active) or n_iter % _DEVICE_CHECK_EVERY == 9) and not bool(xp.any(active)):
            break
        image = apply(direction)
        length = divide(energy * xp.astype(active, energy.dtype), inner(direction, image))
        solution += length * direction
        residual = residual - length * image
        descent = precondition(residual)
        energy, previous = inner(residual, descent), energy
        active = active & (energy > enough)
        direction = descent + divide(energy * xp.astype(active, energy.dtype), previous) * direction
    return solution, ~active
