"""The patch-constrained problem by ADMM on any device, with a dual the size of the patch matrix.

The codes are split from a sparse copy, and the patches' errors from copies that keep within their
limits. On a circular grid the normal matrix is the atoms' Gram matrix at every needle plus a
multiple of ``D' D``, so the least squares step is exact: five matrix products, and one small
system for each frequency of a signal-sized transform.

The worst patch and the worst correlation decide the certificate, and they lag far behind the rest.
With a large theta, a needle can mend both by itself, at only its own share of the gap. So the
certificate is that of a repaired copy of the iterates.

The products are in `local_steps`, and compiled for the CPU in `compiled_steps`.
"""

import math
from functools import partial

import numpy as np

from ...._optim.rho import rho_factor, rho_may_move
from ...._optim.solution import Solution, concatenate
from ...._optim.stopping import Certificate, iterate
from ...._runtime.arrays import (
    Array,
    divide,
    is_host,
    like,
    namespace,
    per_sample,
    sample_max,
    sample_sum,
)
from ...._runtime.memory import batches
from ...._runtime.threads import ThreadPool
from ...model.convolution import Convolution
from ...objective.duality_gap import dense_start
from ...objective.problems import PatchProblem
from .compiled_steps import CompiledSteps
from .duality_gap import FIRST_MARGIN, PatchTerms, dual_bound, gap_if_feasible
from .local_steps import RELAXATION, LocalSteps, State
from .padded_grid import PaddedGrid

_STIFFNESS = 2.5
"""The weight of the errors' splitting against that of the codes', for an atom of unit norm."""
_RETUNE_EVERY, _CHECK_EVERY = 21, 7
"""Only repaired certificates on the CPU are worth checking between two retunings."""
_WORTH_REPAIR = (30.0, 8.0, 4.0, 2.0)
"""The widest gaps, over the tolerance, after which a pair is measured and repaired once more."""
_LEAST_THETA = 0.25
"""Below this, a needle's repair does more harm to the other patches than good to its own."""
_WORKING_COPIES = 8


def patch_admm(
    problem: PatchProblem,
    *,
    tol: float,
    max_iter: int,
    start: Array | None = None,
    n_threads: int = 1,
) -> Solution:
    """Meet every limit with a relative duality gap of ``tol``, on the device of the signals."""
    codes, solutions = dense_start(problem, start), []
    period = _CHECK_EVERY if problem.theta >= _LEAST_THETA and is_host(codes) else _RETUNE_EVERY
    run = partial(iterate, tol=tol, max_iter=max_iter, check_every=period)
    with ThreadPool(n_threads) as pool:
        for samples in batches(codes.shape[0], _sample_bytes(problem)):
            splitting = _Splitting(PaddedGrid.of(problem.select(samples)), tol, pool)
            state = splitting.start(codes[samples, ...])
            found = run(splitting.step, splitting.certify, state)
            solutions.append(found._replace(estimate=splitting.local.flat_codes(found.estimate)))
    return concatenate(solutions)


def _sample_bytes(problem: PatchProblem) -> float:
    """A patch at every point outweighs the codes when the atoms are few and large."""
    n_atoms, *patch_shape = problem.atoms.shape
    n_points = math.prod(map(max, problem.spatial, problem.code_shape[1:]))
    item_bytes = namespace(problem.signals).finfo(problem.signals.dtype).bits / 8
    return item_bytes * _WORKING_COPIES * n_points * (n_atoms + math.prod(patch_shape))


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


