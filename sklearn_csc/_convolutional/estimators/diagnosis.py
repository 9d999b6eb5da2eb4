"""Noticing that artefacts, an offset or a drift have captured what a learner was to learn."""

import math
from collections.abc import Callable

import numpy as np

from ..._optim.stopping import take_samples
from ..._runtime.arrays import Array, divide, to_host
from ..._runtime.memory import batches
from ..learning.online import TrainingWindows
from ..learning.outliers import excursions, flatness, noise_ceiling
from .screening import Explain, Screen

_MOST_CHECKED = 2**22
"""Entries that mini-batch learning examines, so that its memory does not grow with the data."""
_FAR_BEYOND = 1.25
"""The loudest stretch must exceed the limit by this factor."""
_CAPTURED = 0.5
"""The share of an atom's code energy that outliers must hold."""
_RAISED_ALPHA = 2.0

_FEWEST_POINTS = 24
_BASELINE_IN_ATOMS, _MOST_WINDOWS = 4, 128
_FLAT_SHARE, _BASELINE_SHARE = 0.2, 0.3


def spot_check(signals: Array) -> Array:
    """Return the sample with the largest entry and an even spread of others, if there are many."""
    n_samples, size = signals.shape[0], math.prod(signals.shape[1:])
    if n_samples * size <= _MOST_CHECKED:
        return signals
    peaks = [
        np.fmax.reduce(np.abs(to_host(signals[rows, ...])).reshape(-1, size), axis=1, initial=0)
        for rows in batches(n_samples, size, budget=_MOST_CHECKED)
    ]
    spread = np.arange(0, n_samples, -(-n_samples * size // _MOST_CHECKED))
    return take_samples(signals, np.union1d(spread, np.concatenate(peaks).argmax()))


def captured_by_artefacts(
    screen: Screen, explain: Explain, alpha_excess: Callable[[Array], float]
) -> str | None:
    """Return a warning if a few loud stretches own an atom or have set alpha.

    ``alpha_excess`` tells how many times smaller alpha would be for other signals.
    """
    stretches, limits, power = screen.stretches, screen.loudness_limits, screen.loudness[0]
    if not any(
        each.max() > _FAR_BEYOND * limit
        for each, limit in zip(screen.loudness, limits, strict=True)
    ):
        return None
    loud = screen.loud()
    if power[~loud].max(initial=0) <= noise_ceiling(stretches, np.where(loud, 0, power)):
        return None  # There is nothing else to learn from.
    found = explain(stretches.signals)[0]
    energy, inside = found.value**2, loud[stretches.blocks_of(found)]
    owned = np.bincount(found.atom, energy * inside) > _CAPTURED * np.bincount(found.atom, energy)
    harms = []
    if owned.any():
        harms.append(
            f"captured atom{'s' * (int(owned.sum()) > 1)} {np.flatnonzero(owned).tolist()}"
        )
    if (excess := alpha_excess(screen.without(loud))) > _RAISED_ALPHA:
        harms.append(f"made alpha_ {excess:.2g} times as large")
    if not harms:
        return None
    count = len(excursions(1.0 * loud, 0.5).peaks)
    return (
        f"{count} loud stretch{'es' * (count > 1)}, {100 * loud.mean():.2g}% of the data examined, "
        f"{'have' if count > 1 else 'has'} {' and '.join(harms)}. If that is an artefact, pass "
        "contamination='auto' to leave it out; find_outliers(X) shows where it is."
    )


def captured_by_baseline(signals: Array, atoms: np.ndarray, explained: np.ndarray) -> str | None:
    """Return a warning if the atoms have gone flat to follow the signals' local median."""
    spatial, atom_shape = tuple(signals.shape[2:]), atoms.shape[2:]
    is_small = math.prod(spatial) < _FEWEST_POINTS or max(atom_shape) == 1
    if is_small or not flatness(atoms) @ explained > _FLAT_SHARE * explained.sum():
        return None
    windows = TrainingWindows(signals, tuple(_BASELINE_IN_ATOMS * m for m in atom_shape))
    cut = to_host(windows.take(np.arange(0, len(windows), -(-len(windows) // _MOST_WINDOWS))))
    rows = cut.reshape(-1, math.prod(windows.shape)).astype(np.float64)
    rows = rows[~np.isnan(rows).all(axis=1)]
    share = float(
        divide(np.sum(np.nanmedian(rows, axis=1) ** 2), np.nanmean(rows**2, axis=1).sum())
    )
    # A sample only a few atoms long may be one broad pattern, unless it is nearly all baseline.
    is_short = math.prod(windows.shape) < 0.9 * math.prod(
        _BASELINE_IN_ATOMS * m if m > 1 else 1 for m in atom_shape
    )
    if share < (1 - _BASELINE_SHARE if is_short else _BASELINE_SHARE):
        return None
    return (
        f"An offset or a slow drift holds {min(share, 1):.0%} of the energy of X, and the atoms "
        "have been spent on it. Remove it first, with "
        f"sklearn_csc.preprocessing.HighPassFilter(sigma={max(atom_shape) / 2:g}) or narrower."
    )
