"""The three solvers against CVXPY, the paper's pseudocode and planted signals."""

import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from sklearn_csc import CosparseRecovery
from sklearn_csc._cosparse import matrix_free_system
from sklearn_csc._runtime.arrays import device_of, to_host
from sklearn_csc.datasets import shepp_logan_phantom
from sklearn_csc.operators import (
    FiniteDifference,
    GraphDifference,
    PartialFourier,
    UndecimatedWavelet,
    radial_lines,
)

from helpers.cosparse import (
    frame_problem,
    gradient_matrices,
    image_problem,
    rectangles,
    relative_errors,
    solve_with_cvxpy,
)

SOLVERS = ["l1", "gap", "reweighted"]
FITS = [{}, {"alpha": 0.05}, {"max_error": 0.2}]


def encode(problem, **options):
    estimator = CosparseRecovery(problem.measurement, problem.analysis, **options)
    return estimator.fit(problem.X).encode(problem.X)


def assert_certified(result, optimum, tol):
    assert result.converged.all() and (result.dual_gap <= tol * result.objective).all()
    assert -1e-6 <= result.objective[0] - optimum <= result.dual_gap[0] + 1e-6


@pytest.mark.parametrize("fit", FITS, ids=str)
@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_l1_matches_cvxpy_on_a_frame(fit, tol, either_path):
    problem = frame_problem(noise=0.1)
    optimum, signal = solve_with_cvxpy(problem.measurement, [problem.analysis], problem.X[0], **fit)
    result = encode(problem, tol=tol, **fit)
    assert_certified(result, optimum, tol)
    assert relative_errors(result.signals[0], signal) < 3 * tol**0.5


@pytest.mark.parametrize("fit", FITS, ids=str)
@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("kind", ["fourier", "pixels"])
def test_total_variation_matches_cvxpy(fit, isotropic, kind, either_path):
    problem = image_problem(kind, 10, noise=0.05)
    matrix, bands = problem.measurement @ np.eye(100), gradient_matrices((10, 10))
    optimum, _ = solve_with_cvxpy(matrix, bands, problem.X[0], isotropic=isotropic, **fit)
    result = encode(problem, signal_shape=(10, 10), isotropic=isotropic, tol=1e-4, **fit)
    assert_certified(result, optimum, 1e-4)
    gradient = np.array([band @ result.signals[0] for band in bands])
    value = np.linalg.norm(gradient, 1 + isotropic, axis=0).sum()
    error = np.linalg.norm(matrix @ result.signals[0] - problem.X[0]) ** 2
    assert result.objective[0] == pytest.approx(
        error / 2 + 0.05 * value if "alpha" in fit else value
    )
    assert error <= fit.get("max_error", np.inf) * (1 + 1e-9)


def test_a_bound_is_certified_without_a_pseudo_inverse(matrix_free, monkeypatch):
    monkeypatch.setattr(matrix_free_system, "_MAX_GRAM_SIZE", 0)
    blur = pylops.Smoothing2D((3, 3), (10, 10))
    X = (blur @ rectangles(10, 1).T).T + np.sin(np.arange(100) ** 2) / 20
    optimum, _ = solve_with_cvxpy(blur.todense(), gradient_matrices((10, 10)), X[0], max_error=0.12)
    assert_certified(
        CosparseRecovery(blur, max_error=0.12, tol=1e-4).fit(X).encode(X), optimum, 1e-4
    )


@pytest.mark.parametrize("fit", [{"alpha": 1e9}, {"max_error": 1e9}], ids=str)
@pytest.mark.parametrize("solver", ["l1", "reweighted"])
def test_a_loose_fit_zeroes_every_coefficient(solver, fit):
    np.testing.assert_allclose(encode(frame_problem(), solver=solver, **fit).signals, 0, atol=1e-8)


def test_a_tiny_alpha_is_the_exact_fit():
    problem = frame_problem(n_measurements=25)
    assert relative_errors(encode(problem, alpha=1e-10).signals, problem.signals).max() < 1e-6


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_tolerance_below_rounding_still_gives_the_optimum():
    problem = frame_problem(noise=0.1)
    _, signal = solve_with_cvxpy(problem.measurement, [problem.analysis], problem.X[0], alpha=0.1)
    assert relative_errors(encode(problem, alpha=0.1, tol=1e-18).signals[0], signal) < 1e-5


