"""Every solver reaches scikit-learn's optimum on the explicit matrix, and its gap is honest."""

import numpy as np
import pytest
import skimage.data
from sklearn.exceptions import ConvergenceWarning

from sklearn_csc import ConvolutionalSparseCoder
from sklearn_csc._convolutional.model.convolution import Convolution
from sklearn_csc._runtime.arrays import device_of, to_host
from sklearn_csc.datasets import dct_dictionary, load_natural_dictionary, make_convolutional_signals
from sklearn_csc.preprocessing import HighPassFilter

from helpers.explicit import BOUNDARIES, explicit_matrix, lasso_objective, lasso_optimum

SOLVERS = ["working_set", "fista", "admm"]
SHAPES = {
    "1d": ((1, 31), (5,)),
    "1d channels": ((3, 17), (4,)),
    "2d": ((1, 7, 9), (3, 2)),
    "2d channels": ((2, 6, 5), (2, 3)),
    "3d": ((1, 4, 3, 5), (2, 2, 3)),
}
OPTIONS = ["plain", "missing", "positive", "atom weights", "coefficient weights", "all"]


def make_case(rng, sample_shape, atom_shape, boundary, option="plain"):
    atoms = rng.standard_normal((3, sample_shape[0], *atom_shape))
    X = rng.standard_normal((2, *sample_shape))
    matrix = explicit_matrix(atoms, sample_shape[1:], boundary)
    arguments = {"boundary": boundary, "channel_axis": 1, "alpha": 1.5, "allow_nan": True}
    weights = np.ones(matrix.shape[1])
    if option in ("missing", "all"):
        X[rng.random(X.shape) < 0.3] = np.nan
    if option == "atom weights":
        arguments["penalty_weights"] = [0.5, 1, 2]
        weights = np.repeat([0.5, 1, 2], len(weights) // 3)
    if option in ("coefficient weights", "all"):
        arguments["penalty_weights"] = weights = rng.uniform(0.5, 2, len(weights))
    coder = ConvolutionalSparseCoder(
        atoms, positive_code=option in ("positive", "all"), **arguments
    )
    return coder, X, matrix, weights


def assert_certified(result, coder, X, matrix, weights, rounding=1e-9):
    for i, x in enumerate(X):
        code = to_host(result.codes)[i]
        _, optimum = lasso_optimum(matrix, x, coder.alpha_, weights, coder.positive_code)
        reached = lasso_objective(matrix, x, code, coder.alpha_, weights)
        assert reached == pytest.approx(result.objective[i], rel=rounding)
        assert reached - optimum <= result.dual_gap[i] + rounding * optimum
        assert result.dual_gap[i] <= coder.tol * result.objective[i]
        assert not coder.positive_code or code.min() >= 0


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("shape", SHAPES)
def test_solvers_reach_the_lasso_optimum(rng, shape, boundary, option):
    coder, X, matrix, weights = make_case(rng, *SHAPES[shape], boundary, option)
    for solver in SOLVERS:
        result = coder.set_params(solver=solver, tol=1e-6).fit(X).encode(X)
        assert_certified(result, coder, X, matrix, weights)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("boundary", ["full", "circular"])
def test_atoms_may_be_longer_than_the_signal(rng, boundary, solver):
    coder, X, matrix, weights = make_case(rng, (1, 4, 3), (3, 8), boundary)
    result = coder.set_params(solver=solver).fit(X).encode(X)
    assert_certified(result, coder, X, matrix, weights)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("scale", [1e-13, 1, 1e6])
def test_single_precision_is_certified_in_any_units(rng, scale, solver):
    coder, X, matrix, weights = make_case(rng, *SHAPES["2d"], "full", "all")
    single = (X * scale).astype(np.float32)
    result = coder.set_params(solver=solver, alpha=scale).fit(single).encode(single)
    assert result.codes.dtype == np.float32
    result = result._replace(
        codes=result.codes / scale,
        objective=result.objective / scale**2,
        dual_gap=result.dual_gap / scale**2,
    )
    assert_certified(result, coder.set_params(alpha=1).fit(X), X, matrix, weights, rounding=1e-5)


@pytest.mark.parametrize("solver", ["auto", *SOLVERS])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_solvers_run_on_devices(rng, on_device, boundary, solver):
    coder, X, matrix, weights = make_case(rng, *SHAPES["2d channels"], boundary, "all")
    moved = on_device(X)
    result = coder.set_params(solver=solver, alpha=None, alpha_ratio=0.3).fit(moved).encode(moved)
    assert device_of(result.codes) == device_of(moved)
    assert_certified(result, coder, X, matrix, weights)
    assert coder.alpha_ == pytest.approx(
        0.3 * np.max(np.nan_to_num(X).reshape(2, -1) @ matrix / weights)
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_sample_does_not_depend_on_its_batch(rng, solver):
    X = rng.standard_normal((4, 40)) * [[1], [5], [0.3], [0]]
    coder = ConvolutionalSparseCoder(rng.standard_normal((3, 6)), alpha=1, solver=solver).fit(X)
    together = coder.encode(X)
    assert len(set(together.n_iter)) > 1
    np.testing.assert_allclose(together.codes, [coder.transform(x[None])[0] for x in X], atol=1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_missed_tolerance_warns_and_still_bounds_the_error(rng, solver):
    coder, X, matrix, weights = make_case(rng, *SHAPES["1d"], "full")
    coder.set_params(solver=solver, transform_max_iter=1, tol=1e-9).fit(X)
    with pytest.warns(ConvergenceWarning, match="gap reached is"):
        result = coder.encode(X)
    assert not result.converged.any()
    assert_certified(result, coder.set_params(tol=1), X, matrix, weights)


def test_momentum_does_not_ring_in_single_precision():
    X = HighPassFilter(3).fit_transform(
        skimage.data.camera()[None, 128:384, 128:384] / np.float32(255)
    )
    result = (
        ConvolutionalSparseCoder(
            load_natural_dictionary(), alpha=0.05, tol=3e-5, sparse_output=True
        )
        .fit(X)
        .encode(X)
    )
    assert result.n_iter[0] < 30


def test_an_unreachable_tolerance_ends_early(rng):
    X = rng.standard_normal((1, 300)).astype(np.float32)
    with pytest.warns(ConvergenceWarning, match="float64"):
        result = ConvolutionalSparseCoder(tol=1e-14).fit(X).encode(X)
    assert result.n_iter[0] < 500


@pytest.mark.parametrize("alpha_ratio", [0.1, 1e-3])
def test_the_working_set_holds_up_on_smooth_atoms(rng, alpha_ratio):
    atoms, X = dct_dictionary(16, 6), np.cumsum(rng.standard_normal((1, 60)), axis=1)
    coder = ConvolutionalSparseCoder(atoms, alpha_ratio=alpha_ratio, tol=1e-6).fit(X)
    result = coder.encode(X)
    assert result.n_iter[0] < 100
    assert_certified(result, coder, X, explicit_matrix(atoms[:, None], (60,), "full"), 1.0)


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    ("shape", "atom_shape"),
    [
        ((2, 40_000), 20),
        ((2, 30_000), 300),
        ((1, 280, 128), (21, 21)),
        ((1, 200, 128), (5, 9)),
        ((2, 90, 20, 16), 3),
    ],
)
def test_tiles_leave_no_seams(rng, shape, atom_shape, boundary, missing):
    """The optimality conditions hold everywhere, by an FFT that knows nothing of tiles."""
    common = {"boundary": boundary, "channel_axis": 1}
    X, atoms, _ = make_convolutional_signals(
        1, shape, atom_shape=atom_shape, density=0.002, noise_std=0.1, random_state=0, **common
    )
    X[rng.random(X.shape) < missing] = np.nan
    coder = ConvolutionalSparseCoder(atoms, alpha=0.2, tol=1e-6, allow_nan=True, **common).fit(X)
    codes = coder.transform(X)
    np.testing.assert_array_equal(coder.set_params(n_jobs=2).transform(X), codes)
    convolution, codes = (
        Convolution(atoms, shape[1:], boundary),
        codes.reshape(1, *coder.code_shape_),
    )
    correlation = convolution.adjoint(np.nan_to_num(X - convolution.apply(codes))) / 0.2
    assert abs(correlation).max() < 1 + 1e-4
    np.testing.assert_allclose(correlation[codes != 0], np.sign(codes[codes != 0]), atol=1e-4)
