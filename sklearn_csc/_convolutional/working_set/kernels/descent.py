"""Coordinate descent with momentum on the working set of one band of a sample.

After each sweep the coefficients and the residual are pushed on along their last move, as in
Nesterov's method, which carries the descent through strongly overlapping atoms. In a fixed order
that would ring, so each sweep visits neighbours in another pseudo-random order. The momentum can
last from one call to the next, and starts afresh when the objective rises.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...._runtime.jit import lean_helper, lean_kernel
from .bands import Band, Cut, find_band
from .patches import Atoms, Data, Entries, add_atom, correlate, weighted_energy
from .scan import Thresholds
from .sums import clipped

PLAN = np.dtype(
    [
        ("level", np.float64),  # Multiplies the penalty.
        ("goal", np.float64),  # Stop once no update exceeds this fraction of its threshold.
        ("progress", np.float64),  # Or, if more, this fraction of the cell's worst violation.
        ("held", np.float64),  # Coefficients whose penalty is at most this may only grow.
        ("growth", np.float64),  # Multiplies `held` in each sweep.
        ("sweeps", np.int64),
        ("resumes", np.int64),  # Whether to go on with the last call's momentum.
    ]
)
"""How to descend on one sample."""
OUTCOME = np.dtype(
    [
        ("largest", np.float64),  # The last sweep's largest update, over its threshold.
        ("violations", np.float64),  # The sum of those ratios, weighted by the penalties.
        ("streak", np.int64),  # Sweeps since the momentum started.
    ]
)
"""What one band has come to."""
# Values are doubles at any precision: momentum would amplify their rounding until it showed as a
# mismatch between code and residual.
SLOT = np.dtype(
    [("at", np.int64), ("entry", np.int64), ("first", np.int32), ("kind", np.int32)]
    + [(name, np.float64) for name in ("value", "previous", "weight", "step", "anchor")]
)
_FRICTION = 6
"""The push is ``streak / (streak + _FRICTION)`` times the last move."""
_FEWEST_SHUFFLED = 512
"""The order is random within windows of an atom's reach, or of this many, which stay in cache."""
_MOST_WORK = 2e9
"""Multiply-adds in one band's sweeps, beyond which Ctrl-C would be kept waiting."""
_TINY = 1e-30


class Scratch(NamedTuple):
    """Room for one band."""

    slots: np.ndarray
    previous: np.ndarray


@lean_helper
def _gather(
    band: Band,
    level: float,
    weights: np.ndarray,
    entries: Entries,
    atoms: Atoms,
    thresholds: Thresholds,
    slots: np.ndarray,
) -> int:
    """Move the band's entries into the slots."""
    inverse_weights = thresholds.inverse_weights[band.sample % len(thresholds.inverse_weights)]
    filled = 0
    for run in band.runs:
        for entry in range(run.first_entry, run.end_entry):
            position, atom, slot = entries.position[entry], entries.atom[entry], slots[filled]
            slot["value"], slot["anchor"] = entries.value[entry], 0.0
            slot["previous"] = entries.value[entry] - entries.velocity[entry]
            entries.value[entry] = entries.velocity[entry] = 0.0
            at, first = atoms.base + position, atom * len(atoms.offsets) * len(atoms.lanes)
            kind = np.int64(atoms.kinds[position])
            energy = (
                weighted_energy(weights, at, kind, atoms, first) if kind else atoms.energy[atom]
            )
            weight = level * thresholds.per_atom[atom]
            if inverse_weights.shape[1]:
                weight /= inverse_weights[min(atom, len(inverse_weights) - 1), position]
            slot["at"], slot["first"], slot["kind"], slot["entry"] = at, first, kind, entry
            slot["weight"], slot["step"] = weight, 1 / (energy + level * thresholds.ridge)
            filled += energy > 0  # Otherwise the data cannot see this coefficient.
    return filled


@lean_helper
def _shuffle(count: int, seed: int) -> tuple[int, int, int]:
    """Return a start and a stride that visit each of ``count`` indices once, and a new seed."""
    seed = (seed * 1103515245 + 12345) & 0x7FFFFFFF
    stride = 1 + count // 8 + ((seed >> 8) * (3 * count // 4) >> 23)
    while math.gcd(stride, count) > 1:
        stride += 1
    return (seed >> 4) % count, stride % count, seed


@lean_helper
def _sweep(
    slots: np.ndarray,
    window: int,
    seed: int,
    residual: np.ndarray,
    weights: np.ndarray,
    atoms: Atoms,
    positive: bool,
    ridge: float,
    limit: Any,
    push: float,
    held: float,
) -> tuple[float, float, float]:
    """Push and update each coefficient. Return two fields of `OUTCOME`, and the penalty's rise."""
    largest = violations = rise = 0.0
    floor = -np.inf if positive else -1.0
    for offset in range(0, len(slots), window):
        count = min(window, len(slots) - offset)
        index, stride, seed = _shuffle(count, seed)
        for _ in range(count):
            slot = slots[np.uint64(offset + index)]
            index += stride - count * (index + stride >= count)
            at, first, kind = slot["at"], np.int64(slot["first"]), np.int64(slot["kind"])
            value, weight, step = slot["value"], slot["weight"], slot["step"]
            pushed, cut = value + push * (value - slot["previous"]), step * weight
            correlation = correlate(residual, at, kind, atoms, first, limit)
            free = pushed - step * ridge * pushed + step * correlation
            new = free - min(max(free, floor * cut), cut)
            if held:
                anchor = slot["anchor"]
                anchor = value if (anchor == 0) & (abs(value) * weight <= held) else anchor
                slot["anchor"], new = anchor, anchor if (new - anchor) * anchor < 0 else new
            slot["value"], slot["previous"] = new, value
            rise += weight * (abs(new) - abs(value)) + ridge / 2 * (new - value) * (new + value)
            if new != pushed:
                add_atom(residual, weights, at, kind, atoms, first, pushed - new)
                ratio = abs(new - pushed) / cut
                largest = max(largest, ratio)
                violations += ratio * weight * abs(new)
    return largest, violations, rise