@pytest.mark.parametrize("shape", [(15,), (5, 7), (4, 3, 6)], ids=str)
def test_any_fourier_mask_matches_cvxpy(shape, rng, matrix_free):
    mask = rng.random(shape) < 0.3
    mask.flat[0] = True
    fourier = PartialFourier(mask)
    X = rng.normal(size=(1, mask.sum())) + 1j * rng.normal(size=(1, mask.sum()))
    optimum, _ = solve_with_cvxpy(fourier @ np.eye(mask.size), gradient_matrices(shape), X[0], 0.1)
    assert_certified(CosparseRecovery(fourier, alpha=0.1, tol=1e-5).fit(X).encode(X), optimum, 1e-5)


def textbook_pursuit(problem, n_remaining, factor, alpha):
    measurement, analysis, y = problem.measurement, problem.analysis, problem.X[0]
    cosupport = np.ones(len(analysis), dtype=bool)
    while True:
        stacked = np.vstack([measurement, np.sqrt(alpha or 1e-11) * analysis[cosupport]])
        signal = np.linalg.lstsq(stacked, np.r_[y, np.zeros(cosupport.sum())])[0]
        if cosupport.sum() == n_remaining:
            return signal, cosupport
        sizes = np.abs(analysis @ signal) * cosupport
        largest = np.argsort(-sizes)[: cosupport.sum() - n_remaining]
        cosupport[largest[sizes[largest] >= factor * sizes.max()]] = False


@pytest.mark.parametrize("factor", [1.0, 0.7])
@pytest.mark.parametrize("alpha", [0, 0.5])
@pytest.mark.parametrize("cosparsity", [None, 24])
def test_gap_follows_the_pseudocode(factor, alpha, cosparsity):
    problem = frame_problem(noise=0.3)
    signal, cosupport = textbook_pursuit(problem, cosparsity or 30 - 22, factor, alpha)
    result = encode(
        problem, solver="gap", selection_factor=factor, alpha=alpha, cosparsity=cosparsity
    )
    np.testing.assert_allclose(result.signals[0], signal, atol=1e-6)
    np.testing.assert_array_equal(result.cosupport[0], cosupport)


def test_gap_stops_when_the_coefficients_vanish_or_the_signal_is_static():
    problem = frame_problem()
    assert (encode(problem, solver="gap").n_iter <= 12).all()
    assert (encode(problem, solver="gap", rows_per_step=4).n_iter <= 4).all()
    noisy = frame_problem(noise=1e-3)
    static = encode(noisy, solver="gap", change_tol=1e-2)
    assert (static.n_iter < encode(noisy, solver="gap").n_iter).all()


@pytest.mark.parametrize("solver", SOLVERS)
def test_planted_signals_and_cosupports_are_recovered(solver, either_path):
    problem = frame_problem(n_measurements=25)
    result = encode(problem, solver=solver, tol=1e-8)
    assert relative_errors(result.signals, problem.signals).max() < 1e-6
    np.testing.assert_array_equal(
        result.cosupport, abs(problem.signals @ problem.analysis.T) < 1e-9
    )


def test_gap_and_reweighting_need_fewer_measurements_than_l1():
    problem = frame_problem(n_samples=40, n_measurements=15, cosparsity=27)
    l1, gap, reweighted = (
        np.mean(relative_errors(encode(problem, solver=solver).signals, problem.signals) < 1e-6)
        for solver in SOLVERS
    )
    assert l1 < gap <= reweighted


@pytest.mark.parametrize(("solver", "n_lines"), [("l1", 18), ("gap", 14), ("reweighted", 12)])
def test_phantom_from_radial_lines(solver, n_lines):
    fourier, image = PartialFourier(radial_lines(64, n_lines)), shepp_logan_phantom(64).ravel()
    estimator = CosparseRecovery(fourier, solver=solver, debias=True)
    assert relative_errors(estimator.fit_transform([fourier @ image]), image) < 1e-4


@pytest.mark.parametrize("solver", SOLVERS)
def test_noise_bound_is_kept_and_helps(solver, either_path):
    problem, bound = image_problem("fourier", 16, noise=0.03), 0.05
    signals = encode(problem, solver=solver, max_error=bound * 2).signals
    errors = np.linalg.norm((problem.measurement @ signals.T).T - problem.X, axis=1) ** 2
    assert (errors <= 2 * bound * (1 + 1e-6)).all()
    exact = encode(problem, solver=solver).signals
    assert (
        relative_errors(signals, problem.signals) < relative_errors(exact, problem.signals)
    ).all()


def test_reweighting_with_a_penalty_nears_the_oracle(either_path):
    problem = image_problem("fourier", 16, noise=0.01)
    result = encode(problem, solver="reweighted", alpha=0.01)
    truth = FiniteDifference((16, 16)) @ problem.signals.T == 0
    np.testing.assert_array_equal(result.cosupport, truth.T)
    assert relative_errors(result.signals, problem.signals).max() < 0.01


