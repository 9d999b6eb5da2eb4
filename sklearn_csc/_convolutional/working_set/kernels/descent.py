"""Coordinate descent with momentum on the working set of one band of a sample.

A band is two runs of entries, and the two stretches of the residual that they touch. Bands that
share no residual can run at once. After each sweep the coefficients and the residual are pushed on
along their last move, as in Nesterov's method, which carries the descent through strongly
overlapping atoms. A sweep is not a symmetric operator, so momentum can also make it ring. Updates
are therefore damped, and a push that raises the objective is taken back. A local oscillation is
lost in the objective's rounding, but shows in the largest update: when that grows, momentum starts
afresh with more damping.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._runtime.jit import lean_helper, lean_kernel
from .patches import Atoms, Entries, dot, place, weighted_energy, weighted_place, wrapped_dot
from .scan import Thresholds

BAND = np.dtype(
    [
        ("sample", np.int64),
        ("entries", np.int64, (2, 2)),
        ("stretches", np.int64, (2, 2)),
        ("level", np.float64),  # Multiplies the penalty.
        ("goal", np.float64),  # Stop once no update exceeds this fraction of its threshold.
        ("held", np.float64),  # Coefficients whose penalty is at most this may only grow.
        ("sweeps", np.int64),
        ("reached", np.float64),  # Output: the last sweep's largest such fraction.
    ]
)
# Values are doubles at any precision: momentum would amplify their rounding until it showed as a
# mismatch between code and residual.
SLOT = np.dtype(
    [("at", np.int64), ("entry", np.int64), ("first", np.int32), ("kind", np.int32)]
    + [(name, np.float64) for name in ("value", "previous", "threshold", "step", "slope")]
)
_DAMPING, _MORE_DAMPING, _MOST_DAMPING = 0.8, 0.7, 0.2
_RINGING = 1.8
_STRANDS = 16
_TINY = 1e-300


class Scratch(NamedTuple):
    """Room for one band."""

    slots: np.ndarray
    previous: np.ndarray


@lean_kernel
def merge(
    cells: np.ndarray,
    edges: np.ndarray,
    proposals: np.ndarray,
    admit: np.ndarray,
    old: Entries,
    new: Entries,
) -> None:
    """Fill ``new`` with the non-zeros of ``old`` and, in cells that admit them, the proposals."""
    n_tiles = len(edges) - 1
    for cell in cells:
        proposed, tile = proposals[cell // n_tiles], cell % n_tiles
        position, end = edges[tile] if admit[cell] else edges[tile + 1], edges[tile + 1]
        out = new.start[cell]
        for entry in range(old.start[cell], old.stop[cell] + 1):
            is_last = entry == old.stop[cell]
            if not is_last and old.value[entry] == 0:
                continue
            while position < (end if is_last else old.position[entry]):
                atom = proposed[np.uint64(position)]
                # Written whether or not it is kept: a branch here could not be predicted.
                new.position[out], new.atom[out], new.value[out] = position, atom, 0.0
                out += atom >= 0
                position += 1
            if not is_last:
                here, atom = old.position[entry], old.atom[entry]
                new.position[out], new.atom[out], new.value[out] = here, atom, old.value[entry]
                out += 1
                if position == here and proposed[here] == atom:
                    position += 1
        new.stop[cell] = out


@lean_kernel
def locate(cells: np.ndarray, positions: np.ndarray, entries: Entries, found: np.ndarray) -> None:
    """Find each cell's first entry at or after the given position."""
    for i in range(len(cells)):
        low, high = entries.start[cells[i]], entries.stop[cells[i]]
        while low < high:
            middle = (low + high) // 2
            if entries.position[middle] < positions[i]:
                low = middle + 1
            else:
                high = middle
        found[i] = low


