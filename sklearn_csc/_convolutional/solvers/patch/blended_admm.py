"""The patch ADMM under theta.

On a circular grid the normal matrix is the atoms' Gram matrix at every needle plus a multiple of
``D' D``, so the least squares step is exact: five matrix products, and one small system for each
frequency of a signal-sized transform.

The products are in `local_steps`, and compiled for the CPU in `compiled_steps`.
"""

import math

import numpy as np

from ...._runtime.arrays import Array, is_host, like, namespace, sample_sum
from ...._runtime.threads import ThreadPool
from ...model.convolution import Convolution
from ...objective.problems import PatchProblem
from .compiled_steps import CompiledSteps
from .duality_gap import PatchTerms
from .local_steps import RELAXATION, LocalSteps, State
from .padded_grid import PaddedGrid
from .splitting import STIFFNESS, Splitting

_LEAST_THETA = 0.25
"""Below this, a needle's repair does more harm to the other patches than good to its own."""


class BlendedSplitting(Splitting):
    local: LocalSteps | CompiledSteps

    def __init__(self, problem: PatchProblem, tol: float, pool: ThreadPool) -> None:
        padded, xp = PaddedGrid.of(problem), namespace(problem.signals)
        stiffness = STIFFNESS / (padded.own**2 + padded.overlap)
        super().__init__(padded, tol, stiffness, padded.own + padded.shared)
        self.n_taps, self.repairs = math.prod(padded.patches.widths), problem.theta >= _LEAST_THETA
        self.coupling = stiffness * padded.overlap
        atoms = xp.reshape(padded.atoms, (padded.atoms.shape[0], -1))
        gram, basis = xp.linalg.eigh(atoms @ atoms.T)
        whitener = basis.T / xp.sqrt(1 + self.stiffness * padded.own**2 * xp.abs(gram))[:, None]
        shared = (padded, whitener.T @ whitener, self.stiffness)
        self.local = CompiledSteps(*shared, pool) if is_host(atoms) else LocalSteps(*shared)
        white = xp.reshape(whitener @ atoms, padded.atoms.shape)
        self.fourier, self.gram = _frequency_grams(white, padded.patches.lengths)
        identity = like(np.eye(self.gram.shape[-1], dtype=complex), self.gram)
        self.resolvent = xp.linalg.inv(identity + self.coupling * self.gram)

    def set_errors(self, state: State) -> None:
        model, _ = self.local.synthesise(self.local.split(state))
        self.local.set_errors(state, self.padded.shared * model - state.signals)

    def step(self, state: State) -> State:
        padded, self.n_steps = self.padded, self.n_steps + 1
        model, overlaps = self.local.begin(state)
        target = (
            padded.shared * overlaps + (padded.own + padded.shared * self.n_taps) * state.signals
        )
        correction = self._filter(self.resolvent, self.stiffness * target - self.coupling * model)
        model = model + self._filter(self.gram, correction)
        shift = padded.shared * model - state.signals
        self.local.finish(state, RELAXATION * correction, RELAXATION * shift)
        return state

    def measure(self, pair: State, level: Array) -> PatchTerms:
        shared = self.padded.shared
        model, overlaps = self.local.synthesise(pair)
        each = self.local.measure(pair, shared * model - pair.signals, shared * overlaps, level)
        return each.add_up(pair.limits, -sample_sum(overlaps * pair.signals, precise=True))

    def _filter(self, matrices: Array, signals: Array) -> Array:
        spectra = self.mix_at_each_frequency(matrices, self.fourier.to_spectrum(signals))
        return self.fourier.from_spectrum(spectra)


def _frequency_grams(atoms: Array, grid: tuple[int, ...]) -> tuple[Convolution, Array]:
    """Return the grid's transform, and ``D D*`` at its frequencies, as ``(*frequencies, C, C)``.

    That is the transform of the atoms' correlations, which are added up on a small grid first.
    """
    xp, leads = namespace(atoms), tuple(length - 1 for length in atoms.shape[2:])
    small = Convolution(atoms, [2 * lead + 1 for lead in leads], "circular")
    grams = xp.moveaxis(small.channel_gram(xp.ones_like(small.energy)), (-2, -1), (0, 1))
    fourier = Convolution(
        xp.roll(small.from_spectrum(grams), leads, axis=small.axes), grid, "circular"
    )
    lags = xp.roll(
        fourier.from_spectrum(fourier.spectra), tuple(-m for m in leads), axis=small.axes
    )
    return fourier, xp.moveaxis(fourier.to_spectrum(lags), (0, 1), (-2, -1))
