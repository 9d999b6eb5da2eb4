"""What the patch ADMMs share: their start, their certificate and their tuning.

The codes are split from a sparse copy, and the patches' errors from copies that keep within their
limits. The worst patch and the worst correlation decide the certificate, and they lag far behind
the rest. A needle that dominates its own patch can mend both by itself, at only its own share of
the gap. The certificate is then that of a *repaired* copy of the iterates.
"""

from abc import ABC, abstractmethod
from functools import partial

from ...._optim.rho import rho_factor, rho_may_move
from ...._optim.stopping import Certificate
from ...._runtime.arrays import Array, divide, is_host, like, namespace, per_sample, sample_sum
from .compiled_steps import CompiledSteps
from .duality_gap import FIRST_MARGIN, PatchTerms, dual_bound, gap_if_feasible
from .local_steps import Copies, State
from .padded_grid import PaddedGrid

STIFFNESS = 2.5
"""The weight of the errors' splitting against that of the codes', for columns of unit norm."""
_WORTH_REPAIR = (30.0, 8.0, 4.0, 2.0)
"""The widest gaps, over the tolerance, after which a pair is measured and repaired once more."""


class Splitting(ABC):
    """``heaviest`` is the largest weight that a coefficient has in a patch."""

    local: Copies | CompiledSteps
    repairs = False

    def __init__(self, padded: PaddedGrid, tol: float, stiffness: float, heaviest: float) -> None:
        self.padded, self.tol, self.stiffness, self._heaviest = padded, tol, stiffness, heaviest
        self.xp, self.n_steps = namespace(padded.signals), 0

    @abstractmethod
    def step(self, state: State) -> State:
        """Take a step in place, and count it."""

    @abstractmethod
    def set_errors(self, state: State) -> None:
        """Start the errors at those of the sparse copy."""

    @abstractmethod
    def measure(self, pair: State, level: Array) -> PatchTerms:
        """Return the terms of a split state. If it `repairs`, see `LocalSteps.measure`."""

    def start(self, codes: Array) -> State:
        padded, xp = self.padded, self.xp
        level = xp.sqrt(1 + divide(sample_sum(padded.signals**2), sample_sum(padded.observed)))
        threshold = xp.reshape(level, (-1, 1, 1)) / self._heaviest
        codes = codes + per_sample(threshold[:, 0, 0], codes) * xp.sign(codes)
        margin = FIRST_MARGIN * xp.ones_like(threshold)
        state = State(padded.signals, margin, threshold, *self.local.lay_out(codes))
        self.set_errors(state)
        return state

    def certify(self, state: State) -> Certificate:
        """Certify the sparse copy, and then retune the state's margin and rho."""
        xp, pair = self.xp, self.local.split(state)
        level = state.threshold * (self.repairs / self.stiffness)
        terms = self.measure(pair, level)
        bound, margin = dual_bound(terms, state.signals, self.tol)
        for widest in _WORTH_REPAIR:
            goal = self.tol * terms.size
            hopeful = (terms.size - bound < widest * goal) & (gap_if_feasible(terms, bound) > goal)
            hopeful &= level[:, 0, 0] > 0
            if not self.repairs or (is_host(hopeful) and not hopeful.any()):
                break
            level = level * per_sample(xp.astype(hopeful, level.dtype), level)
            latest = self.measure(pair, level)
            terms = PatchTerms(*map(partial(xp.where, hopeful), latest, terms))
            bound = xp.maximum(bound, terms.bound)
        if rho_may_move(self.n_steps):
            self._balance(state, terms)
        state.margin[...] = per_sample(like(margin, state.margin), state.margin)
        return Certificate(pair.codes, terms.size, gap_if_feasible(terms, bound))

    def _balance(self, state: State, terms: PatchTerms) -> None:
        """Raise rho while the limits are further from being met than the dual is from feasible."""
        xp, margin = self.xp, state.margin[:, 0, 0]
        fullest, worst = like(terms.fullest, margin), like(terms.worst, margin)
        primal = xp.abs(fullest - 1 + margin) / margin + 0.5
        dual = xp.abs(worst * self.stiffness / state.threshold[:, 0, 0] - 1) / (
            0.6 * self.tol + 1e-7
        )
        factor = 1 / per_sample(
            rho_factor(primal, dual + 0.5, 0.125, (1 / 1.3, 1 / 0.75)), state.threshold
        )
        self.local.scale_duals(state, factor)
        state.threshold[...] = state.threshold * factor

    def mix_at_each_frequency(self, matrices: Array, spectra: Array) -> Array:
        """Apply ``(*frequencies, n, n)`` matrices along the spectra's second axis."""
        mixed = self.xp.sum(matrices * self.xp.moveaxis(spectra, 1, -1)[..., None, :], axis=-1)
        return self.xp.moveaxis(mixed, -1, 1)
