"""The l1,inf problem by an ADMM on the map of masses, which stores no stripe.

Each iteration improves the codes under a quadratic pull on every position's mass (`mass_steps`),
and then moves that pull so that the fullest stripes level out (`stripe_coupling`). Where stripes
have room to spare the optimum fits the data exactly, so codes are denser than a lasso's.
"""

import math

import numpy as np

from ...._optim.solution import Solution
from ...._runtime.arrays import (
    Array,
    divide,
    like,
    namespace,
    per_sample,
    sample_sum,
    to_host,
    zeros,
)
from ...._runtime.tasks import check_cancelled, report_gap
from ...._runtime.threads import Team
from ...objective.problems import DenseData, Lasso, precise_inner
from ..working_set import working_set
from .code_steps import DenseSteps, SparseSteps
from .coupling import Coupling
from .duality_gap import Survey, bracket, even_share, whole_stripes

_FIRST_RHO = 0.5
_CHECK_EVERY = 20
_BALANCE_UNTIL = 2000
"""ADMM is only sure to converge once rho stops moving."""
_LENIENCY = 0.1
"""The part of the current gap that is given away by not admitting slight violators."""


def mass_admm(
    problem: Lasso,
    *,
    tol: float,
    max_iter: int,
    start: Array | None = None,
    n_threads: int = 1,
    dense: bool = False,
) -> Solution:
    """Solve to a relative duality gap of ``tol``; codes are CSR unless ``dense``."""
    n_samples, data = problem.signals.shape[0], DenseData.of(problem)
    silence = 0.5 * to_host(precise_inner(data.weigh(data.signals), data.signals))
    objective, bound = silence.copy(), np.zeros(n_samples)
    running, n_iters, n_iter = np.ones(n_samples, bool), np.zeros(n_samples, np.int64), 0
    with Team(n_threads) as team:
        splitting = MassSplitting(problem, start, team, dense)
        while running.any():
            n_steps = min(
                _CHECK_EVERY // (2 if n_iter < 2 * _CHECK_EVERY else 1), max_iter - n_iter
            )
            splitting.advance(n_steps)
            n_iter += n_steps
            gap = np.clip(divide(objective - bound, objective), max(tol, 1e-7), 0.1)
            upper, lower = splitting.check(gap, balance=n_iter <= _BALANCE_UNTIL)
            objective[running] = np.minimum(upper, silence)[running]
            bound[running], n_iters[running] = np.maximum(bound, lower)[running], n_iter
            converged = objective - bound <= tol * objective
            if (leaving := running & (converged | (n_iter == max_iter))).any():
                splitting.steps.retire(leaving, silent=upper >= silence)
                running &= ~leaving
            report_gap(n_iter, objective, objective - bound)
    gap = np.maximum(objective - bound, 0)
    return Solution(splitting.steps.codes(), objective, gap, n_iters, converged)


class MassSplitting:
    """The two halves together, for a caller that decides when to stop."""

    def __init__(self, problem: Lasso, start: Array | None, team: Team, dense: bool) -> None:
        self.stripes = stripes = whole_stripes(problem)
        self._share = share = even_share(stripes)
        if start is None and not dense:
            lasso = problem._replace(alpha=problem.alpha * share)
            start = working_set(lasso, tol=0.1, max_iter=8, n_threads=team.n_threads).estimate
        self.steps = (DenseSteps if dense else SparseSteps)(problem, start, team)
        shares = zeros((problem.signals.shape[0], 1, *stripes.lengths), problem.signals) + share
        survey = self.steps.survey(shares)
        rho = per_sample(like(_first_rho(problem), shares), shares)
        self.coupling = Coupling(stripes, survey.masses, self._first_multipliers(survey), rho)

    def advance(self, n_steps: int) -> None:
        """Iterate, with no copy to the host."""
        for _ in range(n_steps):
            check_cancelled()
            self.coupling.update(self.steps.step(self.coupling.allowance, self.coupling.rho))

    def check(self, gap: np.ndarray, balance: bool) -> tuple[np.ndarray, np.ndarray]:
        """Admit violators, given the relative gaps so far. Return the objectives and bounds.

        Rho rises if uneven stripes make up most of the gap, and falls if unmet demands do.
        """
        multipliers, xp = self.coupling.multipliers, self.coupling.xp
        slack = per_sample(like(_LENIENCY * self._share * gap, multipliers), multipliers)
        shares = self.stripes.spread(multipliers) + slack
        survey = self.steps.survey(shares)
        survey = survey._replace(demands=xp.maximum(survey.demands, shares))
        held = sample_sum(multipliers * self.stripes.sums(survey.masses), precise=True)
        lagrangian = 0.5 * survey.misfit + divide(held, sample_sum(multipliers, precise=True))
        figures = xp.stack([*bracket(self.stripes, survey, multipliers), lagrangian])
        upper, lower, middle = to_host(figures)
        if balance:
            tiny = 1e-9 * upper + np.finfo(float).tiny
            imbalance = (np.abs(upper - middle) + tiny) / (np.abs(middle - lower) + tiny)
            factor = np.clip(imbalance**0.125, 0.85, 1.2)
            self.coupling.scale_rho(per_sample(like(factor, multipliers), multipliers))
        return upper, lower

    def _first_multipliers(self, survey: Survey) -> Array:
        """On the support demands equal shares, so the first codes hint at their multipliers."""
        sums, xp = self.stripes.sums, namespace(survey.masses)
        guess = divide(sums(survey.masses * survey.demands), sums(survey.masses))
        guess = guess + 0.01 * self._share
        return guess / xp.sum(guess, axis=tuple(range(1, guess.ndim)), keepdims=True)


def _first_rho(problem: Lasso) -> np.ndarray:
    """Make the pull on a mass about as stiff as the data term is for a typical coefficient."""
    energies = to_host(precise_inner(problem.atoms, problem.atoms))
    weights = np.ones((1, 1)) if problem.penalty_weights is None else problem.penalty_weights
    weights = to_host(sample_sum(weights, precise=True)) / math.prod(weights.shape[1:])
    typical = np.exp(np.mean(np.log(energies[energies > 0]))) if energies.any() else 1.0
    rho = _FIRST_RHO * typical / (problem.alpha * weights) ** 2
    return np.broadcast_to(rho, problem.signals.shape[0]).copy()
