"""CosparseRecovery as a scikit-learn estimator."""

import pickle

import numpy as np
import pylops
import pytest
from joblib import parallel_config
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from sklearn_csc import CosparseRecovery
from sklearn_csc._cosparse.missing import hold_out
from sklearn_csc.operators import FiniteDifference, PartialFourier, radial_lines

from helpers.checks import assert_passes_sklearn_checks, assert_same_values_on_device
from helpers.cosparse import frame_problem, image_problem, rectangles, relative_errors

SOLVERS = ["l1", "gap", "reweighted"]


class SizedToData(CosparseRecovery):
    """The checks choose the width of X, so the measurement matrix must follow it."""

    def fit(self, X, y=None):
        width = self._check_data(X, "fit").shape[1]
        self.measurement = np.random.default_rng(0).normal(size=(width, width + 2))
        try:
            return super().fit(X, y)
        finally:
            self.measurement = None


@pytest.mark.parametrize(
    "estimator",
    [CosparseRecovery(), SizedToData(solver="gap")],
    ids=repr,
)
def test_scikit_learn_checks(estimator):
    assert_passes_sklearn_checks(estimator)
    assert_same_values_on_device(estimator)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("unit", [1e-13, 1.0])
def test_with_no_arguments_it_denoises(solver, unit, rng):
    clean = unit * rectangles(24).reshape(2, 24, 24)
    noisy = clean + 0.1 * unit * rng.normal(size=clean.shape)
    estimator = CosparseRecovery(solver=solver).fit(noisy)
    denoised = estimator.inverse_transform(estimator.predict(noisy))
    assert np.linalg.norm(denoised - clean) < 0.5 * np.linalg.norm(noisy - clean)


def test_exact_denoising_returns_the_data(rng):
    X = rng.normal(size=(2, 9))
    np.testing.assert_array_equal(CosparseRecovery(alpha=0).fit_transform(X), X)


@pytest.mark.parametrize("solver", SOLVERS)
def test_workers_batches_and_pickles_change_nothing(solver):
    measurement, analysis, _, X = frame_problem(n_samples=5, noise=0.1)
    estimator = CosparseRecovery(measurement, analysis, solver=solver, max_error=0.2).fit(X)
    expected = estimator.transform(X)
    stored = pickle.dumps(estimator)
    assert b"sklearn_csc._" not in stored
    copy = pickle.loads(stored).set_params(n_jobs=2)
    np.testing.assert_allclose(copy.transform(X), expected, atol=1e-7)
    np.testing.assert_allclose(copy.transform(X[3:4]), expected[3:4], atol=1e-7)


def test_work_travels_to_other_processes():
    problem = image_problem("fourier", 24)
    with parallel_config(backend="loky"):
        found = CosparseRecovery(problem.measurement, solver="gap", n_jobs=2).fit_transform(
            problem.X
        )
    assert relative_errors(found, problem.signals).max() < 1e-5


def test_inverse_transform_measures():
    problem = image_problem("fourier", 8)
    estimator = CosparseRecovery(problem.measurement).fit(problem.X)
    for signals in (problem.signals, problem.signals.reshape(2, 8, 8)):
        np.testing.assert_allclose(estimator.inverse_transform(signals), problem.X)
    with pytest.raises(ValueError, match=r"\(2, 5\).*\(8, 8\)"):
        estimator.inverse_transform(np.ones((2, 5)))


def test_score_is_the_error_on_measurements_left_out():
    measurement, analysis, _, X = frame_problem(noise=0.1)
    held = hold_out(measurement, X)
    signals = CosparseRecovery(measurement[~held], analysis, alpha=0.3).fit_transform(X[:, ~held])
    expected = -np.mean((signals @ measurement[held].T - X[:, held]) ** 2)
    score = CosparseRecovery(measurement, analysis, alpha=0.3).fit(X).score(X)
    assert held.sum() == 3 and score == pytest.approx(expected, rel=1e-4)


