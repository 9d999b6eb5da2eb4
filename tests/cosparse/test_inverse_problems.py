"""Complex signals, noise, channels, gaps and long series, against CVXPY and planted signals."""

import pickle
import warnings

import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning

from sklearn_csc import CosparseRecovery
from sklearn_csc._runtime.arrays import to_host
from sklearn_csc.datasets import shepp_logan_phantom
from sklearn_csc.operators import (
    Blur,
    FiniteDifference,
    MultiCoilFourier,
    PartialFourier,
    UndecimatedWavelet,
    radial_lines,
)

from helpers.cosparse import gradient_matrices, rectangles, relative_errors

SOLVERS = ["l1", "gap", "reweighted"]


def complex_noise(rng, shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def with_phase(side):
    first, second = rectangles(side)
    return first + np.exp(1j) * second + 0.3j


def coils(side, n_lines=5):
    rows, columns = np.mgrid[:side, :side] / side
    gains = [np.exp(-rows + 2j * columns), np.exp(rows - 1 - 1j * rows), 1 - columns / 2]
    return MultiCoilFourier(radial_lines(side, n_lines), gains)


def gaussian_blur(side, width=1.2):
    taps = np.exp(-0.5 * (np.arange(-4, 5) / width) ** 2)
    return Blur(np.outer(taps, taps) / taps.sum() ** 2, (side, side))


def optimum(matrix, groups, y, alpha=None, max_error=None, is_complex=True):
    """Each group is a list of equally tall matrices, whose rows count together by their norm."""
    x = cp.Variable(matrix.shape[1], complex=is_complex)
    size = sum(cp.sum(cp.norm(cp.vstack([b @ x for b in group]), 2, axis=0)) for group in groups)
    residual = matrix @ x - y
    if alpha:
        return cp.Problem(cp.Minimize(cp.sum_squares(residual) / 2 + alpha * size)).solve(
            "CLARABEL"
        )
    fits = cp.norm(residual) <= max_error**0.5 if max_error else residual == 0
    return cp.Problem(cp.Minimize(size), [fits]).solve("CLARABEL")


def assert_certified(result, expected, tol):
    assert result.converged.all() and result.dual_gap[0] <= tol * result.objective[0]
    slack = 2e-6 * expected
    assert -slack <= result.objective[0] - expected <= result.dual_gap[0] + slack


MEASUREMENTS = {
    "identity": None,
    "fourier": PartialFourier(radial_lines(6, 3)),
    "coils": coils(6, 2),
    "blur": Blur([[0.1, 0.5, 0.2], [0, 0.1, 0.1]], (6, 6)),
}


@pytest.mark.parametrize(
    ("kind", "penalty", "fit"),
    [
        ("identity", "isotropic", {"alpha": 0.05}),
        ("fourier", "differences", {}),
        ("fourier", "wavelet", {"max_error": 0.1}),
        ("coils", "differences", {"alpha": 0.05}),
        ("coils", "isotropic", {"max_error": 0.2}),
        ("coils", "stack", {"alpha": 0.02}),
        ("blur", "wavelet", {"alpha": 0.05}),
    ],
    ids=str,
)
def test_complex_l1_matches_cvxpy(kind, penalty, fit, either_path, rng):
    measurement, identity = MEASUREMENTS[kind], np.eye(36)
    matrix = identity if measurement is None else measurement @ identity
    y = matrix @ with_phase(6) + 0.04 * complex_noise(rng, len(matrix))
    bands, wavelet = gradient_matrices((6, 6)), UndecimatedWavelet((6, 6))
    analysis, groups = {
        "differences": (None, [[band] for band in bands]),
        "isotropic": (None, [bands]),
        "wavelet": (wavelet, [[wavelet @ identity]]),
        "stack": (
            [FiniteDifference((6, 6), spacing=(2, 1)), 0.5 * wavelet],
            [[bands[0] / 2], [bands[1]], [wavelet @ identity / 2]],
        ),
    }[penalty]
    options = {"isotropic": penalty == "isotropic", "signal_shape": (6, 6), "tol": 1e-3, **fit}
    estimator = CosparseRecovery(measurement, analysis, complex_signal=True, **options).fit([y])
    result = estimator.encode([y])
    assert_certified(result, optimum(matrix, groups, y, **fit), 1e-3)
    x = result.signals[0]
    size = sum(np.linalg.norm([band @ x for band in group], axis=0).sum() for group in groups)
    error = np.linalg.norm(estimator.inverse_transform([x]) - y) ** 2
    reached = error / 2 + fit["alpha"] * size if "alpha" in fit else size
    assert result.objective[0] == pytest.approx(reached)


@pytest.mark.parametrize("solver", SOLVERS)
def test_planted_complex_signals_and_cosupports_are_recovered(solver, either_path):
    fourier, image = PartialFourier(radial_lines(12, 8)), with_phase(12)
    X = np.complex64([fourier @ image])
    estimator = CosparseRecovery(fourier, solver=solver, complex_signal=True, debias=True)
    result = estimator.fit(X).encode(X)
    assert result.signals.dtype == np.complex64
    assert relative_errors(result.signals, image) < 1e-4
    np.testing.assert_array_equal(result.cosupport[0], FiniteDifference((12, 12)) @ image == 0)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_single_precision_gets_a_true_certificate_in_any_units(unit, matrix_free, rng):
    measurement = coils(10)
    y = measurement @ with_phase(10) + 0.02 * complex_noise(rng, measurement.shape[0])
    exact, single = (
        CosparseRecovery(measurement, alpha=0.02 * u, complex_signal=True, tol=tol).fit(X).encode(X)
        for u, X, tol in ((1, [y], 1e-5), (unit, np.complex64([unit * y]), 1e-3))
    )
    assert single.signals.dtype == np.complex64
    assert single.objective / unit**2 >= exact.objective * (1 - 1e-5)
    assert (single.objective - single.dual_gap) / unit**2 <= exact.objective


@pytest.mark.parametrize("fit", [{"alpha": 0.02}, {"max_error": 0.1}], ids=str)
def test_devices_give_the_same_complex_values(fit, matrix_free, on_device, rng):
    X = [MEASUREMENTS["coils"] @ with_phase(6) + 0.04 * complex_noise(rng, 33)]
    estimator = CosparseRecovery(MEASUREMENTS["coils"], complex_signal=True, tol=0.3, **fit)
    expected = estimator.fit_transform(X)
    np.testing.assert_allclose(to_host(estimator.fit_transform(on_device(X))), expected, atol=1e-7)


@pytest.mark.parametrize("measurement", [PartialFourier(radial_lines(24, 12)), coils(24)], ids=repr)
def test_a_phase_warns_where_noise_does_not(measurement, matrix_free, rng):
    image, estimator = shepp_logan_phantom(24).ravel(), CosparseRecovery(measurement, alpha=0.01)
    noise = 0.02 * complex_noise(rng, measurement.shape[0])
    with warnings.catch_warnings(action="error"):
        estimator.set_params(tol=0.1).fit_transform([measurement @ image + noise])
    with pytest.warns(UserWarning, match="No real signal.*complex_signal=True"):
        estimator.transform([measurement @ (image * np.exp(0.4j)) + noise])


@pytest.mark.parametrize("noise", [0.005, 0.05])
@pytest.mark.parametrize("measurement", [gaussian_blur(48), coils(48, 12)], ids=["blur", "coils"])
def test_automatic_alpha_is_about_the_best(measurement, noise, rng):
    is_complex, image = measurement.dtype == complex, shepp_logan_phantom(48).ravel()
    errors = complex_noise(rng, measurement.shape[0])
    X = [measurement @ image + noise * (errors if is_complex else errors.real)]
    estimator = CosparseRecovery(measurement, alpha="auto", complex_signal=is_complex, tol=3e-2)
    alpha = estimator.fit(X).alpha_
    chosen, *others = (
        relative_errors(estimator.set_params(alpha=factor * alpha).fit_transform(X), image)
        for factor in (1, 0.5, 2)
    )
    assert 20 * np.log10(chosen / min(others)) < 0.5


@pytest.mark.parametrize("solver", ["gap", "reweighted"])
def test_automatic_alpha_bounds_the_other_solvers_by_the_noise(solver, rng):
    matrix = rng.normal(size=(60, 50))
    X = np.repeat(rng.normal(size=(20, 5)), 10, axis=1) @ matrix.T + rng.normal(0, 0.3, (20, 60))
    estimator = CosparseRecovery(matrix, solver=solver, alpha="auto").fit(X)
    assert estimator.max_error_ == pytest.approx(60 * 0.3**2, rel=0.3)


@pytest.mark.parametrize("side", [16, 64])
def test_a_hopeless_exact_fit_is_refused_with_its_cure(side, rng):
    blur = gaussian_blur(side)
    X = [blur @ shepp_logan_phantom(side).ravel() + rng.normal(0, 0.01, side**2)]
    with pytest.raises(ValueError, match=r"hopeless.*alpha='auto'"):
        CosparseRecovery(blur).fit(X)


def test_an_exact_fit_warns_of_magnified_noise_and_not_without_noise(rng):
    blur, image = gaussian_blur(16, 0.85), rectangles(16)[0]
    with warnings.catch_warnings(action="error"):
        estimator = CosparseRecovery(blur).fit([blur @ image])
        np.testing.assert_allclose(estimator.transform([blur @ image])[0], image, atol=1e-6)
    with pytest.warns(UserWarning, match="magnified noise.*alpha='auto'"):
        estimator.transform([blur @ image + rng.normal(0, 0.02, 256)])


def test_an_impossible_bound_is_given_up_early(matrix_free, rng):
    matrix, X = rng.normal(size=(40, 10)), rng.normal(size=(1, 40))
    with pytest.warns(ConvergenceWarning, match="max_error"):
        result = CosparseRecovery(matrix, max_error=1.0).fit(X).encode(X)
    assert not result.converged[0] and result.n_iter[0] < 1000


@pytest.mark.parametrize("alpha", [1e-4, 1e-2])
def test_debiasing_a_blur_does_little_harm(alpha, either_path, rng):
    blur, image = gaussian_blur(16), shepp_logan_phantom(16).ravel()
    X = [blur @ image + rng.normal(0, 0.01, 256)]
    plain, refitted = (
        relative_errors(CosparseRecovery(blur, alpha=alpha, debias=d).fit_transform(X), image)
        for d in (False, True)
    )
    assert refitted < 1.1 * plain


def test_debiasing_does_not_bring_back_the_noise_that_a_small_alpha_left(rng):
    image = shepp_logan_phantom(32)
    X = [image + rng.normal(0, 0.1, image.shape)]
    plain, refitted = (
        relative_errors(CosparseRecovery(alpha=0.03, debias=d).fit_transform(X), image.ravel())
        for d in (False, True)
    )
    assert refitted < 1.1 * plain


@pytest.mark.parametrize("axis", [1, 2, -1])
@pytest.mark.parametrize("measurement", [None, Blur([[0.2, 0.6, 0.2]], (5, 4))], ids=repr)
def test_each_channel_is_recovered_on_its_own(axis, measurement, rng):
    planes = rng.normal(size=(2, 3, 5, 4))
    estimator, X = CosparseRecovery(measurement, alpha=0.3), np.moveaxis(planes, 1, axis)
    alone = estimator.fit(planes.reshape(6, 5, 4)).encode(planes.reshape(6, 5, 4))
    result = estimator.set_params(channel_axis=axis).fit(X).encode(X)
    expected = np.moveaxis(alone.signals.reshape(planes.shape), 1, axis)
    np.testing.assert_allclose(result.signals.reshape(2, *estimator.signal_shape_), expected)
    np.testing.assert_allclose(result.objective, alone.objective.reshape(2, 3).sum(axis=1))
    assert estimator.inverse_transform(result.signals).shape == X.shape
    flat = estimator.set_params(signal_shape=X.shape[1:]).fit_transform(X.reshape(2, -1))
    np.testing.assert_allclose(flat, result.signals)


def test_unnamed_colours_are_refused():
    with pytest.raises(ValueError, match="channel_axis"):
        CosparseRecovery().fit(np.ones((1, 16, 16, 3)))


@pytest.mark.parametrize("shape", [(12,), (300,), (18, 16)], ids=str)
def test_missing_entries_drop_out_of_the_misfit(shape, rng):
    size = np.prod(shape)
    X = np.where(rng.random((3, size)) < 0.3, np.nan, rng.normal(size=(3, size)))
    X[1], X[2] = 1.5, np.nan
    estimator = CosparseRecovery(alpha=0.3, allow_nan=True, signal_shape=shape).fit(X)
    result, seen = estimator.encode(X), ~np.isnan(X[0])
    groups = [[band] for band in gradient_matrices(shape)]
    assert_certified(
        result, optimum(np.eye(size)[seen], groups, X[0, seen], 0.3, None, False), 1e-3
    )
    np.testing.assert_allclose(result.signals[1:], [[1.5] * size, [0] * size], atol=1e-9)
    assert estimator.score(X) < 0


@pytest.mark.parametrize("alpha", [None, "auto"])
def test_the_noise_is_estimated_between_the_gaps(alpha, rng):
    clean = np.repeat([0, 2, 1, 3.0], 100)
    X = np.where(rng.random(400) < 0.2, np.nan, clean + rng.normal(0, 0.3, 400))[None]
    assert np.std(CosparseRecovery(alpha=alpha, allow_nan=True).fit_transform(X) - clean) < 0.15


SECOND_DIFFERENCES = scipy.sparse.diags([1.0, -2, 1], [0, 1, 2], (1998, 2000)).tocsr()


@pytest.mark.parametrize(
    ("analysis", "fit"),
    [
        (SECOND_DIFFERENCES, {"alpha": 50}),
        (SECOND_DIFFERENCES, {"max_error": 3.0}),
        (pylops.SecondDerivative(2000), {"alpha": 2000}),
    ],
    ids=["alpha", "max_error", "pylops"],
)
def test_a_long_trend_filter_meets_the_conditions_of_optimality(analysis, fit, rng):
    """The residual's double sum is at most alpha, and reaches it at every kink."""
    y = 7 + np.cumsum(rng.normal(0, 0.01, 2000))
    result = CosparseRecovery(analysis=analysis, **fit).fit([y]).encode([y])
    residual, kinks = y - result.signals[0], SECOND_DIFFERENCES @ result.signals[0]
    multipliers = np.cumsum(np.cumsum(residual))
    alpha = fit.get("alpha", abs(multipliers).max())
    assert result.converged[0] and abs(multipliers).max() <= alpha * (1 + 1e-5)
    assert multipliers[:-2] @ kinks == pytest.approx(alpha * abs(kinks).sum(), rel=1e-4)
    np.testing.assert_allclose(multipliers[-2:], 0, atol=1e-5 * alpha)
    if "max_error" in fit:
        assert 3 * (1 - 1e-3) < residual @ residual <= 3


def test_a_list_of_operators_is_stored_in_public_terms(rng):
    X, parts = rng.normal(size=(2, 9)), [FiniteDifference(9), np.eye(9)]
    stored = pickle.dumps(CosparseRecovery(analysis=parts, alpha=0.2).fit(X))
    whole = CosparseRecovery(analysis=np.vstack([parts[0] @ parts[1], parts[1]]), alpha=0.2)
    assert b"sklearn_csc._" not in stored
    np.testing.assert_allclose(pickle.loads(stored).transform(X), whole.fit_transform(X), atol=1e-6)


def test_automatic_alpha_converges_on_single_precision_data_without_noise(matrix_free):
    blur, image = gaussian_blur(16, 0.8), rectangles(16)[0]
    X = np.float32([blur @ image])
    result = CosparseRecovery(blur, alpha="auto").fit(X).encode(X)
    assert result.converged[0] and relative_errors(result.signals, image) < 1e-3
