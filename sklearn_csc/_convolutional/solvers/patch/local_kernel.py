"""The steps of `LocalSteps` on a *block* of neighbouring needles, one in each lane of a vector.

A block's codes and errors lie together, one vector to an atom or a tap, so that a whole step runs
in cache. Signals are flat, with their margins filled in, and a tap is an offset into them.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._runtime.jit import lean_helper, lean_kernel
from ...._runtime.vectors import (
    add,
    larger,
    load,
    multiply,
    multiply_add,
    quotient,
    smaller,
    spread,
    square_root,
    store,
    subtract,
    total,
    where_greater,
)

SPLIT, SYNTHESISE, SET_ERRORS, BEGIN, FINISH, MEASURE, SCALE_DUALS = range(7)
ROWS_AT_ONCE = 4


class Plan(NamedTuple):
    """What all samples share. Matrices are padded with zeros to a multiple of `ROWS_AT_ONCE`."""

    analysis: np.ndarray
    synthesis: np.ndarray
    solve: np.ndarray
    """From reflected codes on top of reflected errors, to codes."""
    correct: np.ndarray
    offsets: np.ndarray
    on_grid: np.ndarray
    """Zero for the lanes that fall in a margin, whose state stays zero."""
    has_needle: np.ndarray
    own: float
    shared: float
    relaxation: float
    lanes: tuple[bool, ...]


class Sample(NamedTuple):
    """One sample's state, and the flat arrays that a step reads and writes."""

    threshold: float
    margin: float
    factor: float
    """The factor of `SCALE_DUALS`, or the level of `MEASURE`."""
    observed: np.ndarray
    limits: np.ndarray
    codes: np.ndarray
    errors: np.ndarray
    first_input: np.ndarray
    second_input: np.ndarray
    first_output: np.ndarray
    second_output: np.ndarray


@lean_kernel
def _product(matrix: np.ndarray, source: np.ndarray, target: np.ndarray, lanes: Any) -> None:
    width = len(lanes)
    for row in range(0, len(matrix), ROWS_AT_ONCE):
        a = b = c = d = spread(0, source, lanes)
        at = np.uint64(row)
        for column in range(matrix.shape[1]):
            values = load(source, column * width, lanes)
            a = multiply_add(spread(matrix[at, column], source, lanes), values, a)
            b = multiply_add(spread(matrix[at + np.uint64(1), column], source, lanes), values, b)
            c = multiply_add(spread(matrix[at + np.uint64(2), column], source, lanes), values, c)
            d = multiply_add(spread(matrix[at + np.uint64(3), column], source, lanes), values, d)
        store(target, row * width, a)
        store(target, (row + 1) * width, b)
        store(target, (row + 2) * width, c)
        store(target, (row + 3) * width, d)


@lean_helper
def _add_to(array: np.ndarray, at: int, factor: float, values: Any, lanes: Any) -> None:
    store(array, at, multiply_add(spread(factor, array, lanes), values, load(array, at, lanes)))


@lean_helper
def _project(plan: Plan, sample: Sample, at: int, codes: Any, errors: Any, out: Any) -> None:
    """Write a block's sparse copy to ``out``, and its overshoot after that."""
    lanes, width = plan.lanes, len(plan.lanes)
    high, low = spread(sample.threshold, out, lanes), spread(-sample.threshold, out, lanes)
    has_needle, overshoot = load(plan.has_needle, at, lanes), out[len(codes) :]
    for i in range(0, len(codes), width):
        values = load(codes, i, lanes)
        store(out, i, multiply(subtract(values, larger(smaller(values, high), low)), has_needle))
    squares = zero = spread(0, out, lanes)
    for tap in range(len(plan.offsets)):
        observed = load(sample.observed, at + plan.offsets[tap], lanes)
        seen = multiply(load(errors, tap * width, lanes), observed)
        squares = multiply_add(seen, seen, squares)
        store(overshoot, tap * width, seen)
    norms, limits = square_root(squares), load(sample.limits, at, lanes)
    radii = square_root(multiply(limits, spread(1 - sample.margin, out, lanes)))
    part = where_greater(norms, radii, quotient(subtract(norms, radii), norms), zero)
    part = where_greater(limits, zero, part, zero)
    for i in range(0, len(errors), width):
        store(overshoot, i, multiply(load(overshoot, i, lanes), part))


@lean_helper
def _magnitude(values: Any, zero: Any) -> Any:
    return larger(values, subtract(zero, values))


