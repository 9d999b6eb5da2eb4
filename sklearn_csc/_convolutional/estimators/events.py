"""From sparse codes to a list of events."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse

from ..._base.arguments import check_number
from ..._base.axes import n_long_axes
from ..._optim.noise import noise_level
from ..._runtime.arrays import divide, sample_sum, to_host
from ..._runtime.memory import require_memory
from ..learning.overlaps import Overlaps
from ..model.peaks import Coefficients, at_peaks, atom_peaks
from ..objective.problems import PenalizedProblem, Problem
from ..working_set.synthesis import synthesize
from .event_kernel import Neighbourhood, merge, strengths_of

_NO_PERIOD = 2**60
_MOST_HUGE = 50
_ORDINARY_ALPHAS = 10
"""At the default alpha_ratio, the strongest event of the training data is about this many."""

# Strengths, as fractions of a typical event's.
_CUTS, _CUTS_IN_A_RHYTHM = (0.04, 0.3), (0.04, 0.1)
_CLEAR = 0.1
_BANDWIDTH = 0.3
_NOISE_DEVIATIONS = 5
"""An event of pure noise is the best of many shifts and atoms, merged, so four are too few."""

# A rhythm. Events at random times have a spread of 1.6.
_FEWEST_INTERVALS = 12
_STEADY_SPREAD = 0.85
"""The intervals' interquartile range, over their median."""
_MERGED_SHARE, _PAIR_SHARE, _SATELLITE_SHARE = 0.3, 0.4, 0.55
"""Distances, as fractions of the period."""
_FARTHEST_MERGE, _PAIR_SPAN = 0.75, 0.65
"""In atom lengths."""
_SATELLITE = 0.3
_SECOND_PEAK, _SAME_SHAPE = 0.2, 0.7


class Events(NamedTuple):
    """The occurrences of atoms, as returned by ``find_events``: columns with an entry for each.

    They are sorted by sample, and then by position. For series,
    ``pandas.DataFrame(events._asdict())`` makes a table of them.
    """

    sample: np.ndarray
    atom: np.ndarray
    position: np.ndarray
    """Where the atom's peak falls in the sample: ``(n,)`` for series, else ``(n, n_axes)``."""
    amplitude: np.ndarray
    """The multiple of the atom that best matches the merged coefficients, with its sign."""


def check_event_options(min_distance: Any, threshold: Any, n_axes: int) -> np.ndarray | None:
    """Check both, and return a distance for each axis if one was given."""
    check_number("threshold", threshold, at_least=0, optional=True)
    if min_distance is None:
        return None
    is_list = np.iterable(min_distance) and not isinstance(min_distance, str)
    distances = list(min_distance) if is_list else [min_distance] * n_axes
    for distance in distances:
        check_number("min_distance", distance, at_least=0)
    if len(distances) != n_axes:
        raise ValueError(
            f"min_distance={min_distance!r} does not suit samples with {n_axes} spatial axes. Give "
            "one number, or one for each axis."
        )
    return np.maximum(np.array(distances, float), 1)


