"""Answers follow the units of the data, and of the atoms and operators."""

import numpy as np
import pytest

from helpers.subjects import (
    ALGORITHMS,
    DOORS,
    ESTIMATORS,
    FILTERS,
    X,
    assert_close,
    changed,
    each,
    fit_answer,
)

# Powers of two near 1e-13 and 1e6 for a peak of 200, so that rounding cannot tip a greedy choice.
SCALES = (2.0**-51, 2.0**13)
PRECISIONS = pytest.mark.parametrize("dtype", [np.float64, np.float32])


@each(DOORS, "door")
@PRECISIONS
def test_results_scale_with_each_argument(door, dtype):
    expected = np.asarray(door.call(door.value.astype(dtype)), float)
    for scale in (1e-13 / abs(door.value).max(), 1e6):
        result = np.asarray(door.call((scale * door.value).astype(dtype)), float)
        assert_close(result / scale**door.degree, expected, 1e-2)


@each(ALGORITHMS)
@PRECISIONS
def test_every_algorithm_follows_the_units_of_data_and_model(estimator, dtype):
    expected = fit_answer(estimator)
    degree = estimator not in (FILTERS["contrast"], ALGORITHMS["features"])
    for scale in SCALES:
        data = (scale * X).astype(dtype)
        assert_close(fit_answer(estimator, data) / scale**degree, expected, 2e-2)
        if getattr(estimator, "dictionary", None) is not None:  # As if cut out of the data.
            result = fit_answer(estimator, data, dictionary=scale * estimator.dictionary)
            assert_close(result / scale, expected, 2e-2)
        if getattr(estimator, "measurement", None) is not None:
            result = fit_answer(estimator, data, measurement=scale * estimator.measurement)
            assert_close(result, expected, 2e-2)


@each(ESTIMATORS)
@pytest.mark.parametrize(
    ("dtype", "scale"), [("f4", 1e-30), ("f4", 1e30), ("f8", 1e-200), ("f8", 1e200)]
)
def test_values_whose_squares_leave_their_type_are_refused(estimator, dtype, scale):
    with pytest.raises(ValueError, match=r"X has values.*Rescale"):
        changed(estimator).fit((scale * X).astype(dtype))


@each({**FILTERS, "total_variation": ALGORITHMS["total_variation"]})
@pytest.mark.parametrize(("dtype", "offset"), [("f8", 1e9), ("f4", 1e5)])
def test_an_offset_passes_through_what_ignores_constants(estimator, dtype, offset):
    kept = offset if hasattr(estimator, "predict") else 0
    result = fit_answer(estimator, (X + offset).astype(dtype))
    assert_close(result - kept, fit_answer(estimator), 1e-3)


@each(ESTIMATORS)
def test_single_precision_copes_with_an_offset(estimator):
    assert_close(
        fit_answer(estimator, (X + 1e5).astype(np.float32)), fit_answer(estimator, X + 1e5), 2e-2
    )