@lean_kernel
def _observed_slices(plan: Plan, sample: Sample, at: int, needles: Any, slices: Any) -> None:
    """Synthesise, and leave the slices' squared norms after them."""
    lanes, width = plan.lanes, len(plan.lanes)
    _product(plan.synthesis, needles, slices, lanes)
    squares = spread(0, slices, lanes)
    for tap in range(len(plan.offsets)):
        observed = load(sample.observed, at + plan.offsets[tap], lanes)
        seen = multiply(load(slices, tap * width, lanes), observed)
        squares = multiply_add(seen, seen, squares)
        store(slices, tap * width, seen)
    store(slices, len(plan.offsets) * width, squares)


@lean_helper
def _retreat(plan: Plan, target: Any, direction: Any, length: Any, curvature: Any) -> None:
    """Subtract ``length / curvature`` times a direction, over the weight of a needle's atoms."""
    lanes, zero = plan.lanes, spread(0, target, plan.lanes)
    rate = multiply(curvature, spread(-plan.own - plan.shared, target, lanes))
    rate = where_greater(curvature, zero, quotient(length, rate), zero)
    for i in range(0, len(target), len(lanes)):
        store(target, i, multiply_add(rate, load(direction, i, lanes), load(target, i, lanes)))


@lean_helper
def _measure_codes(plan: Plan, sample: Sample, at: int, codes: Any, scratch: Any) -> None:
    lanes, width, needles, slices = plan.lanes, len(plan.lanes), scratch[1], scratch[2]
    own, limits = spread(plan.own, codes, lanes), load(sample.limits, at, lanes)
    misfit = size = steepest = descent = zero = spread(0, codes, lanes)
    _product(plan.synthesis, codes, slices, lanes)
    for tap in range(len(plan.offsets)):
        i, here = tap * width, at + plan.offsets[tap]
        error = multiply_add(own, load(slices, i, lanes), load(sample.second_input, here, lanes))
        error = multiply(error, load(sample.observed, here, lanes))
        misfit = multiply_add(error, error, misfit)
        store(slices, i, error)
    exceeds = where_greater(misfit, limits, load(plan.has_needle, at, lanes), zero)
    exceeds = where_greater(limits, zero, exceeds, zero)
    if sample.factor > 0 and total(exceeds) > 0:
        _product(plan.analysis, slices, needles, lanes)
        for i in range(0, len(codes), width):
            steepest = larger(steepest, _magnitude(load(needles, i, lanes), zero))
        for i in range(0, len(codes), width):
            slope = multiply(load(needles, i, lanes), exceeds)
            if_used = where_greater(_magnitude(load(codes, i, lanes), zero), zero, slope, zero)
            slope = where_greater(steepest, _magnitude(slope, zero), if_used, slope)
            descent = multiply_add(slope, slope, descent)
            store(needles, i, slope)
        _observed_slices(plan, sample, at, needles, slices)
        curvature = load(slices, len(plan.offsets) * width, lanes)
        spare = subtract(multiply(limits, spread(1 - sample.margin, codes, lanes)), misfit)
        room = larger(multiply_add(curvature, spare, multiply(descent, descent)), zero)
        _retreat(plan, codes, needles, subtract(descent, square_root(room)), curvature)
    for i in range(0, len(codes), width):
        size = add(size, _magnitude(load(codes, i, lanes), zero))
    store(sample.first_output, at, size)
    store(sample.first_output, len(sample.limits) + at, misfit)


@lean_helper
def _measure_duals(plan: Plan, sample: Sample, at: int, duals: Any, scratch: Any) -> None:
    lanes, width, needles, slices = plan.lanes, len(plan.lanes), scratch[1], scratch[2]
    own, has_needle = spread(plan.own, duals, lanes), load(plan.has_needle, at, lanes)
    high, low = spread(sample.factor, duals, lanes), spread(-sample.factor, duals, lanes)
    strength = worst = beyond = zero = spread(0, duals, lanes)
    for tap in range(len(plan.offsets)):
        dual = load(duals, tap * width, lanes)
        others = load(sample.first_input, at + plan.offsets[tap], lanes)
        strength = multiply_add(dual, dual, strength)
        store(slices, tap * width, multiply_add(own, dual, others))
    _product(plan.analysis, slices, needles, lanes)
    for i in range(0, plan.synthesis.shape[1] * width, width):
        correlation = multiply(load(needles, i, lanes), has_needle)
        excess = subtract(correlation, larger(smaller(correlation, high), low))
        worst = larger(worst, _magnitude(correlation, zero))
        beyond = multiply_add(excess, excess, beyond)
        store(needles, i, excess)
    beyond = where_greater(load(sample.limits, at, lanes), zero, beyond, zero)
    if sample.factor > 0 and total(beyond) > 0:
        _observed_slices(plan, sample, at, needles, slices)
        _retreat(plan, duals, slices, beyond, load(slices, len(duals), lanes))
    store(sample.first_output, 2 * len(sample.limits) + at, strength)
    store(sample.first_output, 3 * len(sample.limits) + at, worst)


