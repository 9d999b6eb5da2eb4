import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import MultiTaskLasso

from sklearn_csc import BlockLasso
from sklearn_csc._runtime.arrays import like, to_host
from sklearn_csc.datasets import make_block_sparse_signals, make_gaussian_measurement
from sklearn_csc.operators import Circulant, Toeplitz

from helpers.block_oracles import block_norms, block_slices, soft_threshold
from helpers.checks import assert_passes_sklearn_checks, assert_same_values_on_device

MATRIX = make_gaussian_measurement(12, 23, random_state=0) * np.linspace(0.5, 2, 23)
X, _ = make_block_sparse_signals(5, MATRIX, n_vectors=3, sparsity=0.2, snr=20, random_state=0)


class SizedToData(BlockLasso):
    def _check_measurement(self, data):
        width = data.shape[1]
        return like(make_gaussian_measurement(width, width + 2, random_state=0), data)


@pytest.mark.parametrize("estimator", [BlockLasso(), SizedToData("sized", block_size=2)], ids=str)
def test_passes_scikit_learns_checks(estimator):
    assert_passes_sklearn_checks(estimator)
    assert_same_values_on_device(estimator)


@pytest.mark.parametrize("solver", ["fista", "ista"])
def test_matches_multi_task_lasso(solver):
    lasso = BlockLasso(MATRIX, alpha=0.3, n_vectors=3, solver=solver, tol=1e-10)
    peer = MultiTaskLasso(0.3 / 12, fit_intercept=False, tol=1e-12, max_iter=10**5)
    expected = [peer.fit(MATRIX, sample).coef_.T for sample in X]
    np.testing.assert_allclose(lasso.fit(X).predict(X), expected, atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("tol", [1e-1, 1e-4])
def test_gap_bounds_the_excess_over_cvxpys_optimum(dtype, tol):
    data, whole = X[:2].astype(dtype), np.kron(MATRIX, np.eye(3))
    result = (
        BlockLasso(MATRIX, alpha=0.2, block_size=4, n_vectors=3, tol=tol).fit(data).encode(data)
    )
    assert result.signals.dtype == dtype
    assert (result.dual_gap <= tol * result.objective).all()
    for sample, signal, objective, gap in zip(data, *result[:3], strict=True):
        unknown = cp.Variable(69)
        penalty = sum(cp.norm(unknown[block]) for block in block_slices(69, 12))
        misfit = cp.sum_squares(sample.ravel() - whole @ unknown)
        optimum = cp.Problem(cp.Minimize(misfit / 2 + 0.2 * penalty)).solve("CLARABEL")
        reached = np.sum((sample.ravel() - whole @ signal) ** 2) / 2
        assert objective == pytest.approx(reached + 0.2 * block_norms(signal, 12).sum(), rel=1e-5)
        assert -1e-6 <= objective - optimum <= gap + 1e-6


def test_momentum_saves_iterations():
    fast, plain = (
        BlockLasso(MATRIX, alpha=0.05, n_vectors=3, solver=solver).fit(X).encode(X).n_iter.sum()
        for solver in ("fista", "ista")
    )
    assert fast < plain / 2


@pytest.mark.parametrize("solver", ["fista", "ista"])
def test_a_small_matrix_takes_the_steps_of_any_operator(solver):
    data, _ = make_block_sparse_signals(40, MATRIX, n_vectors=3, snr=20, random_state=1)
    options = {"alpha": 0.3, "block_size": 2, "n_vectors": 3, "solver": solver}
    found, expected = (
        BlockLasso(operator, **options).fit(data).encode(data)
        for operator in (MATRIX, scipy.sparse.csr_array(MATRIX))
    )
    np.testing.assert_array_equal(found.n_iter, expected.n_iter)
    np.testing.assert_allclose(found.signals, expected.signals, atol=1e-9)


def test_no_operator_means_block_soft_thresholding(rng):
    data = rng.standard_normal((3, 7))
    expected = [soft_threshold(row, 0.9, 3) for row in data]
    estimate = BlockLasso(alpha=0.9, block_size=3, tol=1e-12).fit_transform(data)
    np.testing.assert_allclose(estimate, expected, atol=1e-6)


def test_alpha_ratio_of_one_is_the_least_that_zeroes_all():
    assert not BlockLasso(MATRIX, alpha_ratio=1.0001, n_vectors=3).fit_transform(X).any()
    assert BlockLasso(MATRIX, alpha_ratio=0.99, n_vectors=3, tol=1e-9).fit_transform(X).any()


WIDE = make_gaussian_measurement(40, 50, random_state=0)
OPERATORS = {
    "sparse": (scipy.sparse.csc_matrix(WIDE), WIDE),
    "scipy": (aslinearoperator(WIDE), WIDE),
    "pylops": (pylops.MatrixMult(WIDE), WIDE),
    "circulant": (Circulant([1, 2, -1], 13), Circulant([1, 2, -1], 13).toarray()),
    "toeplitz": (Toeplitz([1, 2, -1], 13), Toeplitz([1, 2, -1], 13).toarray()),
}


@pytest.mark.parametrize(("operator", "matrix"), OPERATORS.values(), ids=OPERATORS)
def test_every_kind_of_operator_gives_its_matrixs_answer(operator, matrix, rng):
    data, options = rng.standard_normal((2, len(matrix), 2)), {"n_vectors": 2, "tol": 1e-10}
    lasso = BlockLasso(operator, **options).fit(data)
    signals = lasso.predict(data)
    expected = BlockLasso(matrix, **options).fit(data).predict(data)
    np.testing.assert_allclose(signals, expected, atol=1e-5)
    assert lasso.measurement_norm_ == pytest.approx(np.linalg.norm(matrix, 2), rel=0.02)
    np.testing.assert_allclose(
        lasso.inverse_transform(signals), (matrix @ signals).reshape(2, -1), atol=1e-12
    )


@pytest.mark.parametrize("kind", ["sparse", "toeplitz"])
def test_devices_give_the_hosts_answer(kind, on_device, rng):
    operator, matrix = OPERATORS[kind]
    data = rng.standard_normal((3, len(matrix), 2))
    lasso = BlockLasso(operator, alpha_ratio=0.4, block_size=3, n_vectors=2, tol=1e-2)
    expected = lasso.fit(data).predict(data)
    result = lasso.fit(on_device(data)).predict(on_device(data))
    np.testing.assert_allclose(to_host(result), expected, atol=1e-9)


@pytest.mark.parametrize(("unit", "gain"), [(1e-13, 1), (1e6, 1), (1e-13, 1e6), (1, 1e-13)])
def test_units_do_not_matter_in_single_precision(unit, gain):
    expected = BlockLasso(MATRIX, n_vectors=3).fit_transform(X)
    scaled = BlockLasso(gain * MATRIX, n_vectors=3).fit_transform(np.float32(unit * X))
    np.testing.assert_allclose(scaled * (gain / unit), expected, atol=1e-3)


def test_layout_workers_and_silent_neighbours_do_not_matter():
    lasso = BlockLasso(MATRIX, n_vectors=3).fit(X)
    expected = lasso.transform(X)
    flat = np.vstack([X.reshape(5, -1), np.zeros(36)])
    result = lasso.set_params(n_jobs=2).predict(flat)
    np.testing.assert_allclose(result, np.vstack([expected, np.zeros(69)]), atol=1e-12)


def test_missing_the_tolerance_warns():
    lasso = BlockLasso(MATRIX, n_vectors=3, transform_max_iter=2).fit(X)
    with pytest.warns(ConvergenceWarning, match="duality gap"):
        assert not lasso.encode(X).converged.all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_vectors": 1}, r"X has shape \(5, 12, 3\).*n_vectors=1"),
        ({"measurement": MATRIX.T}, r"\(5, 12, 3\).*measurement of shape \(23, 12\)"),
        ({"alpha": 0}, "alpha=0.*> 0"),
        ({"solver": "bista"}, "'fista', 'ista'"),
        ({"block_size": 0}, "block_size=0"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        BlockLasso(MATRIX, n_vectors=3).set_params(**options).fit(X)


def test_swapped_axes_are_refused():
    with pytest.raises(ValueError, match=r"X has shape \(5, 3, 12\)"):
        BlockLasso(MATRIX, n_vectors=3).fit(X).transform(X.swapaxes(1, 2))