class _Splitting:
    def __init__(self, padded: PaddedGrid, tol: float, pool: ThreadPool) -> None:
        self.padded, self.tol, self.n_steps = padded, tol, 0
        self.xp = xp = namespace(padded.signals)
        self.n_taps = math.prod(padded.patches.widths)
        atoms = xp.reshape(padded.atoms, (padded.atoms.shape[0], -1))
        overlap = padded.shared * (2 * padded.own + padded.shared * self.n_taps)
        self.stiffness = _STIFFNESS / (padded.own**2 + overlap)
        self.coupling, self.repairs = self.stiffness * overlap, padded.shared <= 1 - _LEAST_THETA
        gram, basis = xp.linalg.eigh(atoms @ atoms.T)
        whitener = basis.T / xp.sqrt(1 + self.stiffness * padded.own**2 * xp.abs(gram))[:, None]
        shared = (padded, whitener.T @ whitener, self.stiffness)
        self.local = CompiledSteps(*shared, pool) if is_host(atoms) else LocalSteps(*shared)
        white = xp.reshape(whitener @ atoms, padded.atoms.shape)
        self.fourier, self.gram = _frequency_grams(white, padded.patches.lengths)
        identity = like(np.eye(self.gram.shape[-1], dtype=complex), self.gram)
        self.resolvent = xp.linalg.inv(identity + self.coupling * self.gram)

    def start(self, codes: Array) -> State:
        padded, xp = self.padded, self.xp
        level = xp.sqrt(1 + divide(sample_sum(padded.signals**2), sample_sum(padded.observed)))
        threshold = xp.reshape(level, (-1, 1, 1)) / (padded.own + padded.shared)
        codes = codes + per_sample(threshold[:, 0, 0], codes) * xp.sign(codes)
        margin = FIRST_MARGIN * xp.ones_like(threshold)
        state = State(padded.signals, margin, threshold, *self.local.lay_out(codes))
        model, _ = self.local.synthesise(self.local.split(state))
        self.local.set_errors(state, padded.shared * model - padded.signals)
        return state

    def step(self, state: State) -> State:
        padded, self.n_steps = self.padded, self.n_steps + 1
        model, overlaps = self.local.begin(state)
        pull = padded.shared * overlaps + (padded.own + padded.shared * self.n_taps) * state.signals
        correction = self._filter(self.resolvent, self.stiffness * pull - self.coupling * model)
        model = model + self._filter(self.gram, correction)
        shift = padded.shared * model - state.signals
        self.local.finish(state, RELAXATION * correction, RELAXATION * shift)
        return state

    def certify(self, state: State) -> Certificate:
        """Certify the sparse copy, and then retune the state's margin and rho."""
        xp, pair = self.xp, self.local.split(state)
        level = state.threshold * (self.repairs / self.stiffness)
        terms = self._measure(pair, level)
        bound, margin = dual_bound(terms, state.signals, self.tol)
        for widest in _WORTH_REPAIR:
            goal = self.tol * terms.size
            hopeful = (terms.size - bound < widest * goal) & (gap_if_feasible(terms, bound) > goal)
            hopeful &= level[:, 0, 0] > 0
            if not self.repairs or (is_host(hopeful) and not hopeful.any()):
                break
            level = level * per_sample(xp.astype(hopeful, level.dtype), level)
            latest = self._measure(pair, level)
            terms = PatchTerms(*map(partial(xp.where, hopeful), latest, terms))
            bound = xp.maximum(bound, terms.bound)
        if rho_may_move(self.n_steps, _RETUNE_EVERY):
            self._balance(state, terms)
        if self.n_steps % _RETUNE_EVERY == 0:
            state.margin[...] = per_sample(like(margin, state.margin), state.margin)
        return Certificate(pair.codes, terms.size, gap_if_feasible(terms, bound))

    def _measure(self, pair: State, level: Array) -> PatchTerms:
        xp, shared = self.xp, self.padded.shared
        model, overlaps = self.local.synthesise(pair)
        each = self.local.measure(pair, shared * model - pair.signals, shared * overlaps, level)
        return PatchTerms(
            sample_sum(each.size, precise=True),
            xp.astype(sample_max(divide(each.squared_error, pair.limits)), xp.float64),
            -sample_sum(overlaps * pair.signals, precise=True),
            sample_sum(xp.sqrt(each.squared_overshoot * pair.limits), precise=True),
            xp.astype(sample_max(each.correlation), xp.float64),
        )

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

    def _filter(self, matrices: Array, signals: Array) -> Array:
        spectra = self.xp.moveaxis(self.fourier.to_spectrum(signals), 1, -1)
        spectra = self.xp.sum(matrices * spectra[..., None, :], axis=-1)
        return self.fourier.from_spectrum(self.xp.moveaxis(spectra, -1, 1))
