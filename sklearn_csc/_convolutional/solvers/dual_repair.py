"""Rounds of the working set that serve the certificate rather than the optimum.

The dual point is the residual, scaled down until nothing violates, so the gap is about the worst
violation. That falls slowly long after the objective has settled, because small coefficients of
overlapping atoms keep trading weight. In a repair they are held: they may grow but not shrink. The
trade stops and the violations vanish in a few sweeps, at the price of a slightly higher objective.
The gap is computed as ever, so it is true whether or not a repair succeeds.
"""

import numpy as np

from ..._runtime.arrays import divide
from ..working_set.active_set import ActiveSet

_FIRST_GAIN = 70.0
"""The usual worst violation before a repair, over the relative gap after it."""
_CAUTION = 0.8
_MOST_ROUNDS = 4
_FEWEST_NONZEROS = 1000
"""Smaller supports settle as soon without a repair."""


class DualRepair:
    """Decides which samples are under repair, and which of their coefficients are held."""

    def __init__(self, tols: np.ndarray) -> None:
        self._tols, self._gains = tols, np.full(len(tols), _FIRST_GAIN)
        self._violations = np.zeros(len(tols))
        """The worst before the latest ordinary round, or before the repair."""
        self.n_rounds, self.is_active = np.zeros(len(tols), np.int64), np.zeros(len(tols), bool)
        self.held = np.zeros(len(tols))
        """The largest penalty of a held coefficient: the mean in a first round, and then any."""

    def plan(
        self, state: ActiveSet, violations: np.ndarray, least_gap: np.ndarray, ready: np.ndarray
    ) -> None:
        """Plan a round. ``least_gap`` is the relative gap that would remain without violators."""
        was_active, tols, last = self.is_active, self._tols, self._violations
        if len(state.entries.value) < _FEWEST_NONZEROS and not was_active.any():
            self._violations = violations
            return
        is_slow = violations**2 > tols * last  # Otherwise one more ordinary round does as well.
        is_near = (violations > 2 * tols) & (violations <= self._gains * tols)
        starts = ready & ~was_active & is_slow & is_near
        self._violations = np.where(was_active, last, violations)
        if not (starts.any() or was_active.any()):
            return
        counts = np.bincount(state.nonzeros()[1], minlength=len(tols))
        starts &= counts >= _FEWEST_NONZEROS
        goes_on = ready & was_active & (least_gap <= 0.9 * tols) & (self.n_rounds < _MOST_ROUNDS)
        failed = was_active & ~goes_on
        self._gains[failed] = _CAUTION * divide(last, np.maximum(least_gap, tols))[failed]
        self.is_active = starts | goes_on
        self.n_rounds = (self.n_rounds + 1) * self.is_active
        self.held = np.where(goes_on, np.inf, starts * divide(state.penalty_value(), counts))
