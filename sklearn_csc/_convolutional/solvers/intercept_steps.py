"""Longer steps for the intercept, between the rounds of the working set."""

import numpy as np

from ..._runtime.arrays import divide, per_sample, sample_sum
from ..working_set.active_set import ActiveSet

_MOST_GROWTH, _MOST_GAIN = 2.0, 1e3


class InterceptSteps:
    """Speeds up the turns that the intercept and the codes take.

    Smooth atoms can nearly stand in for a constant, so refitting either alone moves little. The
    refit's change is a gradient step for the problem with the codes minimised out, and it is
    lengthened by the secant through the last two (Barzilai and Borwein's step).
    """

    def __init__(self, state: ActiveSet) -> None:
        self._state, shape = state, (*state.signals.shape[:2], *[1] * len(state.layout.spatial))
        self._change, self._gains = np.zeros(shape), np.ones((shape[0], *[1] * len(shape[1:])))

    def push(self, running: np.ndarray) -> None:
        """Go on beyond the last refit, whose own residual has served the certificate."""
        self._state.shift_intercept(((self._gains - 1) * self._change)[running], running)

    def refit(self, running: np.ndarray) -> None:
        last, gains, change = (
            self._change[running],
            self._gains[running],
            self._state.centre(running),
        )
        size, fall = sample_sum(last * last), sample_sum(last * (last - change))
        growth = np.where(
            fall * _MOST_GROWTH > size, divide(size, fall), np.where(size > 0, _MOST_GROWTH, 1)
        )
        self._gains[running] = np.clip(gains * per_sample(growth, gains), 1, _MOST_GAIN)
        self._change[running] = change