def test_held_out_frequencies_take_their_conjugates_and_leave_the_mean():
    fourier = PartialFourier(radial_lines(15, 6))
    mask = fourier.mask.copy()
    mask[fourier.mask] = ~hold_out(fourier, np.ones((1, fourier.shape[0]), dtype=complex))
    assert mask[0, 0] and mask.sum() < fourier.mask.sum()
    np.testing.assert_array_equal(np.fft.fftshift(mask), np.fft.fftshift(mask)[::-1, ::-1])


def test_score_drives_a_search(rng):
    X = np.repeat(rng.normal(size=(8, 3)), 30, axis=1) + 0.3 * rng.normal(size=(8, 90))
    search = GridSearchCV(CosparseRecovery(), {"alpha": [1e-3, 0.7, 100]}, cv=2).fit(X)
    assert search.best_params_ == {"alpha": 0.7}


def test_the_grid_comes_from_a_pylops_operator():
    blur = pylops.Smoothing2D((3, 3), (6, 7))
    assert CosparseRecovery(blur, alpha=0.1).fit(np.ones((1, 6, 7))).signal_shape_ == (6, 7)


@pytest.mark.parametrize("side", [8, 48])
@pytest.mark.parametrize("kind", ["fourier", "differences", "missing column"])
def test_meeting_null_spaces_are_refused(side, kind):
    mask = radial_lines(side, 5)
    mask[0, 0] = False
    measurement, analysis = PartialFourier(mask), None
    if kind == "differences":
        measurement = FiniteDifference((side, side))
    if kind == "missing column":
        measurement = analysis = pylops.Diagonal(np.arange(side**2) != 5, dtype="float64")
    with pytest.raises(ValueError, match=r"null spaces.*no unique answer"):
        CosparseRecovery(measurement, analysis).fit(np.ones((1, measurement.shape[0])))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measurement": np.ones((4, 6)), "analysis": np.ones((8, 7))}, r"\(4, 6\).*\(8, 7\)"),
        ({"measurement": np.ones((5, 6))}, r"\(5, 6\).*\(4,\)"),
        ({"analysis": np.ones((8, 7))}, r"\(8, 7\).*\(4,\)"),
        ({"analysis": FiniteDifference((1, 4)), "signal_shape": (2, 2)}, r"\(2, 2\).*\(1, 4\)"),
        ({"signal_shape": (3, 3)}, r"signal_shape=\(3, 3\).*\(4,\)"),
        ({"solver": "GAP"}, "'l1', 'gap', 'reweighted'"),
        ({"alpha": 1, "max_error": 1}, "alpha=1 conflicts with max_error=1"),
        ({"alpha": -1}, "alpha=-1"),
        ({"cosparsity": 4}, "cosparsity=4.*<= 3"),
        ({"selection_factor": 0}, "selection_factor=0"),
        ({"analysis": np.eye(4), "isotropic": True}, "isotropic=True conflicts with analysis"),
        ({"analysis": 1j * np.eye(4)}, "analysis has the complex type"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        CosparseRecovery(**options).fit(np.ones((2, 4)))


def test_complex_data_needs_a_complex_operator():
    with pytest.raises(ValueError, match="Complex data not supported"):
        CosparseRecovery(np.eye(3)).fit(1j * np.ones((2, 3)))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("side", [8, 24])
def test_a_missed_tolerance_warns(solver, side):
    problem = image_problem("fourier", side, noise=0.1)
    estimator = CosparseRecovery(problem.measurement, solver=solver, transform_max_iter=1)
    with pytest.warns(ConvergenceWarning, match="transform_max_iter"):
        assert not estimator.fit(problem.X).encode(problem.X).converged.any()


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_impossible_bound_warns_and_gives_least_squares(solver):
    measurement, analysis, _, X = frame_problem(n_measurements=40, noise=1.0)
    estimator = CosparseRecovery(measurement, analysis, solver=solver, max_error=1e-3)
    with pytest.warns(ConvergenceWarning, match="max_error"):
        signals = estimator.fit_transform(X)
    np.testing.assert_allclose(signals, np.linalg.lstsq(measurement, X.T)[0].T, atol=1e-8)
