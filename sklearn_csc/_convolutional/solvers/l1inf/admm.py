"""The l1,inf problem by an ADMM on the map of group norms, which stores no stripe.

Each iteration improves the codes under a quadratic penalty on each position's group norm, above an
allowance (`code_steps`), and then moves the allowance so that the fullest stripes level out
(`coupling`). Where stripes have room to spare the optimum fits the data exactly, so codes are
denser than a lasso's.

The penalty is that of the one fullest stripe, which comes down long after the rest have settled.
So the answer is a *trimmed* copy of the codes: those of the overfull stripes are scaled down.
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
    sample_max,
    sample_sum,
    to_host,
    zeros,
)
from ...._runtime.threads import ThreadPool, check_cancelled
from ...objective.l1inf import L1Inf, StripeTerms, even_weight, whole_stripes
from ...objective.problems import PenalizedProblem
from ..working_set import working_set
from .code_steps import FEW_POSITIONS, DenseSteps, SparseSteps, as_lasso
from .coupling import couple

_FIRST_RHO = 0.5
_LEAST_RHO = 0.25
"""As a part of the first. Under a weaker penalty the sweeps cannot follow, and ADMM rings."""
_CHECK_EVERY = 10
_WIDENING_STEPS = 20
"""A violator's allowance jumps by what it would gain in this many steps, if no stripe held it."""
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
            is_rare = splitting.is_small and n_iter >= 4 * _CHECK_EVERY
            n_steps = min((1 + is_rare) * _CHECK_EVERY, max_iter - n_iter)
            splitting.advance(n_steps)
            n_iter += n_steps
            gap = np.clip(divide(objective - bound, objective), max(tol, 1e-7), 0.1)
            upper, lower = splitting.check(gap, adapt=rho_may_move(n_iter))
            objective, bound = np.minimum(upper, silence), np.maximum(bound, lower)
            progress.record(n_iter, running, objective[running], (objective - bound)[running])
            if (leaving := running & ~progress.running).any():
                splitting.retire(leaving, silent=upper >= silence)
    return progress.solution(splitting.steps.codes())


class _Splitting:
    """The two halves together.

    Small samples are neither trimmed nor widened, and are checked less often. They gain little,
    and where the optimum is not unique, a stored model's output depends on the path to it.
    """

    def __init__(
        self, problem: PenalizedProblem[L1Inf], start: Array | None, pool: ThreadPool, dense: bool
    ) -> None:
        self.penalty, self.stripes = problem.penalty, whole_stripes(problem)
        self.is_small = math.prod(self.stripes.lengths) < FEW_POSITIONS
        self._weight = weight = even_weight(self.stripes)
        if start is None and not dense:
            lasso = as_lasso(problem).penalized(problem.alpha * weight)
            start = working_set(lasso, tol=0.1, max_iter=8, n_threads=pool.n_threads).estimate
        self.steps = (DenseSteps if dense else SparseSteps)(problem, start, pool)
        even = zeros((problem.signals.shape[0], 1, *self.stripes.lengths), problem.signals) + weight
        terms, rho = self.steps.measure(even), _on_maps(_first_rho(problem), even)
        self._least_rho, self._factors = _LEAST_RHO * rho, zeros(even.shape, even) + 1
        self.coupling = couple(self.stripes, terms.group_norms, self._first_multipliers(terms), rho)

    def advance(self, n_steps: int) -> None:
        """Iterate, with no copy to the host."""
        coupling = self.coupling
        for _ in range(n_steps):
            check_cancelled()
            coupling.update(self.steps.step(coupling.allowance, coupling.rho))

    def check(self, gap: np.ndarray, adapt: bool) -> tuple[np.ndarray, np.ndarray]:
        """Admit violators, given the relative gaps so far. Return the objectives and bounds.

        To ``adapt``, rho rises if uneven stripes make up most of the gap and falls if violators do,
        and violators get more allowance.
        """
        stripes, coupling, xp = self.stripes, self.coupling, self.coupling.xp
        multipliers = coupling.multipliers
        slack = _on_maps(_LENIENCY * self._weight * gap, multipliers)
        weights = stripes.spread(multipliers) + slack
        terms = self.steps.measure(weights)
        terms = terms._replace(correlations=xp.maximum(terms.correlations, weights))
        sums = stripes.sums(terms.group_norms)
        held = sample_sum(multipliers * sums, precise=True)
        mean_sum = divide(held, sample_sum(multipliers, precise=True))
        level = _on_maps(mean_sum, sums)
        figures = [
            self._trim(terms, sums, level),
            terms.of_loss.loss + mean_sum,
            self.penalty.dual_bound(stripes, terms, multipliers),
        ]
        upper, lagrangian, lower = to_host(xp.stack(figures))
        if adapt:
            if not self.is_small:
                unmet = terms.correlations - weights
                coupling.widen(_WIDENING_STEPS * unmet / coupling.rho, level)
            primal, dual = np.abs([upper - lagrangian, lagrangian - lower]) + 1e-9 * upper
            factor = _on_maps(rho_factor(primal, dual, 0.125, (0.85, 1.2)), multipliers)
            coupling.scale_rho(xp.maximum(factor, self._least_rho / coupling.rho))
        return upper, lower

    def retire(self, samples: np.ndarray, silent: np.ndarray) -> None:
        """Keep the last check's answers for some samples, or zero for the ``silent`` ones."""
        self.steps.retire(samples, self._factors * _on_maps(1.0 - silent, self._factors))

    def _trim(self, terms: StripeTerms, sums: Array, level: Array) -> Array:
        """Return the objectives, after any trimming to the level that lowers them."""
        xp, stripes, norms = self.coupling.xp, self.stripes, terms.group_norms
        whole = terms.of_loss.loss + xp.astype(sample_max(sums), xp.float64)
        if self.is_small:
            return whole
        factors = divide(level, xp.maximum(stripes.largest_around(sums), level))
        trimmed = self.steps.scaled_loss(factors) + self.penalty.value(stripes, norms * factors)
        self._factors = xp.where(per_sample(trimmed < whole, sums), factors, xp.ones_like(factors))
        return xp.minimum(trimmed, whole)

    def _first_multipliers(self, terms: StripeTerms) -> Array:
        """On the support correlations equal weights, so the first codes hint at the multipliers."""
        sums, xp = self.stripes.sums, namespace(terms.group_norms)
        guess = divide(sums(terms.group_norms * terms.correlations), sums(terms.group_norms))
        guess = guess + 0.01 * self._weight
        return guess / xp.sum(guess, axis=tuple(range(1, guess.ndim)), keepdims=True)


def _on_maps(values: Array, maps: Array) -> Array:
    return per_sample(like(values, maps), maps)


def _first_rho(problem: PenalizedProblem) -> np.ndarray:
    """Make the penalty on a group norm about as stiff as the loss is for a typical coefficient."""
    energies = to_host(precise_inner(problem.atoms, problem.atoms))
    weights = np.ones((1, 1)) if problem.penalty.weights is None else problem.penalty.weights
    weights = to_host(sample_sum(weights, precise=True)) / math.prod(weights.shape[1:])
    typical = np.exp(np.mean(np.log(energies[energies > 0]))) if energies.any() else 1.0
    rho = _FIRST_RHO * typical / (problem.alpha * weights) ** 2
    return np.broadcast_to(rho, problem.signals.shape[0]).copy()
