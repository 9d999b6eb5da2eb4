"""The patch ADMM under general stripe weights, with one system for each frequency.

The weights leave no structure but that of a convolution, so the least squares step holds the
spectrum of every atom at every tap of a patch. That suits series and small images.
"""

import numpy as np

from ...._runtime.arrays import Array, like, namespace, sample_sum
from ...._runtime.threads import ThreadPool
from ...model.patches import extract_patches
from ...objective.problems import PatchProblem
from .duality_gap import PatchTerms
from .local_steps import RELAXATION, Copies, NeedleTerms, State
from .patch_models import WeightedModels
from .splitting import STIFFNESS, Splitting


class WeightedSplitting(Splitting):
    """Its certificates are not repaired."""

    local: Copies

    def __init__(self, problem: PatchProblem, tol: float, pool: ThreadPool) -> None:
        self.models = models = WeightedModels(problem)
        xp, spectra = namespace(problem.atoms), models.convolution.spectra
        stiffness = STIFFNESS / (float(xp.max(models.energy)) or 1.0)
        super().__init__(models.padded, tol, stiffness, float(xp.max(problem.stripe_weights)))
        self.local = Copies(models.padded)
        rows = xp.moveaxis(spectra, (0, 1), (-2, -1))
        grams = xp.conj(rows) @ xp.matrix_transpose(rows)
        identity = like(np.eye(grams.shape[-1], dtype=complex), grams)
        self.resolvent = xp.linalg.inv(identity + stiffness * grams)

    def step(self, state: State) -> State:
        xp, fourier, as_maps = self.xp, self.models.convolution, self.models.as_maps
        pair, targets = self.local.split(state), self._targets(state)
        within, self.n_steps = state.errors - pair.errors, self.n_steps + 1
        wanted = fourier.unmix(fourier.to_spectrum(as_maps(targets + within - pair.errors)))
        reflected = fourier.to_spectrum(as_maps(2 * pair.codes - state.codes))
        spectra = self.mix_at_each_frequency(self.resolvent, reflected + self.stiffness * wanted)
        codes, models = (fourier.from_spectrum(each) for each in (spectra, fourier.mix(spectra)))
        state.codes[...] += RELAXATION * (xp.reshape(codes, state.codes.shape) - pair.codes)
        state.errors[...] += RELAXATION * (xp.reshape(models, targets.shape) - targets - within)
        return state

    def set_errors(self, state: State) -> None:
        state.errors[...] = self._errors(self.local.split(state))

    def measure(self, pair: State, level: Array) -> PatchTerms:
        xp, padded = self.xp, self.padded
        errors = self._errors(pair) * extract_patches(pair.observed, padded.patches)
        correlations = self.models.convolution.adjoint(self.models.as_maps(pair.errors))
        misfit, strength = (
            xp.sum(each**2, axis=1, keepdims=True) for each in (errors, pair.errors)
        )
        each = NeedleTerms(
            xp.abs(pair.codes), misfit, strength, xp.abs(correlations) * padded.has_needle
        )
        return each.add_up(
            pair.limits, -sample_sum(pair.errors * self._targets(pair), precise=True)
        )

    def _targets(self, state: State) -> Array:
        return extract_patches(state.signals, self.padded.patches)

    def _errors(self, pair: State) -> Array:
        return self.models.apply(self.models.as_maps(pair.codes)) - self._targets(pair)
