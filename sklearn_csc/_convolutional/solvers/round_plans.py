"""What the working set does with each sample in each round.

From zero, the penalty starts high and falls, which keeps the early supports small. Ordinary rounds
then go on with each other's momentum. The last rounds of a hard solve are a *repair*, which serves
the certificate rather than the optimum.

The dual point is the residual, scaled down until nothing violates, so the gap is about the worst
violation. That falls slowly long after the objective has settled, because small coefficients of
overlapping atoms keep trading weight. In a repair they are held, the smallest first: they may grow
but not shrink. The trade stops and the violations vanish in a few sweeps, which leaves a gap of
about the mean violation. The gap is computed as ever, so it is true whether or not that succeeds.
"""

import numpy as np

from ..._runtime.jit import lean_helper, lean_kernel
from ..working_set.kernels.sums import (
    ALIGNMENT,
    CONJUGATE,
    L1_TERM,
    LOSS,
    NONZEROS,
    SQUARED_TERM,
)

COURSE = np.dtype(
    [
        ("objective", np.float64),
        ("fall", np.float64),  # Of the objective, in the last round.
        ("bound", np.float64),  # The best lower bound so far.
        ("least_gap", np.float64),  # What would be left if there were no violators.
        ("top", np.float64),  # The worst correlation over its threshold.
        ("last_top", np.float64),
        ("nonzeros", np.float64),
        ("mean_penalty", np.float64),  # Of a non-zero.
        ("failed_repairs", np.int64),
        ("repair_rounds", np.int64),
    ]
)
"""How the solve of one sample is going."""

LEVEL_DECAY, _LOWEST_RAISED_LEVEL = 0.12, 1.5
_FIRST_SWEEPS, _MOST_SWEEPS = 6, 300
_FEWEST_RESUMED, _MORE_SWEEPS_IF_SMALL = 200, 4
"""A sparse tile's sweeps cost little beside a round, so it gets longer rounds instead."""
_PROGRESS = 0.03
"""A round's sweeps aim for this fraction of the worst violation in their tile."""
_SLACK = 0.3
"""The violation, as a fraction of ``tol``, under which a tile has settled."""
_NEAR = 1.5
"""The violation, over ``tol``, that codes aim for even where a large loss hides it in the gap."""
_REPAIR = ((8, 0.2, 1.0), (12, 0.7, 20.0), *[(12, 1e30, 1e30)] * 3)
"""Each round's sweeps, and the largest held penalty in its first and last, over the mean one."""
_GAP_AFTER_REPAIR = 0.33
"""As a fraction of the weighted sum of the violations, plus the objective's last fall."""
_FARTHEST_REPAIR = 400
"""The worst violation, over ``tol``, at which a repair may start."""
_FEWEST_NONZEROS = 1000
"""Smaller supports settle as soon without a repair."""


@lean_helper
def _total(sums: np.ndarray, sample: int, column: int) -> float:
    result = 0.0
    for tile in range(sums.shape[1]):
        result += sums[sample, tile, column]
    return result


@lean_kernel
def review(
    courses: np.ndarray,
    running: np.ndarray,
    tols: np.ndarray,
    worst: np.ndarray,
    losses: np.ndarray,
    penalties: np.ndarray,
    met: np.ndarray,
) -> bool:
    """Bound the samples from the residuals that were scanned, and mark those that seem done."""
    any_met = False
    for sample in range(len(courses)):
        course, met[sample] = courses[sample], False
        if not running[sample]:
            continue
        top = 0.0
        for ratio in worst[sample]:
            top = max(top, ratio)
        # The squared term counts as more data, all zero, which makes the problem a lasso.
        squared, l1 = _total(penalties, sample, SQUARED_TERM), _total(penalties, sample, L1_TERM)
        objective = _total(losses, sample, LOSS) + l1 + squared
        conjugate = _total(losses, sample, CONJUGATE) + squared
        alignment = _total(losses, sample, ALIGNMENT)
        scale = min(1 / max(top, 1.0), max(alignment, 0.0) / (2 * conjugate)) if conjugate else 0.0
        course["bound"] = max(course["bound"], scale * (alignment - scale * conjugate))
        course["fall"], course["objective"] = abs(course["objective"] - objective), objective
        course["least_gap"] = objective - alignment + conjugate
        course["last_top"], course["top"] = course["top"], top
        course["nonzeros"] = _total(penalties, sample, NONZEROS)
        course["mean_penalty"] = l1 / max(course["nonzeros"], 1.0)
        is_near = top <= 1 + _NEAR * tols[sample] or course["repair_rounds"] > 0
        met[sample] = is_near and objective - course["bound"] <= tols[sample] * objective
        any_met |= met[sample]
    return any_met


