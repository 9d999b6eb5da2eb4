"""The patch-constrained problem by ADMM on any device, with a dual the size of the patch matrix."""

from functools import partial

from ...._optim.solution import Solution, concatenate
from ...._optim.stopping import iterate
from ...._runtime.arrays import Array
from ...._runtime.memory import batches
from ...._runtime.threads import ThreadPool
from ...objective.duality_gap import dense_start
from ...objective.problems import PatchProblem
from .blended_admm import BlendedSplitting
from .patch_models import patch_bytes
from .weighted_admm import WeightedSplitting

_CHECK_EVERY = 14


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
    kind = BlendedSplitting if problem.stripe_weights is None else WeightedSplitting
    with ThreadPool(n_threads) as pool:
        for samples in batches(codes.shape[0], patch_bytes(problem)):
            splitting = kind(problem.select(samples), tol, pool)
            state = splitting.start(codes[samples, ...])
            found = run(splitting.step, splitting.certify, state)
            solutions.append(found._replace(estimate=splitting.local.flat_codes(found.estimate)))
    return concatenate(solutions)