def list_events(
    codes: scipy.sparse.csr_array,
    problem: Problem,
    min_distance: np.ndarray | None,
    threshold: float | None,
) -> Events:
    """Merge the codes of a problem into events, and keep those that are strong enough."""
    atoms, spatial = to_host(problem.atoms).astype(np.float64), problem.spatial
    shapes = [atoms.shape[2:]] if problem.atom_shapes is None else problem.atom_shapes
    usual, owner = np.median(shapes, axis=0), np.arange(len(atoms))
    alpha = np.max(getattr(problem, "alpha", 0.0))
    ordinary = float(_ORDINARY_ALPHAS * divide(alpha, np.sqrt(sample_sum(atoms**2).max())))
    found, length = _merge(codes, atoms, problem, np.maximum(usual / 2, 1)), usual.max()
    floors = _noise_floors(codes, problem)
    clear = _take(found, np.abs(found.value) > floors[found.atom])
    period = _steady_period(clear, ordinary) if n_long_axes(spatial) == 1 else None
    if period is not None:
        atoms, owner = _split_pairs(atoms, max(_PAIR_SHARE * period, _PAIR_SPAN * length))
        size = math.prod(problem.code_shape[1:])
        maps = [codes[:, k * size : (k + 1) * size] for k in owner[problem.code_shape[0] :]]
        codes = scipy.sparse.hstack([codes, *maps], format="csr")
        if min_distance is None:
            distance = np.clip(_MERGED_SHARE * period, length / 4, _FARTHEST_MERGE * length)
            min_distance = np.full(len(spatial), max(distance, 1.0))
    if min_distance is not None:
        found = _merge(codes, atoms, problem, min_distance)
    if threshold is None and period is not None:
        found = _without_satellites(found, min(_SATELLITE_SHARE * period, 3 * length))
    amplitude = found.value / np.sqrt(sample_sum(atoms**2))[found.atom]
    if threshold is None:
        strengths, cuts = np.abs(found.value), _CUTS if period is None else _CUTS_IN_A_RHYTHM
        kept = _stand_out(strengths, _typical(strengths, ordinary), cuts)
        kept &= strengths > floors[owner[found.atom]]
    else:
        kept = np.abs(amplitude) >= threshold
    kept &= np.all((found.position >= 0) & (found.position < spatial), axis=1)
    sample, atom, position, amplitude = _take(found._replace(value=amplitude), kept)
    position = position[:, 0] if len(spatial) == 1 else position
    return Events(sample, owner[atom], position, amplitude.astype(codes.dtype))


def _merge(
    codes: scipy.sparse.csr_array, atoms: np.ndarray, problem: Problem, min_distance: np.ndarray
) -> Coefficients:
    """Return one entry for each occurrence, whose value is its strength in the units of X."""
    periods = np.where(problem.boundary == "circular", problem.spatial, _NO_PERIOD)
    lengths = np.array(atoms.shape[2:])
    near = Neighbourhood(min_distance, periods, atom_peaks(atoms), lengths, _overlaps(atoms))
    found = at_peaks(codes, atoms, problem.spatial, problem.boundary)
    found = _take(found, np.lexsort((*found.position.T[::-1], found.sample)))
    strengths = np.zeros(len(found.value))
    edges = np.flatnonzero(np.diff(found.sample, prepend=-1, append=-1))
    for part in map(slice, edges[:-1], edges[1:]):
        own = found.atom[part], found.position[part], found.value[part], near
        strengths[part] = merge(np.argsort(-np.abs(strengths_of(*own)), kind="stable"), *own)
    return _take(found._replace(value=strengths), strengths != 0)


def _noise_floors(codes: scipy.sparse.csr_array, problem: Problem) -> np.ndarray:
    """Return, for each atom, the strength that white noise can reach after alpha has shrunk it.

    The noise is measured in the residual, since dense events would pass for noise in the signals.
    """
    if not isinstance(problem, PenalizedProblem) or codes.nnz == 0:
        return np.zeros(problem.code_shape[0])
    atoms = to_host(problem.atoms)
    model = synthesize(codes.astype(atoms.dtype), atoms, problem.spatial, problem.boundary)
    residuals = to_host(problem.signals) - model
    levels = np.array([noise_level(residuals[:, [channel]]) for channel in range(atoms.shape[1])])
    energies = np.square(atoms, dtype=np.float64).reshape(*atoms.shape[:2], -1).sum(axis=2)
    excess = _NOISE_DEVIATIONS * np.sqrt(energies @ levels**2) - np.max(problem.alpha)
    return divide(excess, np.sqrt(energies.sum(axis=1)))


