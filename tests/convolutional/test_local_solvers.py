"""The patch-wise solvers: the lasso's optimum with soft thresholds, local minima with hard ones."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from sklearn_csc import ConvolutionalSparseCoder
from sklearn_csc._convolutional.model import stripes
from sklearn_csc._convolutional.solvers import hard_thresholding as thresholding
from sklearn_csc._runtime.arrays import to_host
from sklearn_csc.datasets import make_convolutional_signals

from helpers.explicit import BOUNDARIES, explicit_matrix, lasso_objective, lasso_optimum

SOLVERS = ["local_ista", "local_admm"]
SHAPES = [((1, 19), (4,)), ((2, 5, 4), (2, 3)), ((1, 3, 2, 3), (2, 1, 2))]
CASES = [(*shapes, boundary) for shapes in SHAPES for boundary in BOUNDARIES]
CASES += [((1, 4), (6,), "full"), ((1, 4), (6,), "circular")]


def make_case(rng, sample_shape, atom_shape, boundary, **arguments):
    """The second sample has gaps, and the atoms have unequal norms."""
    atoms = rng.standard_normal((3, sample_shape[0], *atom_shape))
    X, matrix = (
        rng.standard_normal((2, *sample_shape)),
        explicit_matrix(atoms, sample_shape[1:], boundary),
    )
    X[1].flat[::4] = np.nan
    coder = ConvolutionalSparseCoder(
        atoms, boundary=boundary, channel_axis=1, allow_nan=True, **arguments
    )
    return coder, X, matrix


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("case", CASES, ids=str)
def test_local_solvers_reach_the_lasso_optimum(rng, case, constrained, solver):
    coder, X, matrix = make_case(rng, *case, alpha=0.7, solver=solver, positive_code=constrained)
    weights = np.ones(matrix.shape[1])
    if constrained:
        coder.penalty_weights = weights = rng.uniform(0.5, 2, len(weights))
    result = coder.fit(X).encode(X)
    for x, code, objective, gap in zip(
        X, result.codes, result.objective, result.dual_gap, strict=True
    ):
        optimum = lasso_optimum(matrix, x, 0.7, weights, constrained)[1]
        assert lasso_objective(matrix, x, code, 0.7, weights) == pytest.approx(objective)
        assert -1e-9 <= objective - optimum <= gap + 1e-9 <= 1e-3 * objective + 1e-9
        assert not constrained or code.min() >= 0


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_bands_and_workers_do_not_change_the_codes(rng, monkeypatch, boundary, solver):
    coder, X, _ = make_case(
        rng, (2, 7, 4), (3, 2), boundary, solver=solver, tol=0, transform_max_iter=8
    )
    with pytest.warns(ConvergenceWarning):
        whole = coder.fit_transform(X[1:])
    monkeypatch.setattr(stripes, "_BAND_ENTRIES", 1)
    with pytest.warns(ConvergenceWarning):
        alone, shared = (coder.set_params(n_jobs=n).transform(X[1:]) for n in (1, 2))
    assert whole.any()
    np.testing.assert_allclose(alone, whole, atol=1e-12)
    np.testing.assert_array_equal(shared, alone)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("penalty", ["l1", "l0"])
def test_same_values_on_a_device(rng, on_device, monkeypatch, penalty, solver):
    arguments = {"solver": solver, "penalty": penalty, "alpha_ratio": 0.4, "tol": 0.05}
    coder, X, _ = make_case(rng, (1, 8), (2,), "circular", **arguments)
    monkeypatch.setattr(thresholding, "_RISE", 8)  # array-api-strict is slow.
    monkeypatch.setattr(thresholding, "_HOLD", 1)
    expected, codes = coder.fit_transform(X), coder.fit_transform(on_device(X))
    assert type(codes) is type(on_device(X))
    np.testing.assert_allclose(to_host(codes), expected, atol=1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("penalty", ["l1", "l0"])
def test_codes_do_not_depend_on_units_or_on_degenerate_neighbours(rng, penalty, solver):
    atoms, x = rng.standard_normal((3, 4)), rng.standard_normal(20)
    atoms[1] = 0
    coder = ConvolutionalSparseCoder(atoms, penalty=penalty, solver=solver, allow_nan=True)
    expected = coder.fit_transform(x[None])[0]
    for scale in (1e-13, 1e6):
        codes = coder.fit_transform((scale * np.array([x, 0 * x, np.nan * x])).astype(np.float32))
        assert codes.dtype == np.float32
        assert not codes[1:].any()
        np.testing.assert_allclose(codes[0] / scale, expected, atol=5e-3)


def test_stripes_that_cannot_fit_are_refused_naming_another_solver():
    X = np.ones((1, 256, 256), np.float32)
    coder = ConvolutionalSparseCoder(np.ones((32, 200, 200)), alpha=1, solver="local_admm").fit(X)
    with pytest.raises(MemoryError, match=r"local_admm.*local_ista"):
        coder.predict(X)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("case", CASES[:6], ids=str)
def test_hard_thresholding_ends_at_least_squares_on_its_support(rng, case, solver):
    coder, X, matrix = make_case(rng, *case, penalty="l0", alpha=0.3, solver=solver, tol=1e-5)
    result = coder.fit(X).encode(X)
    assert np.isnan(result.dual_gap).all()
    for x, code, objective in zip(X, result.codes, result.objective, strict=True):
        seen = ~np.isnan(x.ravel())
        columns, values = matrix[seen][:, code != 0], x.ravel()[seen]
        misfit = np.sum((values - columns @ np.linalg.lstsq(columns, values)[0]) ** 2)
        assert objective == pytest.approx(misfit / 2 + 0.3 * np.count_nonzero(code), rel=1e-6)
        assert objective < np.sum(values**2) / 2


@pytest.mark.parametrize("solver", SOLVERS)
def test_hard_thresholding_finds_a_planted_support_without_bias(solver):
    X, atoms, planted = make_convolutional_signals(
        2, 120, n_components=2, density=0.02, noise_std=0.01, boundary="circular", random_state=0
    )
    coder = ConvolutionalSparseCoder(atoms, alpha=0.03, penalty="l0", boundary="circular")
    codes = coder.set_params(solver=solver).fit_transform(X)
    np.testing.assert_array_equal(codes != 0, planted != 0)
    np.testing.assert_allclose(codes, planted, atol=0.05)


def test_the_critical_l0_alpha_is_the_gain_of_the_best_atom(rng):
    coder, X, matrix = make_case(rng, (1, 19), (4,), "circular", penalty="l0", alpha_ratio=1.001)
    gains = (X[0].ravel() @ matrix) ** 2 / np.sum(matrix**2, axis=0) / 2
    assert not coder.fit_transform(X[:1]).any()
    assert coder.alpha_ == pytest.approx(1.001 * gains.max())
    assert np.count_nonzero(coder.set_params(alpha_ratio=0.9).fit_transform(X[:1])) == 1


def test_hard_thresholding_keeps_few_coefficients_that_cost_more_than_they_explain():
    X, atoms, _ = make_convolutional_signals(2, 300, density=0.03, noise_std=0.1, random_state=0)
    coder = ConvolutionalSparseCoder(atoms, penalty="l0", alpha=0.02, boundary="circular")
    sizes = np.abs(coder.fit_transform(X))
    assert np.mean(sizes[sizes > 0] ** 2 / 2 < 0.02) < 0.05
