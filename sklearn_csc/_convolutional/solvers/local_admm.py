"""Global pursuit by bi-level consensus: Algorithm 1 of Papyan, Sulam and Elad, Part II.

Every patch keeps its own copy of its stripe. The copies must agree with one global code, and their
centres with a sparse code. Each iteration

1. thresholds the centres, and averages the stripes into the global code;
2. fits each stripe to its patch, close to those two, which is a product with a fixed matrix;
3. updates the multipliers.

A copy is stored with its multiplier added, so there is one array of stripes and not two.

There is a patch wherever an atom can touch the signal, so all entries lie in equally many. Where
an entry is outside the signal, missing or of low weight, a patch is drawn towards its own previous
fit instead. That proximal term keeps the matrix the same for all patches, and the optimum too.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._optim.rho import rho_factor, rho_may_move
from ..._optim.solution import Solution, concatenate
from ..._optim.stopping import Certificate, iterate
from ..._runtime.arrays import Array, divide, namespace, per_sample, sample_max, sample_sum, zeros
from ..._runtime.memory import batches, require_memory
from ..._runtime.threads import ThreadPool
from ..model.geometry import fold_atoms
from ..model.stripes import Bands, band_rows, centred_stripes, footprints, stripe_dictionary
from ..model.windows import Windows
from ..objective.duality_gap import DenseData, dense_start
from ..objective.penalty import SeparablePenalty
from ..objective.problems import PenalizedProblem, Problem
from .proximal_gradient import ProximalGradient

_RELAXATION = 1.8
_CENTRE_WEIGHT, _HARD_CENTRE_WEIGHT = 0.3, 3.0
"""The rho of a coefficient's centre, over the sum of those of its copies. The paper gives every
copy the centre's rho, which takes several times as many iterations."""
_FIRST_RHO = 2.0
_DUAL_TO_PRIMAL = 0.5
_BALANCE_EVERY, _BALANCE_UNTIL = 10, 1000
_STRIPE_COPIES, _BAND_COPIES = 2, 4


class _Band(NamedTuple):
    """The patches of some rows, as columns."""

    stripes: Array
    centres: Array
    fits: Array
    targets: Array
    weights: Array


class _AllBands(tuple[_Band, ...]):
    """Built from separate arguments like a named tuple, so that samples can be taken from it."""

    def __new__(cls, *bands: _Band) -> "_AllBands":
        return super().__new__(cls, bands)


class _State(NamedTuple):
    data: DenseData
    rho: Array
    rescale: Array
    """The last rho over the present one, which the multipliers have yet to be multiplied by."""
    bands: _AllBands
    consensus: Array
    sparse: Array
    direction: Array


def local_admm(
    problem: PenalizedProblem[SeparablePenalty],
    *,
    tol: float,
    max_iter: int,
    start: Array | None = None,
    n_threads: int = 1,
    make_rule: type[ProximalGradient] = ProximalGradient,
) -> Solution:
    """Solve to a relative duality gap of ``tol``, on the device of the signals."""
    sample_bytes = _require_room(problem)
    codes, solutions = dense_start(problem, start), []
    with ThreadPool(n_threads) as pool:
        for samples in batches(codes.shape[0], sample_bytes):
            part = problem.select(samples)
            consensus = Consensus(make_rule(part), pool)
            state = consensus.start(codes[samples, ...], DenseData.of(part))
            tols = np.full(codes.shape[0], tol)[samples]
            solutions.append(
                iterate(consensus.step, consensus.certify, state, tol=tols, max_iter=max_iter)
            )
    return concatenate(solutions)


