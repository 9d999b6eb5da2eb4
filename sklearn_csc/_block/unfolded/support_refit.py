"""Debiasing: least squares on the blocks that a network ranks first and the noise cannot explain.

A round fits a fixed number of candidate blocks and weeds out the insignificant ones. It does so in
stages, since with many candidates the fit is so noisy that true blocks look insignificant too. The
next round refills the places with the blocks that best explain the residual, so that one which the
network missed gets in. A fit that cannot be trusted gives way to the network's estimate. Every
sample costs the same, and nothing is copied to the host.
"""

import math
from typing import NamedTuple

from scipy.special import chdtri

from ..._runtime.arrays import (
    Array,
    device_of,
    divide,
    is_complex,
    like,
    namespace,
    per_sample,
    sample_sum,
    to_host,
    zeros,
)
from ..._runtime.memory import batches, require_memory
from ..._runtime.threads import check_cancelled
from ...operators._row_operator import conjugate
from ...operators._weight_maps import MatrixMap
from ..blocks import Blocks, column_inner, in_double, sample_inner

_SMALL_ERROR = 0.02
_ROUNDS = 3
_WEEDED_SHARES = (0.4, 0.6, 1.0)
"""The share of the insignificant blocks, weakest first, that each stage removes."""
_FALSE_BLOCKS = 0.005
"""How many inactive blocks of a sample pass for significant, on average."""
_RIDGE = 1e-14
"""Keeps repeated columns solvable, for columns of norm one in double precision."""


class _Fit(NamedTuple):
    """A least-squares fit to the candidates' columns, which are ``rows``; zero if weeded out."""

    rows: Array
    pseudo_inverse: Array
    coefficients: Array
    residual: Array

    @property
    def misfit(self) -> Array:
        return _energy(self.residual)

    @property
    def variances(self) -> Array:
        """Those of the coefficients, under noise of power one."""
        return namespace(self.rows).sum(namespace(self.rows).abs(self.pseudo_inverse) ** 2, axis=2)


class RefitPlan(NamedTuple):
    """What debiasing learns from the operator and the training pairs."""

    rank: int
    n_fitted: int
    """The candidate blocks of a round, few enough to leave a residual by which to judge them."""
    sparsity: float
    noise_std: float


def plan_refit(rank: int, blocks: Blocks, signals: Array, noise_std: float) -> RefitPlan:
    """Suit debiasing to signals like these."""
    n_active = to_host(_count(blocks.norms(signals) > 0))
    room = blocks.count if rank >= blocks.n_columns else 7 * rank // (8 * blocks.size)
    n_fitted = max(1, min(room, 2 * int(n_active.max()) + 4))
    return RefitPlan(rank, n_fitted, float(n_active.mean()) / blocks.count, noise_std)


def refit_bytes(shape: tuple[int, int], n_fitted_columns: int) -> float:
    """Return the memory that one sample needs, and refuse if that is too much."""
    n_bytes = 48.0 * n_fitted_columns * sum(shape)
    cure = "Pass debias=False, or use a smaller operator."
    require_memory(n_bytes + 24.0 * shape[1] * sum(shape), f"Debiasing at shape {shape}", cure)
    return n_bytes


