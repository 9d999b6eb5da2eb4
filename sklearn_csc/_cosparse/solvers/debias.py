"""Debiasing: the best fit to the measurements among the signals with a given cosupport."""

import numpy as np
import scipy.sparse

from ..._optim.debias import refit
from ..._runtime.arrays import Array, like, namespace, to_host
from ...operators._linear_map import LinearMap
from ..analysis import connected_regions, is_difference
from ..dense_system import DenseSystem
from ..problem import Data, Settings, System

_ACCURACY = 1e-10
_STIFFNESS = 1e8


def debias(
    system: System, data: Data, settings: Settings, signals: Array, cosupports: Array
) -> tuple[Array, Array]:
    """Refit each signal. An exact fit stays exact, and has the least energy on the cosupport.

    Also return a column of successes.
    """
    xp = namespace(signals)
    weights = xp.astype(cosupports, signals.dtype)
    if settings.is_exact:
        return system.least_squares(weights, None, data.values, signals, _ACCURACY)
    if isinstance(system, DenseSystem) or not is_difference(system.analysis.operator):
        alpha = 0 * data.floor + _STIFFNESS * system.natural_alpha
        return system.least_squares(weights, alpha, data.values, signals, _ACCURACY)
    fits = (
        _fit_regions(system, data.values[index, :][None, :], signals[index, :][None, :], rows)
        for index, rows in enumerate(to_host(cosupports))
    )
    refitted, solved = map(xp.concat, zip(*fits, strict=True))
    return refitted, solved


def _fit_regions(
    system: System, values: Array, signal: Array, cosupport: np.ndarray
) -> tuple[Array, Array]:
    """Under differences, the unknowns are the levels of the connected regions."""
    regions = connected_regions(system.analysis.operator, cosupport)
    entries = np.ones(len(regions)), (regions, np.arange(len(regions)))
    summing = LinearMap(scipy.sparse.csr_array(entries), signal)
    areas = like(np.bincount(regions).astype(float), signal)

    def average(signals: Array) -> Array:
        return summing.adjoint(summing.forward(signals) / areas)

    return refit(
        system.measure, system.measure_adjoint, average, values, average(signal), _ACCURACY
    )
