"""Basis pursuit, the limit as alpha goes to zero, by continuation with any certified solver.

Alpha falls in stages, each starting from the last. If ``bound`` is below a stage's optimum, every
code with the misfit of ``z`` or less has a penalty of at least ``(bound - misfit(z) / 2) / alpha``,
which certifies ``z`` wherever it came from. With the l1 penalty the path is straight once its
support has settled, and ends at least squares on that support: so the limit is reached exactly.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from .._backend.arrays import Array, namespace, to_host
from .._maps.codes import as_csr, reconstruct
from .lasso import Lasso
from .refit import refit
from .solution import Solution, concatenate

_DECAY = 0.2
_MOST_STAGES = 16
_FIT_WITHOUT_LIMIT = 0.1
"""The factor on ``tol`` for the fit of a stage's own code, so that the exact limit goes first."""
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Continuation:
    """Turns a penalised solver into one of basis pursuit."""

    solve: Callable[..., Solution]
    critical_alpha: Callable[[Lasso, int], float]
    is_l1: bool

    def __call__(
        self, problem: Lasso, *, tol: float, max_iter: int, n_threads: int = 1, **_: Any
    ) -> Solution:
        """Return CSR codes, with the penalty as the objective. ``max_iter`` is for each stage."""
        solutions = [
            self._follow(_in_double(problem.select(slice(i, i + 1))), tol, max_iter, n_threads)
            for i in range(problem.signals.shape[0])
        ]
        solution, dtype = concatenate(solutions), to_host(problem.atoms).dtype
        return solution._replace(estimate=solution.estimate.astype(dtype))

    def _follow(self, problem: Lasso, tol: float, max_iter: int, n_threads: int) -> Solution:
        codes = scipy.sparse.csr_array((1, math.prod(problem.code_shape)))
        critical = self.critical_alpha(problem, n_threads)
        if critical == 0:
            return _solution(codes, 0.0, 0.0, 0, True)
        host, n_iter, share = problem.on_host(), 0, 1.0
        energy = _residual(host, codes)[1]

        def fits(residual: Array, misfit: float, tol: float) -> bool:
            """Tell whether a residual is small, or else out of the atoms' reach."""
            if misfit <= tol**2 * energy:
                return True
            slope = self.critical_alpha(host._replace(signals=residual), n_threads)
            return slope <= tol * critical * math.sqrt(misfit / energy)

        for level in _DECAY ** np.arange(1, _MOST_STAGES + 1):
            alpha, accuracy = float(level * critical), share * max(min(tol / 2, 0.1), level / 10)
            stage = self.solve(
                problem._replace(alpha=alpha),
                tol=accuracy,
                max_iter=max_iter,
                start=codes,
                n_threads=n_threads,
            )
            codes, n_iter = as_csr(stage.estimate), n_iter + stage.n_iter[0]
            (residual, misfit), objective = _residual(host, codes), stage.objective[0]
            penalty, gap = (objective - misfit / 2) / alpha, stage.dual_gap[0] / alpha
            if self.is_l1 and level < 10 * math.sqrt(tol):
                limit = _limit(host, codes)
                rest, norm = _residual(host, limit), _l1_norm(host, limit)
                excess = max(0.0, norm - penalty + gap + (rest[1] - misfit) / (2 * alpha))
                if excess <= tol * norm and fits(*rest, tol):
                    return _solution(limit, norm, excess, n_iter, True)
            fit_tol = tol * _FIT_WITHOUT_LIMIT if self.is_l1 else tol
            if gap <= tol * penalty and fits(residual, misfit, fit_tol):
                return _solution(codes, penalty, gap, n_iter, True)
            if not stage.converged[0]:
                break
            # What the atoms cannot reach stays in the objective, and must not loosen the next gap.
            share = 1 - misfit / (misfit + 2 * _DECAY * alpha * penalty)
        done = gap <= tol * penalty and fits(residual, misfit, tol)
        return _solution(codes, penalty, gap, n_iter, done)


def _in_double(problem: Lasso) -> Lasso:
    """A small alpha leaves a residual that single precision cannot certify."""
    xp = namespace(problem.signals)
    parts: list[Any] = [
        xp.astype(part, xp.float64) if hasattr(part, "device") else part for part in problem
    ]
    return Lasso(*parts)


def _residual(problem: Lasso, codes: scipy.sparse.csr_array) -> tuple[np.ndarray, float]:
    """Return the residual and its weighted squared norm."""
    residual = problem.signals - reconstruct(
        codes, problem.atoms, problem.spatial, problem.boundary
    )
    weights = 1 if problem.data_weights is None else problem.data_weights
    return residual, float(np.sum(weights * residual**2))


def _limit(problem: Lasso, codes: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Refit, and drop the atoms that vanish together with alpha."""
    limit = refit(problem, codes)
    norms = np.linalg.norm(problem.atoms.reshape(len(problem.atoms), -1), axis=1)
    sizes = np.abs(limit.data) * norms[limit.indices // math.prod(problem.code_shape[1:])]
    limit.data[sizes <= _ROUNDING * sizes.max(initial=0)] = 0
    limit.eliminate_zeros()
    return limit


def _l1_norm(problem: Lasso, codes: scipy.sparse.csr_array) -> float:
    weights = 1.0 if problem.penalty_weights is None else problem.penalty_weights[0]
    at = np.unravel_index(codes.indices, problem.code_shape)
    return float(np.abs(codes.data) @ np.broadcast_to(weights, problem.code_shape)[at])


def _solution(codes: scipy.sparse.csr_array, *figures: Any) -> Solution:
    return Solution(codes, *(np.array([figure]) for figure in figures))
