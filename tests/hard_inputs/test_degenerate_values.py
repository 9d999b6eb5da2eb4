"""Silence, constants, gaps, useless atoms and extreme settings give finite, sensible answers."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from sklearn_csc import restoration

from helpers.subjects import (
    ALGORITHMS,
    ATOMS,
    CODERS,
    CONVOLUTIONAL,
    DOORS,
    ESTIMATORS,
    FILTERS,
    MEASUREMENT,
    X,
    answer,
    assert_close,
    changed,
    each,
    fit_answer,
    having,
    without,
)

LEARNERS = having("dict_init")


def with_first(value, array=X):
    array = array.copy()
    array[0] = value
    return array


@each(without(ALGORITHMS, "features"))  # To those, zero is a level like any other.
def test_a_silent_sample_stays_silent_and_disturbs_no_other(estimator):
    fitted = changed(estimator).fit(X)
    result = answer(fitted, with_first(0)[:2])
    assert not result[0].any()
    assert_close(result[1:], answer(fitted, X[1:2]), 1e-6)


@pytest.mark.parametrize(
    ("name", "attribute"), [("total_variation", "alpha_"), ("patch_coder", "patch_error_")]
)
def test_silent_samples_do_not_lower_the_estimate_of_the_noise(name, attribute):
    alone, padded = (changed(ALGORITHMS[name]).fit(data) for data in (X, np.r_[X, 0 * X]))
    assert getattr(padded, attribute) == getattr(alone, attribute) > 0


@each(having("allow_nan"))
def test_a_wholly_missing_sample_disturbs_no_other(estimator):
    fitted = changed(estimator, allow_nan=True).fit(with_first(np.nan)[:2])
    result = answer(fitted, with_first(np.nan)[:2])
    np.testing.assert_array_equal(result[0], np.nan if estimator in FILTERS.values() else 0)
    assert_close(result[1:], answer(fitted, X[1:2]), 0.1)


@each(ALGORITHMS)
def test_silent_training_data_gives_silence_or_is_refused(estimator):
    if hasattr(estimator, "n_layers"):
        with pytest.raises(ValueError, match="X is all zero"):
            changed(estimator).fit(0 * X)
    else:
        assert not fit_answer(estimator, 0 * X).any()


@each(CONVOLUTIONAL)
def test_wholly_missing_training_data_gives_zeros_and_no_score(estimator):
    fitted = changed(estimator, allow_nan=True, pooling="stats").fit(np.nan * X)
    assert not fitted.transform(np.nan * X).any() and not fitted.predict(np.nan * X).any()
    with pytest.raises(ValueError, match="only NaN"):
        fitted.score(np.nan * X)


def test_a_stream_that_starts_in_silence_learns_as_if_it_did_not():
    late = changed("learner").partial_fit(0 * X).partial_fit(X)
    prompt = changed("learner").partial_fit(X)
    assert (late.alpha_, late.n_iter_) == (prompt.alpha_, 2)
    np.testing.assert_array_equal(late.components_, prompt.components_)


@each(ESTIMATORS)
def test_constant_samples_are_explained(estimator):
    constant, fitted = np.full_like(X, 7), changed(estimator)
    result = answer(fitted.fit(constant), constant)
    if not hasattr(estimator, "predict"):
        assert not result.any()
    else:
        model = result @ MEASUREMENT.T if hasattr(fitted, "measurement") else result
        assert np.linalg.norm(model - constant) < np.linalg.norm(constant)


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_restoration_leaves_a_constant_alone(level):
    constant = np.full((9, 11), level)
    assert_close(restoration.denoise(constant), constant)
    assert_close(restoration.inpaint(with_first(np.nan, constant)), constant)
    assert_close(restoration.separate_cartoon_texture(constant), (constant, 0 * constant))
    with pytest.raises(ValueError, match="only NaN"):
        restoration.inpaint(np.nan * constant)


@each(DOORS, "door")
def test_zeros_give_no_nan_or_are_refused_by_name(door):
    try:
        result = door.call(0 * door.value)
    except ValueError as error:
        assert any(word in str(error) for word in (door.argument, "infeasible for these atoms"))
    else:
        assert not np.isnan(result).any()


@pytest.mark.parametrize("name", DOORS)
def test_infinity_and_nan_are_refused_by_name(name):
    door = DOORS[name]
    for value in (np.inf, -np.inf) + (np.nan,) * (name not in ("denoise", "inpaint")):
        with pytest.raises(ValueError, match=f"{door.argument} contains (infinity|NaN)"):
            door.call(with_first(value, door.value))


@each(having("allow_nan", ESTIMATORS))
def test_infinity_is_not_a_missing_entry(estimator):
    data = with_first(np.nan)
    data[1, :2] = np.inf, -np.inf
    with pytest.raises(ValueError, match="X contains infinity"):
        changed(estimator, allow_nan=True).fit(data)


@each(having("dictionary"))
def test_zero_and_duplicate_atoms_add_nothing(estimator):
    plain = changed(estimator).fit(X[:1]).encode(X[:1])
    padded = changed(estimator, dictionary=np.vstack([0 * ATOMS[:1], ATOMS, ATOMS[:1]]))
    result = padded.fit(X[:1]).encode(X[:1])
    assert not result.codes.reshape(result.code_shape)[0].any()
    if getattr(estimator, "penalty", None) != "l0":  # Its local minimum depends on the step.
        assert_close(result.objective, plain.objective, max(1e-6, getattr(estimator, "tol", 0)))


@each(CODERS)
def test_atoms_of_very_unequal_norm_are_used_as_given(estimator):
    atoms = ATOMS * np.c_[[1e-3, 1, 10]]
    fitted = changed(estimator, dictionary=atoms).fit(X[:1])
    codes = fitted.transform(X[:1]).reshape(3, -1)
    model = sum(np.convolve(code, atom, "valid") for code, atom in zip(codes, atoms, strict=True))
    assert_close(fitted.predict(X[:1])[0], model)
    assert np.linalg.norm(model - X[0]) < np.linalg.norm(X[0])


@each({name: ALGORITHMS[name] for name in ("cosparse", "gap", "reweighted", "block_lasso")})
def test_zero_and_duplicate_measurements_are_harmless(estimator):
    measurement, data = (
        np.vstack([MEASUREMENT, 0 * MEASUREMENT[:1], MEASUREMENT[:1]]),
        np.c_[X, 0 * X[:, 0], X[:, 0]],
    )
    result = fit_answer(estimator, data, measurement=measurement)
    assert_close(result @ MEASUREMENT.T, X, 1e-4 if hasattr(estimator, "analysis") else 0.5)


@each(LEARNERS)
@pytest.mark.parametrize(
    "arguments",
    [
        {"dict_init": np.vstack([0 * ATOMS[0], ATOMS[0], ATOMS[0]])},
        {"dict_init": 0 * ATOMS},
        {"n_components": 40},
        {"atom_shape": 31},
        {"max_iter": 1},
        {"alpha_ratio": 5.0},
    ],
    ids=["useless start", "zero start", "too many", "too long", "one pass", "no codes"],
)
def test_learning_always_ends_with_unit_atoms(estimator, arguments):
    fitted = changed(estimator, **{"max_iter": 21, **arguments}).fit(X[:1])
    np.testing.assert_allclose(np.linalg.norm(fitted.components_, axis=1), 1)
    assert fitted.objective_history_[-1] <= 0.5 * np.sum(X[:1] ** 2) * (1 + 1e-9)


@each(without(having("alpha_ratio"), "basis_pursuit", "features", *LEARNERS))
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_alpha_above_its_critical_value_gives_exact_zeros(estimator, dtype):
    faint = (1e-15 * X[:1]).astype(dtype)
    for arguments in ({"alpha_ratio": 1.5}, {"alpha": 1.0}):
        assert not changed(estimator, **arguments).fit_transform(faint).any()


@each(without(having("transform_max_iter"), "total_variation"))  # That one is solved directly.
def test_one_iteration_gives_a_finite_answer_and_a_warning(estimator):
    fitted = changed(estimator, transform_max_iter=1, tol=1e-9).fit(X)
    with pytest.warns(ConvergenceWarning, match="transform_max_iter"):
        result = fitted.encode(X)
    assert np.isfinite(result[0]).all() and not result.converged.all()


@each(having("max_iter"))
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_one_pass_of_training_gives_a_usable_model(estimator):
    assert np.isfinite(fit_answer(estimator, max_iter=1, tol=1e-3)).all()