@pytest.mark.parametrize("kind", ["frame", "pixels", "denoise"])
def test_debiasing_is_least_squares_on_the_cosupport(kind, either_path):
    problem = frame_problem(noise=0.05) if kind == "frame" else image_problem("pixels", 10, 0.05)
    shape, matrix = None, problem.measurement @ np.eye(problem.signals.shape[1])
    analysis = problem.analysis
    if kind != "frame":
        shape, analysis = (10, 10), FiniteDifference((10, 10)) @ np.eye(100)
    if kind == "denoise":
        problem, matrix = (
            problem._replace(measurement=None, X=problem.signals + np.sin(np.arange(100)) / 9),
            np.eye(100),
        )
    result = encode(problem, alpha=0.2, debias=True, signal_shape=shape, tol=1e-7)
    basis = scipy.linalg.null_space(analysis[result.cosupport[0]])
    expected = matrix @ basis @ np.linalg.lstsq(matrix @ basis, problem.X[0])[0]
    np.testing.assert_allclose(matrix @ result.signals[0], expected, atol=1e-4)
    assert abs(analysis @ result.signals[0])[result.cosupport[0]].max() < 1e-5
    assert 1 < basis.shape[1] < 20


@pytest.mark.parametrize("wrap", [scipy.sparse.csr_array, aslinearoperator, pylops.MatrixMult])
@pytest.mark.parametrize("gram_size", [0, 100])
def test_users_operators_work(wrap, gram_size, matrix_free, monkeypatch):
    monkeypatch.setattr(matrix_free_system, "_MAX_GRAM_SIZE", gram_size)
    problem = frame_problem(n_samples=1, n_measurements=25)
    wrapped = problem._replace(
        measurement=wrap(problem.measurement), analysis=wrap(problem.analysis)
    )
    result = encode(wrapped, solver="gap", selection_factor=0.7)
    assert relative_errors(result.signals, problem.signals).max() < 1e-5


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["graph", "wavelet"])
def test_other_analysis_operators_recover_pieces(solver, kind, rng, either_path):
    signal = np.repeat([0.0, 2.0, -1.0], 20)
    chain = GraphDifference(np.c_[np.arange(59), np.arange(1, 60)])
    analysis = chain if kind == "graph" else UndecimatedWavelet(60, n_levels=2)
    measurement = rng.normal(size=(16, 60)) + 1j * rng.normal(size=(16, 60))
    estimator = CosparseRecovery(measurement, analysis, solver=solver, debias=True)
    assert relative_errors(estimator.fit_transform([measurement @ signal]), signal) < 1e-5


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("unit", [1e-13, 1e6])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_results_do_not_depend_on_units(solver, unit, dtype, either_path):
    problem = image_problem("fourier", 12)
    result = encode(problem._replace(X=(problem.X * unit).astype(dtype)), solver=solver)
    assert result.signals.dtype == np.finfo(dtype).dtype
    assert relative_errors(result.signals / unit, problem.signals).max() < 1e-3


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("fit", FITS, ids=str)
def test_silence_constants_and_offsets(solver, fit, either_path):
    fourier, image = PartialFourier(radial_lines(8, 4)), rectangles(8)[0]
    signals = np.stack([0 * image, 0 * image + 3, image, image + 1e5])
    estimator = CosparseRecovery(fourier, solver=solver, **fit)
    found = estimator.fit_transform((fourier @ signals.T).T)
    np.testing.assert_allclose(found[:2], signals[:2], atol=1e-8)
    np.testing.assert_allclose(found[3] - 1e5, found[2], atol=5e-3)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("kind", "fit"), [("fourier", FITS[2]), ("pixels", FITS[0])], ids=str)
def test_devices_give_the_same_values(solver, kind, fit, either_path, on_device):
    problem = image_problem(kind, 6, noise=0.05)
    options = {"solver": solver, "signal_shape": (6, 6), "tol": 1e-2, **fit}
    options["debias"] = kind == "fourier"  # Unobserved lone pixels would be undetermined.
    options |= {
        "selection_factor": 0.5 if "max_error" in fit else None,
        "shrink_factor": 0.5,
        "change_tol": 0.02,
    }
    expected, X = encode(problem, **options), on_device(problem.X)
    result = encode(problem._replace(X=X), **options)
    assert device_of(result.signals) == device_of(result.cosupport) == device_of(X)
    np.testing.assert_allclose(to_host(result.signals), expected.signals, atol=1e-4)
