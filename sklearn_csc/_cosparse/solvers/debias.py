"""Debiasing: the best fit to the measurements among the signals with a given cosupport."""

import numpy as np
import scipy.sparse

from ..._optim.debias import guarded_refit, refit
from ..._runtime.arrays import Array, like, namespace, to_host
from ...operators._linear_map import LinearMap
from ..analysis import connected_regions, is_difference
from ..dense_system import DenseSystem
from ..problem import Data, Settings, System

_ACCURACY = 1e-10
_STIFFNESS = 1e8
_HARMLESS = 1.6


def debias(
    system: System, data: Data, settings: Settings, signals: Array, cosupports: Array, probes: Array
) -> tuple[Array, Array]:
    """Refit each signal. An exact fit stays exact, and has the least energy on the cosupport.

    ``probes`` are white noise in the system's coordinates. Also return a column of successes.
    """
    xp = namespace(signals)
    weights = xp.astype(cosupports, signals.dtype)
    if settings.is_exact:
        return system.least_squares(weights, None, data.values, signals, _ACCURACY)
    alpha = 0 * data.floor + _STIFFNESS * system.natural_alpha
    by_regions = is_difference(system.analysis.source) and not isinstance(system, DenseSystem)

    def fit(values: Array, start: Array) -> tuple[Array, Array]:
        if not by_regions:
            return system.least_squares(weights, alpha, values, start, _ACCURACY)
        fits = (
            _fit_regions(system, values[index, :][None, :], start[index, :][None, :], rows)
            for index, rows in enumerate(to_host(cosupports))
        )
        refitted, solved = map(xp.concat, zip(*fits, strict=True))
        return refitted, solved

    return guarded_refit(system.measure, fit, data.values, signals, probes, _HARMLESS)


def _fit_regions(
    system: System, values: Array, signal: Array, cosupport: np.ndarray
) -> tuple[Array, Array]:
    """Under differences, the unknowns are the levels of the connected regions."""
    source = system.analysis.source
    regions = connected_regions(source, cosupport[: source.shape[0]])
    n_regions = regions.max() + 1
    regions = np.concatenate(
        [regions + n_regions * part for part in range(system.analysis.n_parts)]
    )
    entries = np.ones(len(regions)), (regions, np.arange(len(regions)))
    summing = LinearMap(scipy.sparse.csr_array(entries), signal)
    areas = like(np.bincount(regions).astype(float), signal)

    def average(signals: Array) -> Array:
        return summing.adjoint(summing.forward(signals) / areas)

    return refit(
        system.measure, system.measure_adjoint, average, values, average(signal), _ACCURACY
    )