class BlockRefit:
    """A dense double precision ``matrix``, prepared for debiasing."""

    def __init__(self, matrix: Array, block_size: int, n_vectors: int, plan: RefitPlan) -> None:
        xp, self._range = namespace(matrix), None
        if plan.rank < min(matrix.shape):  # The residual is judged only where signals can reach.
            self._range = xp.linalg.svd(matrix, full_matrices=False)[0][:, : plan.rank]
            matrix = conjugate(self._range).T @ matrix
        self._blocks = Blocks(matrix.shape[1], block_size, n_vectors, matrix)
        self._n_fitted, self._noise_std = plan.n_fitted, plan.noise_std
        self._sample_bytes = refit_bytes(matrix.shape, plan.n_fitted * self._blocks.size)
        self._norms = xp.sqrt(xp.sum(xp.abs(matrix) ** 2, axis=0))
        self._matrix = divide(matrix, self._norms)
        self._block_rows = xp.permute_dims(self._blocks.split(self._matrix), (1, 2, 0))
        overlaps = self._blocks.total(
            self._blocks.total(xp.abs(conjugate(self._matrix).T @ self._matrix) ** 2).T
        )
        own = xp.eye(self._blocks.count, dtype=overlaps.dtype, device=device_of(overlaps))
        self._distinctness = xp.clip(
            1 - xp.max(overlaps * (1 - own), axis=1) / self._blocks.size, 1e-3, 1.0
        )
        """The share of each block's energy that its nearest neighbour cannot stand in for."""
        # The energy, in units of the noise's power, that a block of pure noise rarely reaches.
        n_inactive = max(self._blocks.count * (1 - plan.sparsity), _FALSE_BLOCKS)
        chance = chdtri(to_host(self._blocks.n_entries), _FALSE_BLOCKS / n_inactive)
        self._chance = like(chance / (1 + is_complex(matrix)) + 1e-12, matrix)

    def __call__(self, measurements: Array, estimate: Array, strengths: Array) -> Array:
        """Improve on an ``estimate``, given the ``strengths`` by which blocks are first ranked."""
        parts = batches(measurements.shape[0], self._sample_bytes)
        return namespace(measurements).concat(
            [
                self._refit(measurements[part, ...], estimate[part, ...], strengths[part, ...])
                for part in parts
            ]
        )

    def _refit(self, measurements: Array, estimate: Array, strengths: Array) -> Array:
        xp, dtype = namespace(measurements), measurements.dtype
        measurements, estimate = in_double(measurements), in_double(estimate) * self._norms
        if self._range is not None:
            measurements = measurements @ conjugate(self._range)
        rounding = max(4 * float(xp.finfo(dtype).eps), 1e-10)
        noise_power = self._noise_std**2 + rounding**2 * xp.mean(
            xp.abs(measurements) ** 2, axis=(1, 2)
        )
        best = zeros((*measurements.shape[:2], self._blocks.n_columns), measurements)
        least_cost = error = xp.full_like(noise_power, xp.inf)
        for remaining in reversed(range(_ROUNDS)):
            order = xp.argsort(-strengths, axis=1, stable=True)
            chosen = order[:, : self._n_fitted]
            fit = self._weeded_fit(measurements, chosen, noise_power)
            signals = self._scatter(fit.coefficients, xp.argsort(order, axis=1))
            energies = self._blocks.inner(signals, signals)
            price = sample_sum(xp.astype(energies > 0, xp.float64) * self._chance)
            cost = fit.misfit + noise_power * price
            best = xp.where(per_sample(cost < least_cost, signals), signals, best)
            error = xp.where(cost < least_cost, self._likely_error(fit, chosen, noise_power), error)
            least_cost = xp.minimum(cost, least_cost)
            if remaining:
                strengths = self._next_strengths(fit, energies)
        # Keep the fit if it is good in itself, or if the estimate is further off than its error.
        is_sound = error <= _energy(best - estimate) / 2
        is_sound |= error <= _SMALL_ERROR * _energy(estimate)
        return xp.astype(
            divide(xp.where(per_sample(is_sound, best), best, estimate), self._norms), dtype
        )

    def _likely_error(self, fit: _Fit, chosen: Array, noise_power: Array) -> Array:
        """Return a fit's likely squared error.

        Nearly parallel columns magnify the noise, and let a block's neighbour take its place. A
        block is in doubt if its nearest neighbour would fit about as well, and counts as wrong.
        """
        xp, (_, n_vectors, n_rows) = namespace(chosen), fit.residual.shape
        variances, energies = fit.variances, column_inner(fit.coefficients, fit.coefficients)
        freedom = xp.clip(n_rows - _count(variances > 0), 1.0, None) * n_vectors
        level = xp.maximum(noise_power, fit.misfit / freedom)
        excess = (level - noise_power) * freedom

        def by_block(values: Array) -> Array:
            return xp.sum(xp.reshape(values, (*chosen.shape, -1)), axis=2)

        chance, distinctness = (
            xp.reshape(xp.take(each, xp.reshape(chosen, (-1,))), chosen.shape)
            for each in (self._chance, self._distinctness)
        )
        lead = by_block(divide(energies, variances)) * distinctness
        doubt = chance * level[:, None] + 2 * excess[:, None]
        wrong = sample_sum(xp.astype(lead < doubt, xp.float64) * by_block(energies))
        return level * n_vectors * sample_sum(variances) + excess + 2 * wrong

    def _weeded_fit(self, measurements: Array, chosen: Array, noise_power: Array) -> _Fit:
        xp, (n_samples, n_vectors, n_rows) = namespace(measurements), measurements.shape
        flat, by_block = xp.reshape(chosen, (-1,)), (*chosen.shape, self._blocks.size)
        rows = xp.reshape(xp.take(self._block_rows, flat, axis=0), (n_samples, -1, n_rows))
        chance = xp.reshape(xp.take(self._chance, flat), chosen.shape)
        fit = _least_squares(measurements, rows)
        for share in _WEEDED_SHARES:
            variances = fit.variances
            scores = divide(column_inner(fit.coefficients, fit.coefficients), variances)
            scores = xp.sum(xp.reshape(scores, by_block), axis=2) / chance
            # A missed block, or more noise than in training, shows in the residual.
            freedom = xp.clip(n_rows - _count(variances > 0), 1.0, None) * n_vectors
            level = xp.maximum(noise_power, fit.misfit / freedom)
            is_weak = scores <= level[:, None]
            n_gone = _count(scores == 0)
            n_weeded = n_gone + share * (_count(is_weak) - n_gone)
            ranks = xp.argsort(xp.argsort(scores, axis=1, stable=True), axis=1)
            stays = xp.astype(xp.astype(ranks, xp.float64) >= n_weeded[:, None], xp.float64)
            mask = xp.reshape(xp.broadcast_to(stays[..., None], by_block), (n_samples, -1, 1))
            fit = _least_squares(measurements, fit.rows * mask)
        return fit

    def _next_strengths(self, fit: _Fit, energies: Array) -> Array:
        """Rank the kept blocks but the weakest first, then the others by what they would gain."""
        xp, columns = namespace(fit.rows), MatrixMap(self._matrix)
        explained = column_inner(
            columns.adjoint(fit.rows), columns.adjoint(conjugate(fit.pseudo_inverse))
        )
        correlations = columns.adjoint(fit.residual)
        gains = column_inner(correlations, correlations) / (xp.abs(1 - explained) + 1e-6)
        n_safe = self._n_fitted - math.ceil(self._n_fitted / 8)
        is_safe = energies > xp.sort(energies, axis=1)[:, -1 - n_safe, None]
        return xp.where(is_safe, xp.full_like(energies, xp.inf), self._blocks.total(gains))

    def _scatter(self, values: Array, places: Array) -> Array:
        """Put the fitted columns' values where they belong, with zeros for all others."""
        xp, blocks, leading = namespace(values), self._blocks, values.shape[:2]
        values = xp.reshape(values, (*leading, self._n_fitted, blocks.size))
        rest = zeros((*leading, blocks.count - self._n_fitted, blocks.size), values)
        values = xp.concat([values, rest], axis=2)
        index = xp.broadcast_to(places[:, None, :, None], values.shape)
        return blocks.join(xp.take_along_axis(values, index, axis=2))


def _least_squares(measurements: Array, rows: Array) -> _Fit:
    check_cancelled()
    xp = namespace(rows)
    identity = xp.eye(rows.shape[1], dtype=rows.dtype, device=device_of(rows))
    pseudo_inverse = xp.linalg.inv(conjugate(rows) @ rows.mT + _RIDGE * identity) @ conjugate(rows)
    coefficients = measurements @ pseudo_inverse.mT
    # One step of refinement wins back the digits that the normal equations lose.
    coefficients += (measurements - coefficients @ rows) @ pseudo_inverse.mT
    return _Fit(rows, pseudo_inverse, coefficients, measurements - coefficients @ rows)


def _energy(batch: Array) -> Array:
    return sample_inner(batch, batch)


def _count(flags: Array) -> Array:
    xp = namespace(flags)
    return xp.sum(xp.astype(flags, xp.float64), axis=1)
