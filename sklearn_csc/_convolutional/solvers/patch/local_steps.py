"""The part of the patch ADMM that each needle works out from its own patch, on any device.

Each copy is stored together with its scaled dual, as the sum from which a proximal map recovers
both. The errors' scaled dual is their *overshoot*: what projection within the limits takes off.
"""

from typing import NamedTuple

from ...._runtime.arrays import Array, divide, namespace, sample_max, sample_sum, zeros
from ...model.geometry import pad_end
from ...model.patches import extract_patches, overlap_add
from .duality_gap import PatchTerms
from .padded_grid import PaddedGrid

RELAXATION = 1.7


class State(NamedTuple):
    """The iterates, which are updated in place. The steps choose the layout of the last four."""

    signals: Array
    margin: Array
    threshold: Array
    """One over rho."""
    observed: Array
    limits: Array
    codes: Array
    errors: Array


class NeedleTerms(NamedTuple):
    """Figures of each needle or its patch, laid out like the limits."""

    size: Array
    squared_error: Array
    squared_overshoot: Array
    correlation: Array

    def add_up(self, limits: Array, alignment: Array) -> PatchTerms:
        xp = namespace(limits)
        return PatchTerms(
            sample_sum(self.size, precise=True),
            xp.astype(sample_max(divide(self.squared_error, limits)), xp.float64),
            alignment,
            sample_sum(xp.sqrt(self.squared_overshoot * limits), precise=True),
            xp.astype(sample_max(self.correlation), xp.float64),
        )


class Copies:
    """The proximal maps, on codes and patches that have one column for each point of the grid."""

    def __init__(self, padded: PaddedGrid) -> None:
        self.padded, self.xp = padded, namespace(padded.signals)
        self.atoms = self.xp.reshape(padded.atoms, (padded.atoms.shape[0], -1))
        self.has_needle = self.xp.reshape(padded.has_needle, (-1,))

    def lay_out(self, codes: Array) -> tuple[Array, Array, Array, Array]:
        """Return the last four fields of the state, with no errors yet."""
        padded, xp, n_samples = self.padded, self.xp, codes.shape[0]
        codes = xp.reshape(pad_end(codes, padded.patches.lengths), (*codes.shape[:2], -1))
        errors = zeros((n_samples, self.atoms.shape[1], codes.shape[2]), codes)
        return padded.observed, xp.reshape(padded.limits, (n_samples, 1, -1)), codes, errors

    def flat_codes(self, sparse: Array) -> Array:
        """Return the codes of a `split` state as the problem's flat rows."""
        shape = (*sparse.shape[:2], *self.padded.patches.lengths)
        return self.padded.flat_codes(self.xp.reshape(sparse, shape))

    def split(self, state: State) -> State:
        """Return a *pair* to certify: new arrays, of the sparse copy and of the overshoots."""
        return state._replace(codes=self._sparse(state), errors=self._overshoot(state))

    def scale_duals(self, state: State, factor: Array) -> None:
        """Multiply both scaled duals, and leave the copies as they are."""
        state.errors[...] += (factor - 1) * self._overshoot(state)
        state.codes[...] += (factor - 1) * (state.codes - self._sparse(state))

    def _squares(self, columns: Array) -> Array:
        return self.xp.sum(columns * columns, axis=1, keepdims=True)

    def _patches(self, signals: Array) -> Array:
        return extract_patches(signals, self.padded.patches)

    def _sparse(self, state: State) -> Array:
        clipped = self.xp.maximum(self.xp.minimum(state.codes, state.threshold), -state.threshold)
        return (state.codes - clipped) * self.has_needle

    def _overshoot(self, state: State) -> Array:
        xp, seen, limits = self.xp, state.errors * self._patches(state.observed), state.limits
        norms = xp.sqrt(self._squares(seen))
        outside = xp.maximum(norms - xp.sqrt(limits * (1 - state.margin)), xp.zeros_like(norms))
        seen *= divide(outside * xp.sign(limits), norms)
        return seen


class LocalSteps(Copies):
    """The matrix products of the blend by theta."""

    def __init__(self, padded: PaddedGrid, inverse: Array, stiffness: float) -> None:
        super().__init__(padded)
        self.inverse, self.stiffness = inverse, stiffness

    def synthesise(self, pair: State) -> tuple[Array, Array]:
        """Return the signals to which the atoms and the overshoots add up."""
        return self._added(self.atoms.T @ pair.codes), self._added(pair.errors)

    def set_errors(self, state: State, shift: Array) -> None:
        """Start the errors at those of the sparse copy."""
        state.errors[...] = self._errors(self._sparse(state), shift)

    def begin(self, state: State) -> tuple[Array, Array]:
        """Step as if no patches overlapped. Return the model, and the sum of reflected errors."""
        sparse, overshoot = self._sparse(state), self._overshoot(state)
        within = state.errors - overshoot
        reflected = within - overshoot
        right_side = (self.stiffness * self.padded.own * self.atoms) @ reflected
        right_side += 2 * sparse - state.codes
        codes = self.inverse @ right_side
        slices = self.atoms.T @ codes
        state.codes[...] += RELAXATION * (codes - sparse)
        state.errors[...] += RELAXATION * (self.padded.own * slices - within)
        return self._added(slices), self._added(reflected)

    def finish(self, state: State, correction: Array, shift: Array) -> None:
        """Add what the overlaps contribute."""
        change = (self.inverse @ self.atoms) @ self._patches(correction)
        state.codes[...] += change
        state.errors[...] += self._errors(change, shift)

    def measure(self, pair: State, shift: Array, others: Array, level: Array) -> NeedleTerms:
        """Return the terms of the duality gap. If a sample's ``level`` is above zero, repair it.

        A patch that exceeds its limit moves its needle downhill until it is within the margin, on
        the atoms that it has and the best other. An overshoot steps back from the atoms whose
        correlations exceed the level. All terms but the size are from before the repair.
        """
        xp, observed = self.xp, self._patches(pair.observed) * self.xp.sign(pair.limits)
        errors = observed * self._errors(pair.codes, shift)
        correlations = self.atoms @ (self.padded.own * pair.errors + self._patches(others))
        correlations = correlations * self.has_needle
        misfit, strength = self._squares(errors), self._squares(pair.errors)
        slopes = (self.atoms @ errors) * self.has_needle
        moves = (pair.codes != 0) | (xp.abs(slopes) >= self._largest(slopes))
        direction = slopes * xp.astype(moves & (misfit > pair.limits), slopes.dtype)
        excess = correlations - xp.maximum(xp.minimum(correlations, level), -level)
        change, retreat = (observed * (self.atoms.T @ each) for each in (direction, excess))
        descent, curvature = self._squares(direction), self._squares(change)
        room = descent**2 - curvature * (misfit - pair.limits * (1 - pair.margin))
        length = divide(descent - xp.sqrt(xp.clip(room, min=0.0)), curvature)
        rate = xp.sign(level) / (self.padded.own + self.padded.shared)
        pair.codes[...] -= rate * length * direction
        pair.errors[...] -= rate * divide(self._squares(excess), self._squares(retreat)) * retreat
        size = xp.sum(xp.abs(pair.codes), axis=1, keepdims=True)
        return NeedleTerms(size, misfit, strength, self._largest(correlations))

    def _largest(self, columns: Array) -> Array:
        return self.xp.max(self.xp.abs(columns), axis=1, keepdims=True)

    def _added(self, patches: Array) -> Array:
        return overlap_add(patches, self.padded.patches)

    def _errors(self, codes: Array, shift: Array) -> Array:
        return (self.padded.own * self.atoms.T) @ codes + self._patches(shift)
