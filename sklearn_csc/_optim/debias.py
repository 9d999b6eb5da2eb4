"""Debiasing: least squares on the few unknowns that a sparse solver has left free."""

from collections.abc import Callable

import numpy as np

from .._runtime.arrays import Array, divide, namespace
from .conjugate_gradients import conjugate_gradients, inner

_MAX_ITER = 2000
_N_PROBES = 3
_MARGINS = 4.5, 100.0
"""The least is about where hard thresholding starts to beat soft thresholding."""
_WELL_CONDITIONED = 8.0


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


def noise_probes(width: int) -> np.ndarray:
    """Return the rows of white noise that ``guarded_refit`` needs, the same every time."""
    return np.random.default_rng(0).normal(size=(_N_PROBES, width))


def guarded_refit(
    forward: Callable[[Array], Array],
    fit: Callable[[Array, Array], tuple[Array, Array]],
    data: Array,
    start: Array,
    probes: Array,
    harmless: float = 0.0,
) -> tuple[Array, Array]:
    """Return ``fit(data, start)`` where it is safe, and elsewhere the best multiple of ``start``.

    Least squares undoes the penalty's shrinkage, but also follows the noise: badly so if the free
    directions are nearly dependent, or were picked for their noise. Fitting the ``probes`` shows
    how far noise alone moves the signal and its measurements. A refit is kept if it moves both much
    further or, if it is well conditioned, by less than ``harmless`` times as much in energy.
    Also return the successes of ``fit``.
    """
    xp, (signals, solved) = namespace(data), fit(data, start)
    noise_move = noise_gain = noise_left = 0
    for index in range(probes.shape[0]):
        noise = probes[index, :] + xp.zeros_like(data)
        followed = fit(noise, xp.zeros_like(start))[0]
        explained = forward(followed)
        noise_move = noise_move + _energy(followed)
        noise_gain = noise_gain + _energy(explained)
        noise_left = noise_left + _energy(noise - explained)
    measured, refitted = forward(start), forward(signals)
    power = divide(_energy(data - refitted), noise_left) + xp.finfo(data.dtype).eps ** 2 * _energy(
        data
    )
    move = divide(_energy(signals - start), power * noise_move)
    gain = divide(_energy(refitted - measured), power * noise_gain)
    # The more the refit magnifies noise, the more a chance excess would cost.
    magnification = divide(noise_move * _energy(measured), noise_gain * _energy(start))
    helps = xp.minimum(move, gain) >= xp.clip(magnification / 4, *_MARGINS)
    is_harmless = (xp.maximum(move, gain) < harmless) & (magnification < _WELL_CONDITIONED)
    is_safe = (helps & (noise_left > 1e-6 * noise_gain)) | is_harmless  # Judging needs a residual.
    rescaled = start * divide(inner(measured, data), _energy(measured))
    return xp.where(solved & is_safe, signals, rescaled), solved


def _energy(rows: Array) -> Array:
    return inner(rows, rows)
