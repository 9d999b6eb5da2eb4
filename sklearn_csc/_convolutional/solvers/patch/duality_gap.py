"""The patch-constrained problem and its duality gap.

For each sample, with ``n`` the number of positions in a patch and ``z_i`` the *needle* of patch
``i``, which holds the coefficients of the atoms that lie exactly on it::

    minimise ||z||_1  subject to  ||observed_i * (R_i x - A_i z)||^2 <= limit_i  for every i
    A_i z = (1 - theta) * R_i D z + theta * n * D_L z_i

With stripe weights ``W``, ``A_i z`` is ``R_i D W_i z``, where ``W_i`` is centred on the patch.

Any patches ``y_i`` give the lower bound ``sum_i (<y_i, R_i x> - sqrt(limit_i) * ||y_i||)`` over
``max |A' y|``. Iterates reach the limits from outside, so solvers aim a *margin* below them, and
stop once every patch is within its limit. They see the problem scaled to an error of one.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import scipy.sparse

from ...._optim.solution import Solution
from ...._runtime.arrays import (
    Array,
    divide,
    namespace,
    per_sample,
    sample_max,
    sample_sum,
    to_host,
)
from ...model.windows import patch_windows
from ...objective.problems import PatchProblem

FIRST_MARGIN = 0.004
_MARGIN_COST = 0.4
"""The part of the tolerance that is spent on the margin."""
_WIDEST_MARGIN = 0.25
_ABSURD = 1e3
"""A code that must be this many times the size of the signal counts as none."""


class InfeasibleError(Exception):
    """Raised by solvers, and worded by `solve_scaled`."""


def solve_scaled(
    solve: Callable[..., Solution],
    problem: PatchProblem,
    *,
    tol: float,
    max_iter: int,
    start: Array | None = None,
    n_threads: int = 1,
) -> Solution:
    """Run a solver on signals and atoms without units."""
    xp, unit = namespace(problem.signals), math.sqrt(problem.patch_error)
    norm = float(xp.sqrt(xp.max(sample_sum(xp.astype(problem.atoms, xp.float64) ** 2)))) or 1.0
    weight = 1.0 if problem.stripe_weights is None else float(xp.mean(problem.stripe_weights))
    scale = unit / (norm * weight)
    signals, observed = problem.signals / unit, problem.data_weights
    observed = xp.ones_like(signals) if observed is None else observed
    patches = patch_windows(problem.spatial, problem.atoms.shape[2:], problem.boundary)
    excess = sample_max(patches.sums(xp.sum(signals**2 - observed, axis=1)))
    needs_code = xp.astype(excess > 0, signals.dtype)
    if start is not None:
        factors = needs_code[:, None] / scale
        is_sparse = scipy.sparse.issparse(start)
        start = start.multiply(to_host(factors)).tocsr() if is_sparse else start * factors
    signals = signals * per_sample(needs_code, signals)
    scaled = problem.replace(
        signals=signals, atoms=problem.atoms / norm, data_weights=observed, patch_error=1.0
    )
    if problem.stripe_weights is not None:
        scaled = scaled.replace(stripe_weights=problem.stripe_weights / weight)
    try:
        found = solve(scaled, tol=tol, max_iter=max_iter, start=start, n_threads=n_threads)
    except InfeasibleError:
        raise ValueError(
            f"patch_error={problem.patch_error:.3g} is infeasible for these atoms: no code of "
            f"less than {_ABSURD:,.0f} times the signal's size fits every patch so closely. Raise "
            "patch_error, lower theta, or use more atoms and boundary='full'."
        ) from None
    return found._replace(
        estimate=found.estimate * scale,
        objective=found.objective * scale,
        dual_gap=found.dual_gap * scale,
    )


class PatchTerms(NamedTuple):
    """The terms of each sample's duality gap."""

    size: Array
    """The code's l1 norm."""
    fullest: Array
    """The largest ratio of a patch's error to its limit."""
    alignment: Array
    """``sum_i <y_i, R_i x>``."""
    support: Array
    """``sum_i sqrt(limit_i) * ||y_i||``."""
    worst: Array
    """``max |A' y|``."""

    @property
    def bound(self) -> Array:
        """The lower bound on the least l1 norm."""
        surplus = self.alignment - self.support
        return divide(namespace(surplus).clip(surplus, min=0.0), self.worst)


def dual_bound(terms: PatchTerms, signals: Array, tol: float) -> tuple[Array, Array]:
    """Return the lower bound, and the margin that would cost a part of ``tol``."""
    xp = namespace(signals)
    size, _, alignment, support, worst = (xp.astype(part, xp.float64) for part in terms)
    absurd = _ABSURD * sample_sum(xp.abs(signals), precise=True)
    if bool(xp.any(alignment - support > absurd * worst)):
        raise InfeasibleError
    # Lowering every limit by a fraction raises the optimum by half that fraction of the support.
    margin = divide(2 * _MARGIN_COST * tol * size * worst, support)
    least = 10 * float(xp.finfo(signals.dtype).eps)
    return terms.bound, xp.clip(margin, min=least, max=_WIDEST_MARGIN)


def gap_if_feasible(terms: PatchTerms, bound: Array) -> Array:
    """Return the duality gap, which is infinite while any patch exceeds its limit."""
    xp = namespace(bound)
    gap = xp.clip(terms.size - bound, min=0.0)
    return xp.where(terms.fullest <= 1, gap, xp.full_like(gap, math.inf))
