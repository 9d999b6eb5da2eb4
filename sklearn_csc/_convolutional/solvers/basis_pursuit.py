"""Basis pursuit, the limit as alpha goes to zero, by continuation with any certified solver.

Alpha falls in stages, each starting from the last. If ``bound`` is below a stage's optimum, every
code with the misfit of ``z`` or less has a penalty of at least ``(bound - misfit(z) / 2) / alpha``,
which certifies ``z`` wherever it came from. With the l1 penalty the path is straight once its
support has settled, and ends at least squares on that support: so the limit is reached exactly.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._optim.solution import Solution, Status, concatenate
from ..._runtime.arrays import to_host
from ..model.codes import as_csr
from ..objective.l1 import L1
from ..objective.problems import BoundedProblem, Problem, SparseProblem
from ..working_set.synthesis import reconstruct
from .debias import refit_codes

_DECAY = 0.2
_MOST_STAGES = 16
_FIT_WITHOUT_LIMIT = 0.1
"""The factor on ``tol`` for the fit of a stage's own code, so that the exact limit goes first."""


class _Candidate(NamedTuple):
    codes: scipy.sparse.csr_array
    penalty: float
    gap: float
    residual: np.ndarray
    misfit: float


@dataclass(frozen=True)
class Continuation:
    """Turns a penalised solver into one of basis pursuit."""

    solve: Callable[..., Solution]
    critical_alpha: Callable[[SparseProblem, int], np.ndarray]

    def __call__(
        self, problem: BoundedProblem, *, tol: float, max_iter: int, n_threads: int = 1, **_: Any
    ) -> Solution:
        """Return CSR codes, with the penalty as the objective. ``max_iter`` is for each stage."""
        dtype = to_host(problem.atoms).dtype
        rounding = max(1e-9, 4 * float(np.finfo(dtype).eps))
        # A small alpha leaves a residual that single precision cannot certify.
        paths = (_Path(self, each.in_double(), rounding, n_threads) for each in problem.samples())
        solution = concatenate([path.follow(tol, max_iter) for path in paths])
        return solution._replace(estimate=solution.estimate.astype(dtype))


class _Path:
    """The solutions of one sample as alpha falls."""

    def __init__(
        self, method: Continuation, problem: BoundedProblem, rounding: float, n_threads: int
    ) -> None:
        self.method, self.problem, self.host = method, problem, problem.on_host()
        self.rounding, self.n_threads, self.n_iter = rounding, n_threads, 0
        self.critical = float(method.critical_alpha(problem, n_threads)[0])
        nothing = scipy.sparse.csr_array((1, math.prod(problem.code_shape)))
        self.origin = _Candidate(nothing, 0.0, 0.0, *_residual(self.host, nothing))

    def follow(self, tol: float, max_iter: int) -> Solution:
        """Stop at a certified code; but while that is sparse, go on for its faintest atoms."""
        weights, best, last = self.host.data_weights, None, self.origin
        n_observed = self.host.signals.size if weights is None else np.count_nonzero(weights)
        is_l1 = type(self.problem.penalty) is L1
        for alpha, last in self._stages(tol, max_iter):
            crowded = 2 * last.codes.nnz > n_observed
            if best is not None and crowded:
                break
            if is_l1 and alpha < 10 * math.sqrt(tol) * self.critical:
                limit = self._limit(last, alpha)
                if self._meets(limit, tol, tol):
                    best = limit
                    if crowded or self._meets(limit, tol, 10 * self.rounding):
                        break
            fit_tol = tol * _FIT_WITHOUT_LIMIT if is_l1 else tol
            if best is None and self._meets(last, tol, fit_tol):
                break
        codes, penalty, gap, *_ = best or last
        met = best is not None or self._meets(last, tol, tol)
        status = Status.CONVERGED if met else Status.MAX_ITER
        return Solution.of_one(codes, penalty, gap, self.n_iter, status)

    def _stages(self, tol: float, max_iter: int) -> Iterator[tuple[float, _Candidate]]:
        codes, share = self.origin.codes, 1.0
        for count in range(1, _MOST_STAGES + 1) if self.critical else ():
            alpha = self.critical * _DECAY**count
            stage = self.method.solve(
                self.problem.penalized(alpha),
                tol=share * max(min(tol / 2, 0.1), _DECAY**count / 10),
                max_iter=max_iter,
                start=codes,
                n_threads=self.n_threads,
            )
            codes, self.n_iter = as_csr(stage.estimate), self.n_iter + stage.n_iter[0]
            residual, misfit = _residual(self.host, codes)
            penalty = (stage.objective[0] - misfit / 2) / alpha
            yield alpha, _Candidate(codes, penalty, stage.dual_gap[0] / alpha, residual, misfit)
            if not stage.converged[0]:
                return
            # What the atoms cannot reach stays in the objective, and must not loosen the next gap.
            share = 1 - misfit / (misfit + 2 * _DECAY * alpha * penalty)

    def _limit(self, stage: _Candidate, alpha: float) -> _Candidate:
        """Refit, and drop the atoms that vanish together with alpha."""
        codes, atoms = refit_codes(self.host, stage.codes)[0], self.host.atoms
        norms = np.linalg.norm(atoms.reshape(len(atoms), -1), axis=1)
        sizes = np.abs(codes.data) * norms[codes.indices // (codes.shape[1] // len(atoms))]
        codes.data[sizes <= self.rounding * sizes.max(initial=0)] = 0
        codes.eliminate_zeros()
        penalty = float(self.host.penalty.sparse_value(codes, self.host.code_shape)[0])
        residual, misfit = _residual(self.host, codes)
        gap = stage.gap + penalty - stage.penalty + (misfit - stage.misfit) / (2 * alpha)
        return _Candidate(codes, penalty, max(gap, 0.0), residual, misfit)

    def _meets(self, candidate: _Candidate, tol: float, fit_tol: float) -> bool:
        """Tell whether the gap is small, and the residual small or else out of the atoms' reach."""
        if candidate.gap > tol * candidate.penalty:
            return False
        if candidate.misfit <= fit_tol**2 * self.origin.misfit:
            return True
        rest = self.host.replace(signals=candidate.residual)
        allowed = fit_tol * self.critical * math.sqrt(candidate.misfit / self.origin.misfit)
        return bool(self.method.critical_alpha(rest, self.n_threads)[0] <= allowed)


def _residual(problem: Problem, codes: scipy.sparse.csr_array) -> tuple[np.ndarray, float]:
    """Return the residual and its weighted squared norm."""
    residual = problem.signals - reconstruct(
        codes, problem.atoms, problem.spatial, problem.boundary
    )
    return residual, 2 * float(problem.loss.value(residual, problem.data_weights)[0])