@lean_helper
def _gather(
    band: np.void,
    weights: np.ndarray,
    entries: Entries,
    atoms: Atoms,
    thresholds: Thresholds,
    slots: np.ndarray,
) -> int:
    """Load the band's entries, ordered so that consecutive updates touch distant patches."""
    runs, inverse_weights = (
        band["entries"],
        thresholds.inverse_weights[band["sample"] % len(thresholds.inverse_weights)],
    )
    n_first = runs[0, 1] - runs[0, 0]
    n_entries, filled = n_first + runs[1, 1] - runs[1, 0], 0
    stride = n_entries // _STRANDS + 1
    for offset in range(stride):
        for i in range(offset, n_entries, stride):
            entry = runs[0, 0] + i if i < n_first else runs[1, 0] + i - n_first
            position, atom, slot = entries.position[entry], entries.atom[entry], slots[filled]
            at, first = atoms.base + position, atom * len(atoms.offsets) * len(atoms.lanes)
            kind = np.int64(atoms.kinds[position])
            energy = (
                weighted_energy(weights, at, kind, atoms, first) if kind else atoms.energy[atom]
            )
            if energy <= 0:  # The data cannot see this coefficient.
                entries.value[entry] = 0.0
                continue
            weight = band["level"] * thresholds.per_atom[atom]
            if inverse_weights.shape[1]:
                weight /= inverse_weights[min(atom, len(inverse_weights) - 1), position]
            slot["at"], slot["first"], slot["kind"], slot["entry"] = at, first, kind, entry
            value = entries.value[entry]
            held = value if abs(value) * weight <= band["held"] else 0.0
            slot["value"] = slot["previous"] = value - held
            slot["slope"] = band["level"] * thresholds.ridge * held
            energy += band["level"] * thresholds.ridge
            slot["threshold"], slot["step"] = weight / energy, 1 / energy
            entries.value[entry] = held
            filled += 1
    return filled


@lean_helper
def _sweep(
    slots: np.ndarray,
    n_slots: int,
    residual: np.ndarray,
    weights: np.ndarray,
    atoms: Atoms,
    positive: bool,
    ridge: float,
    limit: Any,
    damping: float,
) -> tuple[float, float]:
    """Update each coefficient in turn. Return the largest update and the penalty's rise."""
    largest = change = 0.0
    floor = -np.inf if positive else -1.0
    for i in range(n_slots):
        slot = slots[i]
        at, first, kind = slot["at"], np.int64(slot["first"]), np.int64(slot["kind"])
        old, threshold = slot["value"], slot["threshold"]
        if kind:
            correlation = wrapped_dot(residual, at, kind, atoms, first, limit)
        else:
            correlation = dot(residual, at, atoms, first, limit)
        step, cut = damping * slot["step"], damping * threshold
        free = old - step * (ridge * old + slot["slope"]) + step * correlation
        new = free - min(max(free, floor * cut), cut)
        change += (abs(new) - abs(slot["previous"])) * threshold / slot["step"]
        change += (new - slot["previous"]) * (ridge / 2 * (new + slot["previous"]) + slot["slope"])
        if new != old:
            slot["value"] = new
            largest = max(largest, abs(new - old) / cut)
            if kind:
                weighted_place(residual, weights, at, kind, atoms, first, old - new)
            else:
                place(residual, at, atoms, first, old - new)
    return largest, change


@lean_helper
def _square_change(now: float, before: float, limit: Any) -> float:
    """Return twice the change of one entry's loss, which beyond any limit is Huber's."""
    if limit is None:
        return (now - before) * (now + before)
    new, old = min(max(now, -limit), limit), min(max(before, -limit), limit)
    return new * (2 * now - new) - old * (2 * before - old)