@lean_helper
def _overlap_add(plan: Plan, signal: Any, at: int, patches: Any) -> None:
    for tap in range(len(plan.offsets)):
        values = load(patches, tap * len(plan.lanes), plan.lanes)
        _add_to(signal, at + plan.offsets[tap], 1.0, values, plan.lanes)


@lean_kernel
def visit(
    step: int, start: int, stop: int, plan: Plan, sample: Sample, scratch: np.ndarray
) -> None:
    """Take a step on a range of blocks. Inputs and outputs are those of the step's method."""
    lanes, width, offsets, relaxation = plan.lanes, len(plan.lanes), plan.offsets, plan.relaxation
    n_codes, n_errors = plan.synthesis.shape[1] * width, len(offsets) * width
    stacked, needles, slices = scratch[0], scratch[1], scratch[2]
    overshoot, own = stacked[n_codes:], spread(plan.own, stacked, lanes)
    for block in range(start, stop):
        at, codes, errors = block * width, sample.codes[block], sample.errors[block]
        on_grid = load(plan.on_grid, at, lanes)
        if step == MEASURE:
            _measure_codes(plan, sample, at, codes, scratch)
            _measure_duals(plan, sample, at, errors, scratch)
            continue
        if step == FINISH:
            for tap in range(len(offsets)):
                correction = load(sample.first_input, at + offsets[tap], lanes)
                store(slices, tap * width, multiply(correction, on_grid))
            _product(plan.correct, slices, needles, lanes)
            for i in range(0, n_codes, width):
                _add_to(codes, i, 1.0, load(needles, i, lanes), lanes)
        elif step != SYNTHESISE:
            _project(plan, sample, at, codes, errors, stacked)

        if step == SPLIT:
            for i in range(0, n_codes, width):
                store(sample.first_output, block * n_codes + i, load(stacked, i, lanes))
            for i in range(0, n_errors, width):
                store(sample.second_output, block * n_errors + i, load(overshoot, i, lanes))
        elif step == SCALE_DUALS:
            for i in range(0, n_codes, width):
                dual = subtract(load(codes, i, lanes), load(stacked, i, lanes))
                _add_to(codes, i, sample.factor - 1, dual, lanes)
            for i in range(0, n_errors, width):
                _add_to(errors, i, sample.factor - 1, load(overshoot, i, lanes), lanes)
        elif step == SYNTHESISE:
            _product(plan.synthesis, codes, slices, lanes)
            _overlap_add(plan, sample.first_output, at, slices)
            _overlap_add(plan, sample.second_output, at, errors)
        elif step == BEGIN:
            for i in range(0, n_codes, width):
                sparse = load(stacked, i, lanes)
                store(stacked, i, subtract(add(sparse, sparse), load(codes, i, lanes)))
                _add_to(codes, i, -relaxation, sparse, lanes)
            for i in range(0, n_errors, width):
                within = subtract(load(errors, i, lanes), load(overshoot, i, lanes))
                store(overshoot, i, subtract(within, load(overshoot, i, lanes)))
                _add_to(errors, i, -relaxation, within, lanes)
            _product(plan.solve, stacked, needles, lanes)
            for i in range(0, n_codes, width):
                _add_to(codes, i, relaxation, load(needles, i, lanes), lanes)
            _product(plan.synthesis, needles, slices, lanes)
            for tap in range(len(offsets)):
                i, here = tap * width, at + offsets[tap]
                _add_to(sample.first_output, here, 1.0, load(slices, i, lanes), lanes)
                _add_to(sample.second_output, here, 1.0, load(overshoot, i, lanes), lanes)
                _add_to(errors, i, relaxation * plan.own, load(slices, i, lanes), lanes)
        else:
            _product(plan.synthesis, needles if step == FINISH else stacked, slices, lanes)
            for tap in range(len(offsets)):
                shift = multiply(load(sample.second_input, at + offsets[tap], lanes), on_grid)
                error = multiply_add(own, load(slices, tap * width, lanes), shift)
                _add_to(errors, tap * width, 1.0, error, lanes)