@lean_helper
def _repair_rounds(course: np.void, tol: float, violations: float) -> int:
    """Count the coming round among those of a repair; zero if it is an ordinary one."""
    allowed, worst = tol * course["objective"], course["top"] - 1
    if course["repair_rounds"]:
        if course["repair_rounds"] < len(_REPAIR) and course["least_gap"] < 0.95 * allowed:
            return course["repair_rounds"] + 1
        course["failed_repairs"] += 1
        return 0
    expected = _GAP_AFTER_REPAIR * (violations + course["fall"]) * 2.0 ** course["failed_repairs"]
    is_slow = worst**3 > tol * (course["last_top"] - 1) ** 2  # Or two ordinary rounds will do.
    is_near = 2 * tol < worst < _FARTHEST_REPAIR * tol and expected < allowed
    return int(is_slow and is_near and course["nonzeros"] >= _FEWEST_NONZEROS)


@lean_helper
def _lowered(level: float) -> float:
    return level * LEVEL_DECAY if level * LEVEL_DECAY > _LOWEST_RAISED_LEVEL else 1.0


@lean_kernel
def plan_round(
    n_iter: int,
    from_zero: bool,
    courses: np.ndarray,
    running: np.ndarray,
    tols: np.ndarray,
    worst: np.ndarray,
    outcomes: np.ndarray,
    plans: np.ndarray,
    busy: np.ndarray,
    next_levels: np.ndarray,
) -> None:
    """Turn the last round's plans and mask of busy cells into the next round's."""
    for sample in range(len(courses)):
        course, plan, slack = courses[sample], plans[sample], _SLACK * tols[sample]
        is_steady, was_repair = n_iter > 0 and plan["level"] == 1, course["repair_rounds"] > 0
        level = _lowered(plan["level"] if n_iter else course["top"] * from_zero)
        violations = 0.0
        for outcome in outcomes[0, sample]:
            violations += outcome["violations"]
        repair = _repair_rounds(course, tols[sample], violations) if is_steady else 0
        course["repair_rounds"], plan["level"], next_levels[sample] = repair, level, _lowered(level)
        is_small = course["nonzeros"] < _FEWEST_RESUMED * busy.shape[1]
        plan["resumes"] = is_steady and not (repair or was_repair or is_small)
        if repair:
            sweeps, first, last = _REPAIR[repair - 1]
            plan["sweeps"], plan["goal"], plan["progress"] = sweeps, slack / 4, 0.0
            plan["held"] = first * course["mean_penalty"]
            plan["growth"] = (last / first) ** (1 / sweeps)
            everywhere = False
        else:
            more = _MORE_SWEEPS_IF_SMALL if is_small else 1
            plan["sweeps"], plan["held"] = min(_FIRST_SWEEPS + more * n_iter, _MOST_SWEEPS), 0.0
            plan["goal"], plan["progress"] = slack, _PROGRESS
            # A gap that the violators do not explain takes a sweep of everything.
            is_slack = course["least_gap"] > _SLACK * tols[sample] * course["objective"]
            is_near = course["top"] <= 1 + _NEAR * tols[sample]
            everywhere = was_repair or (is_near and is_slack) or not is_steady
        for tile in range(busy.shape[1]):
            core, seam = outcomes[0, sample, tile], outcomes[1, sample, tile]
            is_moving = busy[sample, tile] and max(core["largest"], seam["largest"]) > slack
            is_unsettled = is_moving or worst[sample, tile] > 1 + slack
            busy[sample, tile] = running[sample] and (everywhere or is_unsettled)