@lean_helper
def _square_change(now: Any, before: Any, limit: Any) -> Any:
    """Return twice the change of one entry's loss, which beyond any limit is Huber's."""
    if limit is None:
        return (now - before) * (now + before)
    new, old = clipped(now, limit), clipped(before, limit)
    return new * (2 * now - new) - old * (2 * before - old)


@lean_helper
def _push_residual(band: Band, data: Data, previous: np.ndarray, push: float, first: bool) -> float:
    """Move on by ``push`` times the last move, and return the loss's rise in that move.

    The ``first`` call only records where the residual is.
    """
    residual, weights = data.residuals[band.sample], data.weights[band.sample % len(data.weights)]
    real = residual.dtype.type
    rise, kept, factor = 0.0, 0, real(push)
    for channel in range(data.n_channels):
        for run in band.runs:
            start, part = channel * (len(residual) // data.n_channels) + run.start, real(0)
            for i in range(run.stop - run.start):
                here, there = np.uint64(start + i), np.uint64(kept + i)
                now = residual[here]
                if not first:
                    term = real(_square_change(now, previous[there], data.limit))
                    part += term / (weights[here] + real(_TINY)) if data.weighted else term
                    residual[here] = now + factor * (now - previous[there])
                previous[there] = now
            rise, kept = rise + part / 2, kept + run.stop - run.start
    return rise


@lean_helper
def _resume(
    slots: np.ndarray, residual: np.ndarray, weights: np.ndarray, atoms: Atoms, push: float
) -> None:
    """Push the residual along the coefficients' last move, which other bands have overwritten."""
    for slot in slots:
        if slot["previous"] != slot["value"]:
            at, kind, first = slot["at"], np.int64(slot["kind"]), np.int64(slot["first"])
            move = push * (slot["previous"] - slot["value"])
            add_atom(residual, weights, at, kind, atoms, first, move)


@lean_helper
def _drop_idle(slots: np.ndarray) -> int:
    """Drop the slots that have stayed at zero, and return how many are left."""
    kept = 0
    for slot in slots:
        is_busy = (slot["value"] != 0) | (slot["previous"] != 0)
        slots[np.uint64(kept)] = slot
        kept += is_busy
    return kept


@lean_kernel
def descend(
    cells: np.ndarray,
    seams: bool,
    cut: Cut,
    plans: np.ndarray,
    alphas: np.ndarray,
    worst: np.ndarray,
    data: Data,
    entries: Entries,
    atoms: Atoms,
    thresholds: Thresholds,
    scratch: Scratch,
    outcomes: np.ndarray,
) -> None:
    """Lower the objective over the cells' cores or seams, updating code and residual in place."""
    for cell in cells:
        band, outcome = (
            find_band(cell, seams, cut, atoms.base, entries),
            outcomes[divmod(cell, outcomes.shape[1])],
        )
        plan, residual = plans[band.sample], data.residuals[band.sample]
        weights = data.weights[band.sample % len(data.weights)]
        level = plan["level"] * alphas[band.sample]
        slots = scratch.slots[
            : _gather(band, level, weights, entries, atoms, thresholds, scratch.slots)
        ]
        streak, held = outcome["streak"] * plan["resumes"], plan["held"]
        push = streak / (streak + _FRICTION)
        goal = max(plan["goal"], plan["progress"] * min(worst[cell] / level - 1, 1.0))
        _push_residual(band, data, scratch.previous, 0.0, True)
        if streak:
            _resume(slots, residual, weights, atoms, push)
        work = len(slots) * len(atoms.offsets) * len(atoms.lanes) + band.span * data.n_channels
        n_sweeps = min(plan["sweeps"], max(2, int(_MOST_WORK / work)))
        for sweep in range(1, n_sweeps + 1):
            window = max(_FEWEST_SHUFFLED, cut.reach * len(slots) // band.span)
            outcome["largest"], outcome["violations"], rise = _sweep(
                slots,
                window,
                (len(slots) + 7919 * sweep) * 69069 & 0x7FFFFFFF,
                residual,
                weights,
                atoms,
                thresholds.positive,
                level * thresholds.ridge,
                data.limit,
                push,
                held,
            )
            if outcome["largest"] <= goal or sweep == n_sweeps:
                break
            was_pushed, push = push > 0, streak / (streak + _FRICTION)
            rise += _push_residual(band, data, scratch.previous, push, False)
            streak, held = 0 if was_pushed and rise > 0 else streak + 1, held * plan["growth"]
            if sweep > 1 and sweep & (sweep - 1) == 0:
                slots = slots[: _drop_idle(slots)]
        outcome["streak"] = streak
        for slot in slots:
            entries.value[slot["entry"]] = slot["value"]
            entries.velocity[slot["entry"]] = slot["value"] - slot["previous"]
