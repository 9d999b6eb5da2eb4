"""The patch-constrained problem by ADMM on any device, with a dual the size of the patch matrix.

The codes are split from a sparse copy, and the patches' errors from copies that keep within their
limits. On a circular grid the normal matrix is the atoms' Gram matrix at every needle plus a
multiple of ``D' D``, so the least squares step is exact: five matrix products, and one small
system for each frequency of a signal-sized transform.

Each copy is stored together with its scaled dual, as the sum from which a proximal map recovers
both. These two arrays are updated in place, on the CPU a cache-sized band of rows at a time.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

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
    zeros,
)
from ...._runtime.memory import batches
from ...._runtime.threads import ThreadPool
from ...model.convolution import Convolution
from ...model.geometry import pad_end
from ...model.stripes import Bands
from ...objective.duality_gap import dense_start
from ...objective.problems import PatchProblem
from .duality_gap import FIRST_MARGIN, PatchTerms, dual_bound, gap_if_feasible
from .padded_grid import PaddedGrid

_RELAXATION = 1.7
_STIFFNESS = 3.5
"""The weight of the errors' splitting against that of the codes', for an atom of unit norm."""
_CHECK_EVERY = 20
_BAND_ENTRIES = 2**19
_WORKING_COPIES = 8


class _State(NamedTuple):
    """Codes and patches have one column for each point of the grid."""

    signals: Array
    observed: Array
    limits: Array
    margin: Array
    threshold: Array
    """One over rho."""
    codes: Array
    errors: Array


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
    run = partial(iterate, tol=tol, max_iter=max_iter, check_every=_CHECK_EVERY)
    with ThreadPool(n_threads) as pool:
        for samples in batches(codes.shape[0], _sample_bytes(problem)):
            splitting = _Splitting(PaddedGrid.of(problem.select(samples)), tol, pool)
            state = splitting.start(codes[samples, ...])
            solutions.append(run(splitting.step, splitting.certify, state))
    return concatenate(solutions)


def _sample_bytes(problem: PatchProblem) -> float:
    """A patch at every point outweighs the codes when the atoms are few and large."""
    n_atoms, *patch_shape = problem.atoms.shape
    n_points = math.prod(map(max, problem.spatial, problem.code_shape[1:]))
    item_bytes = namespace(problem.signals).finfo(problem.signals.dtype).bits / 8
    return item_bytes * _WORKING_COPIES * n_points * (n_atoms + math.prod(patch_shape))


class _Splitting:
    def __init__(self, padded: PaddedGrid, tol: float, pool: ThreadPool) -> None:
        self.padded, self.tol, self.pool, self.n_steps = padded, tol, pool, 0
        self.xp = xp = namespace(padded.signals)
        grid, self.n_taps = padded.patches.lengths, math.prod(padded.patches.widths)
        self.atoms = atoms = xp.reshape(padded.atoms, (padded.atoms.shape[0], -1))
        self.has_needle = xp.reshape(padded.has_needle, (-1,))
        self.every_needle = padded.code_lengths == grid

        row = math.prod(grid[1:])
        n_rows = -(-_BAND_ENTRIES // (row * max(atoms.shape))) if is_host(atoms) else grid[0]
        self.bands = Bands(padded.patches, n_rows)
        self.columns = [(..., slice(part.start * row, part.stop * row)) for part in self.bands.rows]

        overlap = padded.shared * (2 * padded.own + padded.shared * self.n_taps)
        self.stiffness = _STIFFNESS / (padded.own**2 + overlap)
        self.coupling = self.stiffness * overlap
        gram, basis = xp.linalg.eigh(atoms @ atoms.T)
        whitener = basis.T / xp.sqrt(1 + self.stiffness * padded.own**2 * xp.abs(gram))[:, None]
        self.inverse = whitener.T @ whitener
        white = xp.reshape(whitener @ atoms, padded.atoms.shape)
        self.fourier = Convolution(white, grid, "circular")
        self.gram = self.fourier.channel_gram(xp.ones_like(gram))
        identity = like(np.eye(self.gram.shape[-1], dtype=complex), self.gram)
        self.resolvent = xp.linalg.inv(identity + self.coupling * self.gram)

    def start(self, codes: Array) -> _State:
        padded, xp, n_samples = self.padded, self.xp, codes.shape[0]
        limits = xp.reshape(padded.limits, (n_samples, 1, -1))
        level = xp.sqrt(1 + divide(sample_sum(padded.signals**2), sample_sum(padded.observed)))
        threshold = per_sample(level, limits) / (padded.own + padded.shared)
        codes = xp.reshape(pad_end(codes, padded.patches.lengths), (*codes.shape[:2], -1))
        errors = zeros((n_samples, self.atoms.shape[1], codes.shape[2]), codes)
        margin, codes = FIRST_MARGIN * xp.ones_like(threshold), codes + threshold * xp.sign(codes)
        state = _State(padded.signals, padded.observed, limits, margin, threshold, codes, errors)
        (model,) = self._images(partial(self._slices, state))
        self._each_band(partial(self._first_errors, state), padded.shared * model - padded.signals)
        return state

    def step(self, state: _State) -> _State:
        padded, self.n_steps = self.padded, self.n_steps + 1
        model, overlaps = self._images(partial(self._local_step, state), state.observed)
        pull = padded.shared * overlaps + (padded.own + padded.shared * self.n_taps) * state.signals
        correction = self._filter(self.resolvent, self.stiffness * pull - self.coupling * model)
        model = model + self._filter(self.gram, correction)
        shift = padded.shared * model - state.signals
        finish = partial(self._finish_step, state)
        self._each_band(finish, _RELAXATION * correction, _RELAXATION * shift)
        return state

    def certify(self, state: _State) -> Certificate:
        """Certify the sparse copy, and then retune the state's margin and rho."""
        xp, padded = self.xp, self.padded
        (model,) = self._images(partial(self._slices, state))
        (overlaps,) = self._images(partial(self._overlaps, state), state.observed)
        images = (state.observed, padded.shared * model - state.signals, padded.shared * overlaps)
        bands = xp.stack(self._each_band(partial(self._gap_terms, state), *images))
        sums, maxima = xp.sum(bands, axis=0), xp.max(bands, axis=0)
        alignment = -sample_sum(overlaps * state.signals, precise=True)
        terms = PatchTerms(sums[0, :], maxima[1, :], alignment, sums[2, :], maxima[3, :])
        bound, margin = dual_bound(terms, state.signals, self.tol)
        codes = xp.reshape(state.codes, (*state.codes.shape[:2], *padded.patches.lengths))
        clipped = self._clip(codes, per_sample(state.threshold, codes))
        sparse = padded.flat_codes(codes - clipped)
        if rho_may_move(self.n_steps):
            self._balance(state, terms)
        state.margin[...] = per_sample(like(margin, state.margin), state.margin)
        return Certificate(sparse, terms.size, gap_if_feasible(terms, bound))

    def _balance(self, state: _State, terms: PatchTerms) -> None:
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
        self._each_band(partial(self._scale_duals, state, factor), state.observed)
        state.threshold[...] = state.threshold * factor

    def _filter(self, matrices: Array, signals: Array) -> Array:
        spectra = self.xp.moveaxis(self.fourier.to_spectrum(signals), 1, -1)
        spectra = self.xp.sum(matrices * spectra[..., None, :], axis=-1)
        return self.fourier.from_spectrum(self.xp.moveaxis(spectra, -1, 1))

    def _each_band(self, function: Callable[..., Any], *images: Array) -> list[Any]:
        """Call ``function(columns, *patches of the images)`` on every band."""

        def visit(columns: Any, *slabs: Array) -> Any:
            return function(columns, *map(self.bands.columns, slabs))

        return self.pool.map(visit, self.columns, *map(self.bands.cut, images))

    def _images(self, function: Callable[..., list[Array]], *images: Array) -> list[Array]:
        """The same for a function that returns patches, which are added up to signals."""
        slabs = self._each_band(lambda *band: list(map(self.bands.slab, function(*band))), *images)
        return [self.bands.join(parts) for parts in zip(*slabs, strict=True)]

    def _clip(self, codes: Array, threshold: Array) -> Array:
        return self.xp.maximum(self.xp.minimum(codes, threshold), -threshold)

    def _sparse(self, state: _State, at: Any) -> Array:
        sparse = state.codes[at] - self._clip(state.codes[at], state.threshold)
        return sparse if self.every_needle else sparse * self.has_needle[at]

    def _overshoot(self, state: _State, at: Any, observed: Array) -> Array:
        """Return the errors' scaled dual: what projection within the limits takes off them."""
        xp, seen, limits = self.xp, state.errors[at] * observed, state.limits[at]
        norms = xp.sqrt(xp.sum(seen * seen, axis=1, keepdims=True))
        outside = xp.maximum(norms - xp.sqrt(limits * (1 - state.margin)), xp.zeros_like(norms))
        seen *= divide(outside * xp.sign(limits), norms)
        return seen

    def _local_step(self, state: _State, at: Any, observed: Array) -> list[Array]:
        """Take the part of the step that a needle can work out from its own patch."""
        sparse, overshoot = self._sparse(state, at), self._overshoot(state, at, observed)
        within = state.errors[at] - overshoot
        reflected = within - overshoot
        pulled = (self.stiffness * self.padded.own * self.atoms) @ reflected
        pulled += 2 * sparse - state.codes[at]
        codes = self.inverse @ pulled
        slices = self.atoms.T @ codes
        state.codes[at] += _RELAXATION * (codes - sparse)
        state.errors[at] += _RELAXATION * (self.padded.own * slices - within)
        return [slices, reflected]

    def _finish_step(self, state: _State, at: Any, correction: Array, shift: Array) -> None:
        change = (self.inverse @ self.atoms) @ correction
        state.codes[at] += change
        state.errors[at] += (self.padded.own * self.atoms.T) @ change + shift

    def _slices(self, state: _State, at: Any) -> list[Array]:
        return [self.atoms.T @ self._sparse(state, at)]

    def _overlaps(self, state: _State, at: Any, observed: Array) -> list[Array]:
        return [self._overshoot(state, at, observed)]

    def _first_errors(self, state: _State, at: Any, shift: Array) -> None:
        state.errors[at] = self.padded.own * self._slices(state, at)[0] + shift

    def _gap_terms(
        self, state: _State, at: Any, observed: Array, shift: Array, others: Array
    ) -> Array:
        """Return the band's l1 norm, fullest patch, support and worst correlation."""
        xp, own, limits = self.xp, self.padded.own, state.limits[at]
        sparse, overshoot = self._sparse(state, at), self._overshoot(state, at, observed)
        errors = observed * ((own * self.atoms.T) @ sparse + shift)
        correlations = xp.abs(self.atoms @ (own * overshoot + others)) * self.has_needle[at]
        figures = [
            sample_sum(xp.abs(sparse), precise=True),
            sample_max(divide(xp.sum(errors**2, axis=1, keepdims=True), limits)),
            sample_sum(xp.sqrt(xp.sum(overshoot**2, axis=1, keepdims=True) * limits), precise=True),
            sample_max(correlations),
        ]
        return xp.stack([xp.astype(figure, xp.float64) for figure in figures])

    def _scale_duals(self, state: _State, factor: Array, at: Any, observed: Array) -> None:
        state.errors[at] += (factor - 1) * self._overshoot(state, at, observed)
        state.codes[at] += (factor - 1) * (state.codes[at] - self._sparse(state, at))