def _layout(problem: Problem) -> tuple[Windows, Windows, Windows]:
    """Return the patches, their stripes, and the centres of those."""
    atom_shape = fold_atoms(problem.atoms, problem.spatial, problem.boundary).shape[2:]
    circular, lengths = problem.boundary == "circular", problem.code_shape[1:]
    patches = footprints(problem.spatial, atom_shape, "circular" if circular else "full")
    margins = tuple((more - n) // 2 for more, n in zip(patches.counts, lengths, strict=True))
    stripes = centred_stripes(lengths, atom_shape, circular)
    leads = tuple(lead + margin for lead, margin in zip(stripes.leads, margins, strict=True))
    centres = Windows(lengths, (1,) * len(lengths), margins, patches.counts, circular)
    return patches, stripes._replace(leads=leads, counts=patches.counts), centres


def _require_room(problem: Problem) -> float:
    """Return the bytes that one sample takes, unless that is too much."""
    patches, stripes, _ = _layout(problem)
    n_atoms, n_channels = problem.atoms.shape[:2]
    stripe, patch = n_atoms * math.prod(stripes.widths), n_channels * math.prod(patches.widths)
    item_bytes = namespace(problem.signals).finfo(problem.signals.dtype).bits / 8
    n_rows, *others = patches.counts
    in_band = min(n_rows, band_rows(patches.counts, stripe))  # A band's step makes copies of it.
    stripe_rows = _STRIPE_COPIES * n_rows + _BAND_COPIES * in_band
    sample_bytes = item_bytes * math.prod(others) * (stripe_rows * stripe + 4 * n_rows * patch)
    require_memory(
        sample_bytes + item_bytes * 4 * patch * (stripe + patch),
        f"The stripes that solver='local_admm' keeps for one code of shape {problem.code_shape}",
        "Use solver='local_ista' or solver='auto', which keep none.",
    )
    return sample_bytes


class Consensus:
    """Works on unit-norm atoms, so that rho has no units."""

    def __init__(self, rule: ProximalGradient, pool: ThreadPool) -> None:
        problem, xp = rule.problem, rule.xp
        self.rule, self.penalty, self.pool, self.xp, self.n_steps = (
            rule,
            problem.penalty,
            pool,
            xp,
            0,
        )
        norms = xp.sqrt(rule.convolution.energy)
        inverse_norms = divide(xp.ones_like(norms), norms)
        self.scales = xp.reshape(inverse_norms, (1, -1) + (1,) * len(problem.spatial))
        patches, stripes, centres = _layout(problem)
        self.patch_size, self.n_shifts = math.prod(patches.widths), math.prod(stripes.widths)
        n_rows = band_rows(patches.counts, norms.shape[0] * self.n_shifts)
        self.patches, self.stripes = Bands(patches, n_rows), Bands(stripes, n_rows)
        self.centres = Bands(centres, n_rows)
        self.coverage = stripes.spread(zeros(stripes.counts, norms) + 1)
        middle = 0
        for width, length in zip(stripes.widths, patches.widths, strict=True):
            middle = middle * width + length - 1
        self.middle = slice(middle, None, self.n_shifts)
        self.centre_weight = _CENTRE_WEIGHT if self.penalty.convex else _HARD_CENTRE_WEIGHT
        self.stiffness = self.centre_weight * self.n_shifts
        # By Woodbury's identity the fit needs only a system of the size of a patch.
        self.dictionary = stripe_dictionary(
            problem.atoms * per_sample(inverse_norms, problem.atoms), stripes
        )
        damped = xp.asarray(self.dictionary, copy=True)
        damped[:, self.middle] /= 1 + self.stiffness
        eigenvalues, self.basis = xp.linalg.eigh(damped @ self.dictionary.T)
        self.eigenvalues, self.pseudo_inverse = xp.abs(eigenvalues)[:, None], damped.T @ self.basis

    def start(self, codes: Array, data: DenseData) -> _State:
        xp, codes = self.xp, divide(codes, self.scales)
        weights = xp.ones_like(data.signals) if data.weights is None else data.weights
        weights = divide(weights, per_sample(sample_max(weights), weights))
        stripes, centres, targets, weights = (
            [bands.columns(slab) for slab in bands.cut(array)]
            for bands, array in (
                (self.stripes, codes),
                (self.centres, codes),
                (self.patches, data.signals),
                (self.patches, weights),
            )
        )
        fits = [self.dictionary @ part for part in stripes]
        bands = _AllBands(*map(_Band, stripes, centres, fits, targets, weights))
        ones = zeros((codes.shape[0],), codes) + 1
        # Hard thresholding cycles unless its steps are as short as safe gradient steps.
        rho = _FIRST_RHO if self.penalty.convex else self.rule.curvature / self.centre_weight
        return _State(data, rho * ones, ones, bands, codes, codes, xp.zeros_like(data.signals))

    def step(self, state: _State) -> _State:
        data = state.data
        shift = per_sample(state.rho, state.bands[0].fits) * (self.patch_size / self.n_shifts)
        update = partial(self._update, shift, per_sample(state.rescale, shift))
        slabs = self.stripes.cut(state.consensus), self.centres.cut(state.sparse)
        results = self.pool.map(update, state.bands, *slabs)
        bands, stripe_sums, centre_sums, errors = zip(*results, strict=True)
        consensus = self.stripes.join(stripe_sums) / self.coverage
        centres, direction = self.centres.join(centre_sums), self.patches.join(errors)
        stiffness = self.centre_weight * state.rho
        if data.weights is not None:
            stiffness = stiffness * sample_max(data.weights)
        steps = divide(self.xp.ones_like(data.alphas), per_sample(stiffness, centres))
        alphas = self.rule.next_alphas(state.sparse, steps * self.scales**2, data)
        sparse = self.penalty.prox(centres, steps * alphas, self.scales)
        rho = self._balance(state.rho, centres, sparse)
        return _State(data, rho, state.rho / rho, _AllBands(*bands), consensus, sparse, direction)

    def certify(self, state: _State) -> Certificate:
        direction = state.direction / self.patch_size  # Each entry lies in that many patches.
        return self.rule.certify(state.sparse * self.scales, state.data, direction)

    def _balance(self, rho: Array, centres: Array, sparse: Array) -> Array:
        """Move rho so that the centres' multipliers are about as large as the sparse code."""
        self.n_steps += 1
        if not (self.penalty.convex and rho_may_move(self.n_steps, _BALANCE_EVERY, _BALANCE_UNTIL)):
            return rho
        multipliers, size = sample_sum((centres - sparse) ** 2), sample_sum(sparse**2)
        moved = rho * rho_factor(multipliers, _DUAL_TO_PRIMAL * size)
        return self.xp.clip(
            self.xp.where(self.xp.minimum(multipliers, size) > 0, moved, rho), 1e-6, 1e6
        )

    def _update(
        self, shift: Array, rescale: Array, band: _Band, consensus: Array, sparse: Array
    ) -> tuple[_Band, Array, Array, Array]:
        """Steps 2 and 3 on a band, which also hands in its stripes, centres and errors."""
        agreed, sparse = self.stripes.columns(consensus), self.centres.columns(sparse)
        stripe_dual, centre_dual = (
            rescale * (band.stripes - agreed),
            rescale * (band.centres - sparse),
        )
        stripes, middle = agreed - stripe_dual, (slice(None), self.middle, slice(None))
        stripes[middle] = (stripes[middle] + self.stiffness * (sparse - centre_dual)) / (
            1 + self.stiffness
        )
        targets = band.fits + band.weights * (band.targets - band.fits)
        correction = (self.basis.T @ (targets - self.dictionary @ stripes)) / (
            self.eigenvalues + shift
        )
        stripes += self.pseudo_inverse @ correction
        errors = shift * (self.basis @ correction)
        band = band._replace(
            centres=sparse + centre_dual + _RELAXATION * (stripes[middle] - sparse),
            stripes=agreed + stripe_dual + _RELAXATION * (stripes - agreed),
            fits=band.fits + _RELAXATION * (targets - errors - band.fits),
        )
        return (
            band,
            self.stripes.slab(band.stripes),
            self.centres.slab(band.centres),
            self.patches.slab(errors),
        )
