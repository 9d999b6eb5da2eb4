"""The part of the patch ADMM that each needle works out from its own patch, on any device.

Each copy is stored together with its scaled dual, as the sum from which a proximal map recovers
both. The errors' scaled dual is their *overshoot*: what projection within the limits takes off.
"""

from typing import NamedTuple

from ...._runtime.arrays import Array, divide, namespace, zeros
from ...model.geometry import pad_end
from ...model.patches import extract_patches, overlap_add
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


class LocalSteps:
    """Matrix products on codes and patches that have one column for each point of the grid."""

    def __init__(self, padded: PaddedGrid, inverse: Array, stiffness: float) -> None:
        self.padded, self.xp = padded, namespace(inverse)
        self.atoms = self.xp.reshape(padded.atoms, (padded.atoms.shape[0], -1))
        self.inverse, self.stiffness = inverse, stiffness
        self.has_needle = self.xp.reshape(padded.has_needle, (-1,))

    def lay_out(self, codes: Array) -> tuple[Array, Array, Array, Array]:
        """Return the last four fields of the state, with no errors yet."""
        padded, xp, n_samples = self.padded, self.xp, codes.shape[0]
        codes = xp.reshape(pad_end(codes, padded.patches.lengths), (*codes.shape[:2], -1))
        errors = zeros((n_samples, self.atoms.shape[1], codes.shape[2]), codes)
        return padded.observed, xp.reshape(padded.limits, (n_samples, 1, -1)), codes, errors

    def flat_codes(self, sparse: Array) -> Array:
        """Return the sparse copy that `measure` gave as the problem's flat rows."""
        shape = (*sparse.shape[:2], *self.padded.patches.lengths)
        return self.padded.flat_codes(self.xp.reshape(sparse, shape))

    def synthesise(self, state: State) -> tuple[Array, Array]:
        """Return the signals to which the sparse copy's atoms and the overshoots add up."""
        return self._added(self.atoms.T @ self._sparse(state)), self._added(self._overshoot(state))

    def set_errors(self, state: State, shift: Array) -> None:
        """Start the errors at those of the sparse copy."""
        state.errors[...] = self._errors(self._sparse(state), shift)

    def begin(self, state: State) -> tuple[Array, Array]:
        """Step as if no patches overlapped. Return the model, and the sum of reflected errors."""
        sparse, overshoot = self._sparse(state), self._overshoot(state)
        within = state.errors - overshoot
        reflected = within - overshoot
        pulled = (self.stiffness * self.padded.own * self.atoms) @ reflected
        pulled += 2 * sparse - state.codes
        codes = self.inverse @ pulled
        slices = self.atoms.T @ codes
        state.codes[...] += RELAXATION * (codes - sparse)
        state.errors[...] += RELAXATION * (self.padded.own * slices - within)
        return self._added(slices), self._added(reflected)

    def finish(self, state: State, correction: Array, shift: Array) -> None:
        """Add what the overlaps contribute."""
        change = (self.inverse @ self.atoms) @ self._patches(correction)
        state.codes[...] += change
        state.errors[...] += self._errors(change, shift)

    def measure(self, state: State, shift: Array, others: Array) -> tuple[Array, NeedleTerms]:
        """Return the sparse copy, and its terms of the duality gap."""
        xp, sparse, overshoot = self.xp, self._sparse(state), self._overshoot(state)
        errors = self._patches(state.observed) * self._errors(sparse, shift)
        correlations = self.atoms @ (self.padded.own * overshoot + self._patches(others))
        return sparse, NeedleTerms(
            xp.sum(xp.abs(sparse), axis=1, keepdims=True),
            xp.sum(errors**2, axis=1, keepdims=True),
            xp.sum(overshoot**2, axis=1, keepdims=True),
            xp.max(xp.abs(correlations), axis=1, keepdims=True) * self.has_needle,
        )

    def scale_duals(self, state: State, factor: Array) -> None:
        """Multiply both scaled duals, and leave the copies as they are."""
        state.errors[...] += (factor - 1) * self._overshoot(state)
        state.codes[...] += (factor - 1) * (state.codes - self._sparse(state))

    def _patches(self, signals: Array) -> Array:
        return extract_patches(signals, self.padded.patches)

    def _added(self, patches: Array) -> Array:
        return overlap_add(patches, self.padded.patches)

    def _errors(self, codes: Array, shift: Array) -> Array:
        return (self.padded.own * self.atoms.T) @ codes + self._patches(shift)

    def _sparse(self, state: State) -> Array:
        clipped = self.xp.maximum(self.xp.minimum(state.codes, state.threshold), -state.threshold)
        return (state.codes - clipped) * self.has_needle

    def _overshoot(self, state: State) -> Array:
        xp, seen, limits = self.xp, state.errors * self._patches(state.observed), state.limits
        norms = xp.sqrt(xp.sum(seen * seen, axis=1, keepdims=True))
        outside = xp.maximum(norms - xp.sqrt(limits * (1 - state.margin)), xp.zeros_like(norms))
        seen *= divide(outside * xp.sign(limits), norms)
        return seen