@lean_helper
def _loss_change(
    band: np.void,
    residual: np.ndarray,
    weights: np.ndarray,
    weighted: bool,
    n_channels: int,
    previous: np.ndarray,
    limit: Any,
) -> float:
    change, kept = 0.0, 0
    for piece in range(2 * n_channels):
        shift = piece // 2 * (len(residual) // n_channels)
        start, stop = (
            band["stretches"][piece % 2, 0] + shift,
            band["stretches"][piece % 2, 1] + shift,
        )
        for i in range(stop - start):
            now, before = (
                np.float64(residual[np.uint64(start + i)]),
                np.float64(previous[np.uint64(kept + i)]),
            )
            term = _square_change(now, before, limit)
            change += term / (weights[np.uint64(start + i)] + _TINY) if weighted else term
        kept += stop - start
    return change / 2


@lean_helper
def _push_residual(
    band: np.void, residual: np.ndarray, n_channels: int, previous: np.ndarray, push: float
) -> None:
    """Move on by ``push`` times the last move; -1 goes back, and 0 only records the position."""
    kept, factor = 0, residual.dtype.type(push)
    for piece in range(2 * n_channels):
        shift = piece // 2 * (len(residual) // n_channels)
        start, stop = (
            band["stretches"][piece % 2, 0] + shift,
            band["stretches"][piece % 2, 1] + shift,
        )
        for i in range(stop - start):
            here, there = np.uint64(start + i), np.uint64(kept + i)
            now, before = residual[here], previous[there]
            if push < 0:
                residual[here] = before
            else:
                residual[here], previous[there] = (
                    now + factor * (now - before) if push else now,
                    now,
                )
        kept += stop - start


@lean_helper
def _push_slots(slots: np.ndarray, n_slots: int, push: float, prune: bool) -> int:
    """The same for the coefficients, dropping if asked those that have stayed at zero."""
    kept = 0
    for i in range(n_slots):
        slot = slots[i]
        now, before = slot["value"], slot["previous"]
        if push < 0:
            slot["value"] = before
        else:
            slot["value"], slot["previous"] = now + push * (now - before), now
        if prune:
            slots[kept] = slot
        kept += (now != 0) | (before != 0) | (not prune)
    return kept


@lean_kernel
def descend(
    bands: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
    weighted: bool,
    n_channels: int,
    entries: Entries,
    atoms: Atoms,
    thresholds: Thresholds,
    scratch: Scratch,
    limit: float | None,
) -> None:
    """Lower the objective over each band's entries, updating them and the residual in place.

    With a ``limit`` the loss is Huber's, and the weights must be zeros and ones.
    """
    slots, previous = scratch
    for index in range(len(bands)):
        band = bands[index]
        residual, weight = residuals[band["sample"]], weights[band["sample"] % len(weights)]
        n_slots = _gather(band, weight, entries, atoms, thresholds, slots)
        ridge = band["level"] * thresholds.ridge
        streak, push, least, damping = 0, 0.0, np.inf, _DAMPING
        for sweep in range(band["sweeps"]):
            # The first sweep has no momentum to ring, and undamped it solves lone atoms exactly.
            band["reached"], change = _sweep(
                slots,
                n_slots,
                residual,
                weight,
                atoms,
                thresholds.positive,
                ridge,
                limit,
                damping if sweep else 1.0,
            )
            if (
                push > 0
                and change
                + _loss_change(band, residual, weight, weighted, n_channels, previous, limit)
                > 0
            ):
                streak, push, least, band["reached"] = 0, -1.0, np.inf, np.inf
            elif band["reached"] <= band["goal"] or sweep == band["sweeps"] - 1:
                break
            elif streak > 5 and band["reached"] > _RINGING * least:
                streak, push, least = 1, 0.0, np.inf
                damping = max(_MOST_DAMPING, _MORE_DAMPING * damping)
            else:
                streak, push, least = streak + 1, streak / (streak + 2), min(least, band["reached"])
            _push_residual(band, residual, n_channels, previous, push)
            n_slots = _push_slots(slots, n_slots, push, sweep % 2 == 1 and sweep > 1)
        for i in range(n_slots):
            entries.value[slots[i]["entry"]] += slots[i]["value"]
