"""Any container and any real type give the answer of a plain array of doubles."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

from helpers.subjects import (
    CONVOLUTIONAL,
    DOORS,
    ESTIMATORS,
    FILTERS,
    OPERATORS,
    X,
    answer,
    assert_close,
    changed,
    each,
    fit_answer,
    having,
    without,
)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def as_matrix(array):
    return array.view(np.matrix) if array.ndim == 2 else array


CONTAINERS = {
    "int16": lambda array: array.astype(np.int16),
    "long double": lambda array: array.astype(np.longdouble),
    "big-endian": lambda array: array.astype(">f8"),
    "big-endian int16": lambda array: array.astype(">i2"),
    "objects": lambda array: array.astype(object),
    "Fortran": np.asfortranarray,
    "strided": lambda array: np.repeat(array[::-1], 2, axis=-1)[::-1, ...][..., ::2],
    "unaligned": lambda array: np.frombuffer(b" " + array.tobytes(), offset=1).reshape(array.shape),
    "read-only": read_only,
    "matrix": as_matrix,
    "nothing masked": lambda array: np.ma.masked_array(array, False),
    "lists": np.ndarray.tolist,
    "tuple of arrays": tuple,
    "pandas": lambda array: (pd.DataFrame if array.ndim == 2 else pd.Series)(array),
    "nullable pandas": lambda array: CONTAINERS["pandas"](array).astype("Int64"),
    "polars": lambda array: (
        pl.DataFrame(array, orient="row") if array.ndim == 2 else pl.Series(array)
    ),
}
GAPS = np.arange(X.size).reshape(X.shape) % 11 == 4
WITH_GAPS = {
    "masked": np.ma.masked_array(X.astype(np.int16), GAPS),
    "masked infinities": np.ma.masked_invalid(np.where(GAPS, np.inf, X)),
    "list of masked": list(np.ma.masked_array(X, GAPS)),
    "None": np.where(GAPS, None, X).tolist(),
    "pandas.NA": pd.DataFrame(X).astype("Int64").mask(GAPS),
    "polars null": pl.DataFrame(np.where(GAPS, np.nan, X), orient="row").fill_nan(None),
}
UNEQUAL = [X[0], X[1, :17], X[2, :20]]


@cache
def clean_answer(name):
    return DOORS[name].call(DOORS[name].value)


@pytest.mark.parametrize("name", DOORS)
def test_containers_give_the_clean_answer(name, tmp_path):
    door = DOORS[name]
    np.save(tmp_path / "value.npy", door.value)
    given = {kind: convert(door.value) for kind, convert in CONTAINERS.items()}
    given["memory map"] = np.load(tmp_path / "value.npy", mmap_mode="r")
    for kind, value in given.items():
        try:
            result = door.call(value)
            assert_close(result, clean_answer(name), 1e-6)
            assert not isinstance(result, np.matrix | np.ma.MaskedArray)
        except Exception as error:
            error.add_note(f"The container was: {kind}")
            raise


@each(DOORS, "door")
def test_bytes_keep_their_values_and_do_not_wrap_round(door):
    value = np.abs(door.value)
    assert_close(door.call(value.astype(np.uint8)), door.call(value))


@each(DOORS, "door")
def test_half_precision_is_worked_on_in_single(door):
    assert_close(door.call(door.value.astype(">f2")), door.call(door.value.astype(np.float32)))


@each(ESTIMATORS)
@pytest.mark.parametrize(
    ("given", "returned"), [("f2", "f4"), ("f4", "f4"), ("i2", "f8"), ("?", "f8")]
)
def test_results_have_the_precision_of_their_input_whatever_fit_saw(estimator, given, returned):
    fitted = changed(estimator).fit(X.astype("f4" if returned == "f8" else "f8"))
    result = fitted.transform(X.astype(given))
    assert result.dtype == answer(fitted, X.astype(given)).dtype == returned


@each(DOORS, "door")
def test_input_is_neither_changed_nor_handed_back(door):
    value = door.value.copy()
    assert not np.shares_memory(door.call(value), value)
    np.testing.assert_array_equal(value, door.value)


@each(DOORS, "door")
def test_sparse_input_counts_as_dense_or_is_refused_as_sparse(door):
    try:
        result = door.call(scipy.sparse.coo_array(door.value))
    except TypeError as error:
        assert "X is sparse" in str(error) and "toarray()" in str(error)
    else:
        assert_close(result, door.call(door.value), 1e-4)


@each(without(DOORS, "cosparse.measurement", "analysis_erc"), "door")
def test_complex_input_is_refused_by_name(door):
    with pytest.raises(ValueError, match=rf"(?is)(?=.*complex).*\b{door.argument}\b"):
        door.call(door.value * 1j)


@each(DOORS, "door")
def test_what_is_not_numbers_is_refused_by_name(door):
    for value in (
        "signal.wav",
        {"a": 1},
        door.value.astype(str),
        door.value.astype("M8[s]"),
        iter(door.value),
    ):
        with pytest.raises((TypeError, ValueError), match=rf"\b{door.argument}\b"):
            door.call(value)


@each(having("allow_nan", ESTIMATORS))
def test_every_mark_of_a_missing_entry_means_nan(estimator):
    expected = fit_answer(estimator, np.where(GAPS, np.nan, X), allow_nan=True)
    for data in WITH_GAPS.values():
        assert_close(fit_answer(estimator, data, allow_nan=True), expected)


@each(ESTIMATORS)
def test_missing_entries_and_unequal_lengths_are_not_passed_over(estimator):
    cure = "allow_nan=True" if hasattr(estimator, "allow_nan") else ""
    for data in WITH_GAPS.values():
        with pytest.raises(ValueError, match=f"X contains NaN or masked.*{cure}"):
            changed(estimator).fit(data)
    with pytest.raises(ValueError, match=f"X holds entries of unequal length.*{cure}"):
        changed(estimator).fit(UNEQUAL)


@each({**CONVOLUTIONAL, **FILTERS})
def test_series_of_unequal_length_are_padded_with_nan(estimator):
    padded = np.where(np.arange(23) < np.c_[[23, 17, 20]], X, np.nan)
    fitted = changed(estimator, allow_nan=True).fit(UNEQUAL)
    expected = fit_answer(estimator, padded, allow_nan=True)
    for series in (UNEQUAL, np.array(UNEQUAL, object), pd.Series(UNEQUAL)):
        assert_close(answer(fitted, series), expected)
        assert_close(answer(fitted, series[1:]), expected[1:])


@each(CONVOLUTIONAL)
def test_pooled_series_may_be_longer_than_any_seen_in_fit(estimator):
    fitted = changed(estimator, allow_nan=True, pooling="max").fit(UNEQUAL[1:])
    largest = np.abs(fitted.encode(X[:1]).codes).reshape(3, -1).max(axis=1)
    assert_close(fitted.transform(UNEQUAL)[0], largest, 1e-6)


@each(OPERATORS, "operator")
def test_operators_apply_to_any_container(operator):
    for convert in CONTAINERS.values():
        assert_close(operator @ convert(X.T), operator @ X.T)
    assert_close(operator @ np.abs(X.T).astype(np.uint8), operator @ np.abs(X.T))
