"""Solving the l2,1 lasso: block ISTA, Newton's method where that is slow, and the refit."""

from collections.abc import Iterator

import numpy as np

from .._optim.debias import guarded_refit, noise_probes, refit
from .._optim.gcv import (
    PERTURBATION,
    Residual,
    draw_probes,
    minimise_gcv,
    representatives,
    summarize_residuals,
)
from .._optim.solution import Solution, Status
from .._optim.stopping import take_samples
from .._runtime.arrays import Array, is_complex, is_host, like, namespace
from ..operators._linear_map import LinearMap, host_matrix
from ..operators._real_form import as_complex, as_real
from ..operators._structured import as_map
from ..operators._weight_maps import on_rows
from .bista import Lasso, bista, critical_alpha
from .blocks import in_double
from .newton import MOST_STEPS, newton
from .steps import column_norms

_PATIENCE = 1000
"""The iterations of fast block ISTA after which Newton's method takes over, if it can."""
_MOST_NEWTON_COLUMNS = 1500
_REFIT_ACCURACY = 1e-10
_SCORE_SLACK = 0.02
"""Correlated columns predict equally well over a range of alpha, whose top recovers best."""
_ROUND = 15
"""The iterations between two looks at the score."""


def solve(
    measurements: Array, *, lasso: Lasso, accelerated: bool, tol: float, max_iter: int, debias: bool
) -> Solution:
    """Solve a batch of shape ``(n_samples, n_vectors, n_rows)``."""
    may_switch = (
        accelerated and max_iter > _PATIENCE + MOST_STEPS and _suits_newton(lasso, measurements)
    )
    limit = _PATIENCE if may_switch else max_iter
    solution = bista(lasso, measurements, accelerated=accelerated, tol=tol, max_iter=limit)
    if may_switch and (solution.status == Status.MAX_ITER).any():
        _finish_by_newton(lasso, measurements, solution, tol)
        solution = _resume(lasso, measurements, solution, tol, max_iter)
    if not debias:
        return solution
    return solution._replace(estimate=_debiased(lasso, measurements, solution.estimate))


def _suits_newton(lasso: Lasso, measurements: Array) -> bool:
    """It needs a small matrix on the host, and so an operator that is linear over its own field."""
    (n_rows, n_columns), operator = lasso.operator.shape, lasso.operator
    if not is_host(measurements) or n_columns > _MOST_NEWTON_COLUMNS or n_rows * n_columns > 2**24:
        return False
    if not is_complex(measurements):
        return True
    linear = LinearMap(operator, np.empty(0))
    probe = linear.probe() + 0j
    image = linear.forward(probe)
    return bool(
        np.linalg.norm(linear.forward(1j * probe) - 1j * image) <= 1e-5 * np.linalg.norm(image)
    )


def _finish_by_newton(
    lasso: Lasso, measurements: np.ndarray, solution: Solution, tol: float
) -> None:
    """Overwrite the unconverged samples of a solution, where Newton's method does better."""
    matrix, precise = host_matrix(lasso.operator), in_double(measurements)
    for index in np.flatnonzero(solution.status == Status.MAX_ITER):
        found = newton(matrix, lasso.blocks(precise), precise[index], lasso.alpha, tol, MOST_STEPS)
        if found.dual_gap[0] < solution.dual_gap[index]:
            _overwrite(solution, np.array([index]), found)


def _overwrite(solution: Solution, samples: np.ndarray, later: Solution) -> None:
    solution.estimate[samples], solution.status[samples] = later.estimate, later.status
    solution.objective[samples], solution.dual_gap[samples] = later.objective, later.dual_gap
    solution.n_iter[samples] += later.n_iter


def _resume(
    lasso: Lasso, measurements: np.ndarray, solution: Solution, tol: float, max_iter: int
) -> Solution:
    """Spend the rest of the iterations on the samples that are still unconverged."""
    left = np.flatnonzero(solution.status == Status.MAX_ITER)
    if len(left):
        spent = int(solution.n_iter[left].max())
        found = bista(
            lasso,
            measurements[left],
            accelerated=True,
            tol=tol,
            max_iter=max_iter - spent,
            start=solution.estimate[left],
        )
        _overwrite(solution, left, found)
    return solution


def _debiased(lasso: Lasso, measurements: Array, signals: Array) -> Array:
    """Refit the active blocks, with each sample as one real row in double precision."""
    xp, precise, start = namespace(signals), in_double(measurements), in_double(signals)
    linear, blocks = as_map(lasso.operator, precise), lasso.blocks(precise)
    has_two_parts = is_complex(precise)

    def to_row(batch: Array) -> Array:
        return as_real(xp.reshape(batch, (batch.shape[0], -1)), has_two_parts)

    def to_batch(rows: Array) -> Array:
        return xp.reshape(as_complex(rows, has_two_parts), (*precise.shape[:2], -1))

    def forward(rows: Array) -> Array:
        return to_row(on_rows(linear.forward, to_batch(rows)))

    def adjoint(rows: Array) -> Array:
        return to_row(on_rows(linear.adjoint, to_batch(rows)))

    free = blocks.spread(xp.astype(blocks.norms(start) > 0, xp.float64))
    if lasso.scales is not None:
        energies = column_norms(lasso.operator) ** 2
        free = free / like(np.where(energies > 0, energies, 1.0), free)

    def fit(data: Array, start: Array) -> tuple[Array, Array]:
        return refit(
            forward,
            adjoint,
            lambda rows: to_row(to_batch(rows) * free),
            data,
            start,
            _REFIT_ACCURACY,
        )

    data = to_row(precise)
    probes = like(noise_probes(data.shape[1]), data)
    return like(to_batch(guarded_refit(forward, fit, data, to_row(start), probes)[0]), signals)


def cross_validate(lasso: Lasso, measurements: Array) -> float:
    """Return the alpha of least GCV."""
    xp, (n_samples, n_vectors, _) = namespace(measurements), measurements.shape
    chosen = representatives(n_samples, n_vectors * max(lasso.operator.shape))
    data = take_samples(measurements, chosen)
    if (largest := critical_alpha(lasso, data)) == 0:
        return 1.0
    probes, linear, blocks = (
        draw_probes(data),
        as_map(lasso.operator, in_double(data)),
        lasso.blocks(data),
    )
    # The weight that pure noise of deviation one just reaches.
    gain = float(xp.mean(blocks.norms(on_rows(linear.adjoint, in_double(probes))))) or 1.0
    signals = None

    def fits(alpha: float) -> Iterator[Residual]:
        nonlocal signals
        size, limits = PERTURBATION * alpha / gain, {"max_iter": _ROUND, "check_every": _ROUND}
        both, problem = xp.concat([data, data + size * probes]), lasso._replace(alpha=alpha)
        while True:
            signals = bista(
                problem, both, accelerated=True, tol=-1, start=signals, **limits
            ).estimate
            residuals = in_double(both) - on_rows(linear.forward, in_double(signals))
            yield summarize_residuals(residuals, in_double(probes), size)

    return minimise_gcv(fits, 0.15 * largest, _SCORE_SLACK)[0]