def _typical(strengths: np.ndarray, ordinary: float) -> float:
    """Return the median by energy, which neither many faint events nor a few huge ones move.

    The largest are clipped, but not below a strength that is known to be ``ordinary``.
    """
    if len(ranked := np.sort(strengths)) == 0:
        return 0.0
    ranked = np.minimum(ranked, max(ordinary, ranked[-1 - min(len(ranked) // 10, _MOST_HUGE)]))
    weight = np.cumsum(ranked**2)
    return float(ranked[np.searchsorted(weight, weight[-1] / 2)])


def _steady_period(found: Coefficients, ordinary: float) -> float | None:
    """Return the median interval of the clear events of series, if the intervals are alike."""
    clear = _take(found, np.abs(found.value) > _CLEAR * _typical(np.abs(found.value), ordinary))
    intervals = np.diff(clear.position.sum(axis=1))[np.diff(clear.sample) == 0]
    if len(intervals) < _FEWEST_INTERVALS:
        return None
    low, median, high = np.quantile(intervals, [0.25, 0.5, 0.75])
    return float(median) if high - low < _STEADY_SPREAD * median else None


def _split_pairs(atoms: np.ndarray, apart: float) -> tuple[np.ndarray, np.ndarray]:
    """Cut in two each atom of a series that spans two beats, and return each part's atom too.

    Its second peak is far from the first, of some height, and of the shape of an atom.
    """
    parts, owner = list(atoms), list(range(len(atoms)))
    for k, atom in enumerate(atoms):
        power = np.square(atom).sum(axis=0).ravel()
        time, first = np.arange(len(power)), power.argmax()
        far = power * (np.abs(time - first) >= apart)
        is_second = (np.abs(time - far.argmax()) < np.abs(time - first)).reshape(atom.shape[1:])
        one, other = atom * ~is_second, atom * is_second
        if far.max() > _SECOND_PEAK**2 * power[first]:
            rivals = np.array([other, *parts[:k], one, *parts[k + 1 :]])
            if Overlaps(rivals).with_atom(0, False, slice(1, None)).max() > _SAME_SHAPE:
                parts[k] = one
                parts.append(other)
                owner.append(k)
    return np.array(parts), np.array(owner)


def _without_satellites(found: Coefficients, reach: float) -> Coefficients:
    """Drop the events of series that a far stronger one has within reach, as a beat its T wave."""
    times, strengths = found.position.sum(axis=1), np.abs(found.value)
    strongest = strengths.copy()
    for step in range(1, len(times)):
        is_near = (times[step:] - times[:-step] < reach) & (
            found.sample[step:] == found.sample[:-step]
        )
        if not is_near.any():
            break
        strongest[step:] = np.maximum(strongest[step:], strengths[:-step] * is_near)
        strongest[:-step] = np.maximum(strongest[:-step], strengths[step:] * is_near)
    return _take(found, strengths >= _SATELLITE * strongest)


def _stand_out(strengths: np.ndarray, typical: float, bounds: tuple[float, float]) -> np.ndarray:
    """Cut the faint events off where, on a logarithmic scale, strengths are rarest."""
    cuts = np.geomspace(*bounds, 30)
    logs = np.log(strengths / typical)
    density = [np.exp(-0.5 * ((logs - cut) / _BANDWIDTH) ** 2).sum() for cut in np.log(cuts)]
    # Among cuts that pass next to no events, the lowest wins.
    return strengths > typical * cuts[np.argmin(np.maximum(density, 1e-3 * len(logs)))]


def _take(found: Coefficients, chosen: np.ndarray) -> Coefficients:
    return Coefficients(*(np.ascontiguousarray(column[chosen]) for column in found))


def _overlaps(atoms: np.ndarray) -> np.ndarray:
    """Return `Neighbourhood.overlaps`."""
    lags, axes = [2 * m - 1 for m in atoms.shape[2:]], tuple(range(1, atoms.ndim - 1))
    require_memory(8.0 * len(atoms) ** 2 * math.prod(lags), "The overlaps of all pairs of atoms")
    spectra, norms = scipy.fft.rfftn(atoms, lags), np.sqrt(sample_sum(atoms**2))
    rows = [
        scipy.fft.irfftn(np.einsum("c...,kc...->k...", own, spectra.conj()), lags)
        for own in spectra
    ]
    overlaps = [scipy.fft.fftshift(row, axes).reshape(len(atoms), -1) for row in rows]
    return divide(np.array(overlaps), norms[:, None, None])
