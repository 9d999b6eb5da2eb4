"""The l1,inf problem and its duality gap.

A position's *mass* is ``alpha * sum_k penalty_weights * |z_k|``, and the penalty is the largest
sum of masses over a stripe. With non-negative stripe *multipliers* that add up to one, the
problem is a lasso in which each position's penalty is scaled by its *share*: the sum of the
multipliers of the stripes that hold it. A position's *demand* is the least share that would
justify its residual, ``max_k |D' r| / (alpha * penalty_weights)``.

Maps of these are ``(n_samples, 1, *code_lengths)``.
"""

import math
from typing import NamedTuple

from ...._runtime.arrays import Array, divide, namespace, sample_max, sample_sum
from ...model.convolution import Convolution
from ...model.geometry import pad_end
from ...model.windows import Windows, patch_windows
from ...objective.problems import DenseData, Lasso, dual_bound, precise_inner


class Survey(NamedTuple):
    """What a certificate needs to know about codes."""

    masses: Array
    demands: Array
    misfit: Array
    """Each sample's weighted squared error."""
    alignment: Array
    energy: Array
    """With ``alignment``, the arguments of `dual_bound` for the direction behind the demands."""


def whole_stripes(problem: Lasso) -> Windows:
    """Return the stripes that no border cuts short, since the others are parts of these."""
    widths = [2 * length - 1 for length in problem.atoms.shape[2:]]
    return patch_windows(problem.code_shape[1:], widths, problem.boundary)


def even_share(stripes: Windows) -> float:
    """Return the largest share under equal multipliers."""
    return math.prod(min(1, m / n) for m, n in zip(stripes.widths, stripes.counts, strict=True))


def covering_total(stripes: Windows, multipliers: Array, demands: Array) -> Array:
    """Return the sum of multipliers that meet every demand, which bounds the dual norm.

    What the given ones leave unmet is made up by one stripe for each block of a tiling.
    """
    xp = namespace(demands)
    unmet = xp.clip(demands - stripes.spread(multipliers), min=0.0)
    blocks = [(-(-n // m), m) for n, m in zip(stripes.lengths, stripes.widths, strict=True)]
    unmet = pad_end(unmet, [count * width for count, width in blocks])
    unmet = xp.reshape(unmet, (-1, *(length for block in blocks for length in block)))
    extra = xp.max(unmet, axis=tuple(range(2, unmet.ndim, 2)))
    return sample_sum(multipliers, precise=True) + sample_sum(extra, precise=True)


def bracket(stripes: Windows, survey: Survey, multipliers: Array) -> tuple[Array, Array]:
    """Return the objective, and a lower bound on its optimum."""
    xp = namespace(multipliers)
    penalty = xp.astype(sample_max(stripes.sums(survey.masses)), xp.float64)
    total = covering_total(stripes, multipliers, survey.demands)
    return 0.5 * survey.misfit + penalty, dual_bound(survey.alignment, survey.energy, total)


def survey_dense(
    convolution: Convolution,
    codes: Array,
    data: DenseData,
    positive: bool,
    direction: Array | None = None,
) -> Survey:
    """Survey dense codes, by default with their own weighted residual as dual direction."""
    xp = convolution.xp
    residuals = data.signals - convolution.apply(codes)
    direction = data.weigh(residuals) if direction is None else direction
    ratios = convolution.adjoint(direction) / data.penalties
    return Survey(
        xp.sum(data.penalties * xp.abs(codes), axis=1, keepdims=True),
        xp.clip(xp.max(ratios if positive else xp.abs(ratios), axis=1, keepdims=True), min=0.0),
        precise_inner(data.weigh(residuals), residuals),
        precise_inner(direction, data.signals),
        precise_inner(
            direction, direction if data.weights is None else divide(direction, data.weights)
        ),
    )
