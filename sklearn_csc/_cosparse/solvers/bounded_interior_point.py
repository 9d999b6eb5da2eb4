"""A bound on the error for banded problems: search for the alpha whose solution meets it."""

import math

import numpy as np

from ..._optim.solution import Solution, Status, concatenate
from ..._optim.stopping import take_samples
from ..banded_system import BandedSystem
from ..problem import Data, Settings, unpack
from .interior_point import interior_point

_MAX_SOLVES = 40
_STRIDE = math.log(10)
_MOST_STRIDES = 14


def bounded_interior_point(system: BandedSystem, data: Data, settings: Settings) -> Solution:
    """Solve one sample after another. ``n_iter`` adds up the steps of all their solves."""
    samples = (take_samples(data, slice(index, index + 1)) for index in range(len(data.floor)))
    return concatenate([_search(system, sample, settings) for sample in samples])


def _search(system: BandedSystem, data: Data, settings: Settings) -> Solution:
    """Bracket the logarithm of alpha, and close in by the Illinois rule.

    A penalised objective, less its gap and half the bound, is at most alpha times the optimum.
    """
    analysis, bound = system.analysis, settings.max_error
    start = place = 0.5 * math.log(system.natural_alpha * bound / data.values.shape[1])
    ends: dict[bool, list[float]] = {}
    lower, n_iter, last_side = 0.0, 0, None
    for _ in range(_MAX_SOLVES):
        alpha, budget = math.exp(place), settings.max_iter - n_iter
        found = interior_point(
            system, data, settings._replace(alpha=alpha, max_error=0.0, tol=1e-9, max_iter=budget)
        )
        signals = unpack(found.estimate, analysis.shape[1])[0]
        surplus, n_iter = (
            bound - system.squared_error(signals, data).item(),
            n_iter + found.n_iter[0],
        )
        size = analysis.l1_norm(analysis.forward(signals)).item()
        lower = max(lower, (found.objective[0] - found.dual_gap[0] - bound / 2) / alpha)
        if (fits := surplus >= 0) or True not in ends:
            rounding = analysis.shape[0] * analysis.rounding(signals, 1e-14).item()
            estimate, objective = found.estimate, size
        gap = max(objective - lower - rounding, 0.0)
        if is_met := (fits or True in ends) and gap <= settings.tol * objective:
            break
        if fits == last_side and (not fits) in ends:
            ends[not fits][1] /= 2
        ends[fits], last_side = [place, surplus - settings.tol * alpha * size / 2 * fits], fits
        if len(ends) == 2:
            (low, at_low), (high, at_high) = ends[True], ends[False]
            place = low + (high - low) * np.clip(at_low / (at_low - at_high), 0.02, 0.98)
        else:
            place += _STRIDE if fits else -_STRIDE
        if n_iter >= settings.max_iter or abs(place - start) > _MOST_STRIDES * _STRIDE:
            break
    return Solution.of_one(
        estimate, objective, gap, n_iter, Status.CONVERGED if is_met else Status.MAX_ITER
    )
