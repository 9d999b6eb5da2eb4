"""The l1,inf problem by an ADMM on the map of group norms, which stores no stripe.

Each iteration improves the codes under a quadratic pull on every position's group norm
(`code_steps`), and then moves that pull so that the fullest stripes level out (`coupling`). Where
stripes have room to spare the optimum fits the data exactly, so codes are denser than a lasso's.
"""

import math

import numpy as np

from ...._optim.rho import rho_factor, rho_may_move
from ...._optim.solution import Solution
from ...._optim.stopping import Progress
from ...._runtime.arrays import (
    Array,
    divide,
    like,
    namespace,
    per_sample,
    precise_inner,
    sample_sum,
    to_host,
    zeros,
)
from ...._runtime.threads import ThreadPool, check_cancelled
from ...objective.l1inf import L1Inf, StripeTerms, even_weight, whole_stripes
from ...objective.problems import PenalizedProblem
from ..working_set import working_set
from .code_steps import DenseSteps, SparseSteps, as_lasso
from .coupling import couple

_FIRST_RHO = 0.5
_CHECK_EVERY = 20
_SETTLING_STEPS = 2
_LENIENCY = 0.1
"""The part of the current gap that is given away by not admitting slight violators."""


def l1inf_admm(
    problem: PenalizedProblem[L1Inf],
    *,
    tol: float,
    max_iter: int,
    start: Array | None = None,
    n_threads: int = 1,
    dense: bool = False,
) -> Solution:
    """Solve to a relative duality gap of ``tol``; codes are CSR unless ``dense``."""
    silence = to_host(problem.loss.value(problem.signals, problem.data_weights))
    progress, n_iter = Progress(len(silence), tol, max_iter), 0
    objective, bound = silence, np.zeros(len(silence))
    with ThreadPool(n_threads) as pool:
        splitting = _Splitting(problem, start, pool, dense)
        while (running := progress.running.copy()).any():
            n_steps = min(
                _CHECK_EVERY // (2 if n_iter < 2 * _CHECK_EVERY else 1), max_iter - n_iter
            )
            splitting.advance(n_steps)
            n_iter += n_steps
            gap = np.clip(divide(objective - bound, objective), max(tol, 1e-7), 0.1)
            upper, lower = splitting.check(gap, balance=rho_may_move(n_iter))
            objective, bound = np.minimum(upper, silence), np.maximum(bound, lower)
            progress.record(n_iter, running, objective[running], (objective - bound)[running])
            if (leaving := running & ~progress.running).any():
                splitting.steps.retire(leaving, silent=upper >= silence)
    return progress.solution(splitting.steps.codes())


class _Splitting:
    """The two halves together."""

    def __init__(
        self, problem: PenalizedProblem[L1Inf], start: Array | None, pool: ThreadPool, dense: bool
    ) -> None:
        self.penalty, self.stripes = problem.penalty, whole_stripes(problem)
        self._weight = weight = even_weight(self.stripes)
        if start is None and not dense:
            lasso = as_lasso(problem).penalized(problem.alpha * weight)
            start = working_set(lasso, tol=0.1, max_iter=8, n_threads=pool.n_threads).estimate
        self.steps = (DenseSteps if dense else SparseSteps)(problem, start, pool)
        even = zeros((problem.signals.shape[0], 1, *self.stripes.lengths), problem.signals) + weight
        terms, rho = self.steps.measure(even), per_sample(like(_first_rho(problem), even), even)
        self.coupling = couple(self.stripes, terms.group_norms, self._first_multipliers(terms), rho)

    def advance(self, n_steps: int) -> None:
        """Iterate, with no copy to the host."""
        coupling = self.coupling
        for n_left in reversed(range(n_steps)):
            check_cancelled()
            settle = n_left < _SETTLING_STEPS
            coupling.update(self.steps.step(coupling.allowance, coupling.rho, settle))

    def check(self, gap: np.ndarray, balance: bool) -> tuple[np.ndarray, np.ndarray]:
        """Admit violators, given the relative gaps so far. Return the objectives and bounds.

        Rho rises if uneven stripes make up most of the gap, and falls if violators do.
        """
        stripes, multipliers, xp = self.stripes, self.coupling.multipliers, self.coupling.xp
        slack = per_sample(like(_LENIENCY * self._weight * gap, multipliers), multipliers)
        weights = stripes.spread(multipliers) + slack
        terms = self.steps.measure(weights)
        terms, loss = (
            terms._replace(correlations=xp.maximum(terms.correlations, weights)),
            terms.of_loss.loss,
        )
        held = sample_sum(multipliers * stripes.sums(terms.group_norms), precise=True)
        figures = [
            loss + self.penalty.value(stripes, terms.group_norms),
            loss + divide(held, sample_sum(multipliers, precise=True)),
            self.penalty.dual_bound(stripes, terms, multipliers),
        ]
        upper, lagrangian, lower = to_host(xp.stack(figures))
        if balance:
            primal, dual = np.abs([upper - lagrangian, lagrangian - lower]) + 1e-9 * upper
            factor = rho_factor(primal, dual, 0.125, (0.85, 1.2))
            self.coupling.scale_rho(per_sample(like(factor, multipliers), multipliers))
        return upper, lower

    def _first_multipliers(self, terms: StripeTerms) -> Array:
        """On the support correlations equal weights, so the first codes hint at the multipliers."""
        sums, xp = self.stripes.sums, namespace(terms.group_norms)
        guess = divide(sums(terms.group_norms * terms.correlations), sums(terms.group_norms))
        guess = guess + 0.01 * self._weight
        return guess / xp.sum(guess, axis=tuple(range(1, guess.ndim)), keepdims=True)


def _first_rho(problem: PenalizedProblem) -> np.ndarray:
    """Make the pull on a group norm about as stiff as the loss is for a typical coefficient."""
    energies = to_host(precise_inner(problem.atoms, problem.atoms))
    weights = np.ones((1, 1)) if problem.penalty.weights is None else problem.penalty.weights
    weights = to_host(sample_sum(weights, precise=True)) / math.prod(weights.shape[1:])
    typical = np.exp(np.mean(np.log(energies[energies > 0]))) if energies.any() else 1.0
    rho = _FIRST_RHO * typical / (problem.alpha * weights) ** 2
    return np.broadcast_to(rho, problem.signals.shape[0]).copy()
