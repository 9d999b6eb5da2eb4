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
    where_greater,
)

SYNTHESISE, SET_ERRORS, BEGIN, FINISH, MEASURE, SCALE_DUALS = range(6)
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
    relaxation: float
    lanes: tuple[bool, ...]


class Sample(NamedTuple):
    """One sample's state, and the flat arrays that a step reads and writes."""

    threshold: float
    margin: float
    factor: float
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


@lean_kernel
def visit(
    step: int, start: int, stop: int, plan: Plan, sample: Sample, scratch: np.ndarray
) -> None:
    """Take a step on a range of blocks. Inputs and outputs are those of the step's method."""
    lanes, width, offsets, relaxation = plan.lanes, len(plan.lanes), plan.offsets, plan.relaxation
    n_codes, n_errors = plan.synthesis.shape[1] * width, len(offsets) * width
    stacked, needles, slices = scratch[0], scratch[1], scratch[2]
    overshoot, zero = stacked[n_codes:], spread(0, stacked, lanes)
    for block in range(start, stop):
        at, codes, errors = block * width, sample.codes[block], sample.errors[block]
        on_grid = load(plan.on_grid, at, lanes)
        if step == FINISH:
            for tap in range(len(offsets)):
                correction = load(sample.first_input, at + offsets[tap], lanes)
                store(slices, tap * width, multiply(correction, on_grid))
            _product(plan.correct, slices, needles, lanes)
            for i in range(0, n_codes, width):
                _add_to(codes, i, 1.0, load(needles, i, lanes), lanes)
        else:
            _project(plan, sample, at, codes, errors, stacked)

        if step == SCALE_DUALS:
            for i in range(0, n_codes, width):
                dual = subtract(load(codes, i, lanes), load(stacked, i, lanes))
                _add_to(codes, i, sample.factor - 1, dual, lanes)
            for i in range(0, n_errors, width):
                _add_to(errors, i, sample.factor - 1, load(overshoot, i, lanes), lanes)
            continue
        if step == BEGIN:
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

        _product(plan.synthesis, needles if step in (BEGIN, FINISH) else stacked, slices, lanes)
        if step in (BEGIN, SYNTHESISE):
            gain = relaxation * plan.own
            for tap in range(len(offsets)):
                i, here = tap * width, at + offsets[tap]
                _add_to(sample.first_output, here, 1.0, load(slices, i, lanes), lanes)
                _add_to(sample.second_output, here, 1.0, load(overshoot, i, lanes), lanes)
                if step == BEGIN:
                    _add_to(errors, i, gain, load(slices, i, lanes), lanes)
            continue

        own, size, misfit, excess, worst = spread(plan.own, stacked, lanes), zero, zero, zero, zero
        for tap in range(len(offsets)):
            i, here = tap * width, at + offsets[tap]
            shift = multiply(load(sample.second_input, here, lanes), on_grid)
            error = multiply_add(own, load(slices, i, lanes), shift)
            if step != MEASURE:
                _add_to(errors, i, 1.0, error, lanes)
                continue
            error = multiply(error, load(sample.observed, here, lanes))
            dual = load(overshoot, i, lanes)
            misfit, excess = multiply_add(error, error, misfit), multiply_add(dual, dual, excess)
            store(slices, i, multiply_add(own, dual, load(sample.first_input, here, lanes)))
        if step == MEASURE:
            _product(plan.analysis, slices, needles, lanes)
            for i in range(0, n_codes, width):
                sparse, correlation = load(stacked, i, lanes), load(needles, i, lanes)
                store(sample.first_output, block * n_codes + i, sparse)
                size = add(size, larger(sparse, subtract(zero, sparse)))
                worst = larger(worst, larger(correlation, subtract(zero, correlation)))
            terms, length = sample.second_output, len(sample.limits)
            store(terms, at, size)
            store(terms, length + at, misfit)
            store(terms, 2 * length + at, excess)
            store(terms, 3 * length + at, multiply(worst, load(plan.has_needle, at, lanes)))
