"""The two halves of `Coupling.update`, round its FFT, for NumPy arrays.

Maps are ``(n_samples, n_points)``, flat over the periodic grid.
"""

import numpy as np

from ...._runtime.jit import lean_kernel

RELAXATION = 1.8
NEWTON_STEPS = 2


@lean_kernel
def _box_filter(
    source: np.ndarray, spare: np.ndarray, totals: np.ndarray, boxes: np.ndarray, adjoint: bool
) -> bool:
    """Sum over boxes, given as each axis' length and width. Tell if the result is in ``spare``."""
    inner = len(source)
    for axis in range(len(boxes)):
        length, width = boxes[axis, 0], boxes[axis, 1]
        inner //= length
        for base in range(0, len(source), length * inner):
            line, out = source[base:], spare[base:]
            tail = (1 - width) % length if adjoint else 0
            head = tail
            totals[:inner] = 0
            for _ in range(width):
                for j in range(inner):
                    totals[j] += line[np.uint64(head * inner + j)]
                head = head + 1 if head + 1 < length else 0
            total = totals[0]
            for i in range(length):
                if inner == 1:
                    out[i] = total
                    total += np.float64(line[np.uint64(head)]) - line[np.uint64(tail)]
                else:
                    for j in range(inner):
                        out[np.uint64(i * inner + j)] = totals[j]
                        entering = np.float64(line[np.uint64(head * inner + j)])
                        totals[j] += entering - line[np.uint64(tail * inner + j)]
                head = head + 1 if head + 1 < length else 0
                tail = tail + 1 if tail + 1 < length else 0
        source, spare = spare, source
    return len(boxes) % 2 == 1


@lean_kernel
def push(
    state: np.ndarray,
    group_norms: np.ndarray,
    is_stripe: np.ndarray,
    levels: np.ndarray,
    budgets: np.ndarray,
    stiffness: float,
    boxes: np.ndarray,
    scratch: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Clip the sums, and replace the norms by the imbalance. No budget means a fixed level."""
    for sample in range(len(levels)):
        copy, sums, norm_dual = state[0, sample], state[1, sample], state[2, sample]
        sum_dual, overflow, norms = state[3, sample], state[4, sample], group_norms[sample]
        level, budget = levels[sample], budgets[sample]
        for i in range(len(copy)):
            overflow[i] = sums[i] + sum_dual[i] if is_stripe[i] else -np.inf
        for _ in range(NEWTON_STEPS if budget else 0):
            above, count = 0.0, 0
            for i in range(len(copy)):
                above += overflow[i] - level if overflow[i] >= level else 0.0
                count += overflow[i] >= level
            if count:
                level += (above - budget) / count
            else:
                level = -np.inf
                for i in range(len(copy)):
                    level = max(level, overflow[i] - budget)
        levels[sample] = level
        first = scratch[0]
        for i in range(len(copy)):
            overflow[i] = first[i] = overflow[i] - level if overflow[i] > level else 0.0
            sum_dual[i] += RELAXATION * (overflow[i] - sum_dual[i])
        spread = scratch[np.int64(_box_filter(first, scratch[1], totals, boxes, np.bool_(True)))]
        for i in range(len(copy)):
            excess = norms[i] - (copy[i] - norm_dual[i])
            excess = excess if excess > 0 else 0.0
            norm_dual[i] += RELAXATION * (excess - norm_dual[i])
            norms[i] = excess - stiffness * spread[i]


@lean_kernel
def reconcile(
    state: np.ndarray, moves: np.ndarray, boxes: np.ndarray, scratch: np.ndarray, totals: np.ndarray
) -> None:
    """Move the copies, and finish the duals that `push` began."""
    for sample in range(len(moves)):
        copy, sums, norm_dual = state[0, sample], state[1, sample], state[2, sample]
        sum_dual, move, first = state[3, sample], moves[sample], scratch[0]
        for i in range(len(copy)):
            copy[i] = first[i] = copy[i] + move[i]
            norm_dual[i] -= move[i]
        new = scratch[np.int64(_box_filter(first, scratch[1], totals, boxes, np.bool_(False)))]
        for i in range(len(copy)):
            sum_dual[i] += new[i] - sums[i]
            sums[i] = new[i]
