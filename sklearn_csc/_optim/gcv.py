"""Choosing a penalty's weight from noisy data alone, by generalised cross-validation (GCV).

GCV (Golub, Heath and Wahba, 1979) estimates the error with which a fit would predict a measurement
left out of it. That is the squared residual over the square of its degrees of freedom, which count
how much of the noise the fit does not follow. They are measured by adding a little more noise and
solving again (Girard, 1989), so nothing need be known of the operator or of the noise's level.
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._runtime.arrays import Array, is_complex, like, namespace, real_product

PERTURBATION = 0.3
"""The noise to add, over the deviation at which a weight would just hold noise back."""
_SETTLED = 1e-2
_FACTOR = 3.0
_MOST_STEPS = 12
_MOST_ROUNDS = 20
_LEAST_FREEDOM = 0.03
"""With a smaller share of the noise left in the residual, the score is mostly chance."""
_LEAST_ENTRIES, _ENOUGH_ENTRIES, _MOST_ENTRIES = 2**10, 2**12, 2**14


class Residual(NamedTuple):
    """What fits at one weight leave unexplained, summed over the samples."""

    energy: float
    freedom: float
    n_values: float
    """The degrees of freedom of the data."""

    @property
    def score(self) -> float:
        """GCV plus a margin for its own error, which grows as the residual's freedom shrinks."""
        if not self.freedom > _LEAST_FREEDOM * self.n_values:
            return math.inf
        return self.energy / self.freedom**2 * (1 + 2 / self.freedom**0.5)

    @property
    def followed(self) -> float:
        """The share of the noise that the fits follow."""
        return 1 - self.freedom / (self.n_values or 1.0)


def representatives(n_samples: int, n_entries: int) -> np.ndarray:
    """Pick enough samples to judge a weight by. A few are repeated, to be probed more often."""
    n_wanted = max(
        min(max(n_samples * n_entries // 2, _ENOUGH_ENTRIES), _MOST_ENTRIES) // n_entries, 1
    )
    if n_samples > n_wanted:
        return np.sort(np.random.default_rng(0).choice(n_samples, n_wanted, replace=False))
    n_copies = min(-(-_LEAST_ENTRIES // (n_samples * n_entries)), 16)
    return np.tile(np.arange(n_samples), n_copies)


def draw_probes(data: Array) -> Array:
    """Return random signs, except at exact zeros, which are taken for values not measured."""
    xp = namespace(data)
    real, imaginary = np.random.default_rng(0).choice([-1.0, 1.0], (2, *data.shape))
    signs = like(real + 1j * imaginary if is_complex(data) else real, data)
    return signs * xp.astype(data != 0, signs.dtype)


def summarize_residuals(residuals: Array, probes: Array, size: float) -> Residual:
    """Sum up residuals: first the data's, then those with ``size`` times the probes added."""
    xp, half = namespace(residuals), probes.shape[0]
    plain, change = residuals[:half, ...], residuals[half:, ...] - residuals[:half, ...]
    return Residual(
        float(xp.sum(xp.abs(plain) ** 2)),
        float(xp.sum(real_product(probes, change))) / size,
        float(xp.sum(xp.abs(probes) ** 2)),
    )


def _settled(fits: Iterator[Residual], far_below: float) -> Residual:
    """Advance a solver until the score has stopped changing, or is clearly on its way down."""
    fit = next(fits)
    if fit.score < far_below:
        return fit
    for later in islice(fits, _MOST_ROUNDS):
        previous, fit = fit, later
        if not abs(fit.score - previous.score) > _SETTLED * max(fit.followed, 0.02) * fit.score:
            break
    return fit


def minimise_gcv(
    solve: Callable[[float], Iterator[Residual]], start: float, slack: float = 0.0
) -> tuple[float, float]:
    """Return the weight of the first minimum met from ``start``, and the noise's deviation there.

    With ``slack``, it is the largest weight whose score is within that fraction of the minimum.
    The deviation is that of each real number. ``solve`` yields a result every few steps. It should
    give a sample and its perturbed copy equally many, so that their errors cancel, and go on from
    its last solution, since weights mostly come in falling order.
    """
    fits: dict[float, Residual] = {}

    def score(place: float) -> float:
        if place not in fits:
            above = fits[place + 1].score if place + 1 in fits else 0.0
            fits[place] = _settled(solve(start * _FACTOR**place), 0.3 * above)
        return fits[place].score

    def is_progress(place: float, step: int) -> bool:
        """Above some weight all fits are the same, so there a tie counts for going down."""
        here, there = score(place), score(place + step)
        if step < 0 and fits[place].followed < 1e-3:
            return there <= here * (1 + 1e-6) and there < math.inf
        if here == math.inf:
            return step > 0
        return there < here * (1 - _SETTLED * min(max(fits[place].followed, 1e-4), 1.0))

    best = 0.0
    while score(best) and fits[best].followed > 0.6 and best < _MOST_STEPS:  # Too low to start at.
        best += 1
    # Small weights are the slowest to solve for, so try them last if they look doubtful.
    for step in (1, -1) if fits[best].followed > 0.2 else (-1, 1):
        while abs(best + step) <= _MOST_STEPS and is_progress(best, step):
            best += step
    if abs(best) < _MOST_STEPS:
        score(best + (0.5 if score(best + 1) < score(best - 1) else -0.5))
        scores = {place: fit.score for place, fit in fits.items()}
        best = _within(scores, _vertex(scores), slack)
    nearest = fits[min(fits, key=lambda place: abs(place - best))]
    return start * _FACTOR**best, (nearest.energy / max(nearest.freedom, 1.0)) ** 0.5


def _within(scores: dict[float, float], best: float, slack: float) -> float:
    """Go up from the lowest point until the score has grown by the fraction ``slack``."""
    least, above = min(scores.values()), sorted(place for place in scores if place > best)
    if not 0 < least < math.inf:
        return best
    rises = np.maximum.accumulate([0.0, *(min(scores[place] / least - 1, 1e6) for place in above)])
    return float(np.interp(slack**0.5, rises**0.5, [best, *above])) if slack else best


def _vertex(scores: dict[float, float]) -> float:
    """Return the lowest point of a parabola fitted to the best score and those near it."""
    best = min(scores, key=scores.__getitem__)
    near = [place for place in scores if abs(place - best) <= 1 and 0 < scores[place] < math.inf]
    if len(near) < 3:
        return best
    curvature, slope, _ = np.polyfit(near, np.log([scores[place] for place in near]), 2)
    if curvature <= 1e-9:
        return best
    return float(
        np.clip(-slope / (2 * curvature), max(min(near), best - 0.5), min(max(near), best + 0.5))
    )
