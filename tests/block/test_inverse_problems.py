"""Complex signals, unequal blocks, unscaled and coherent columns, noise and debiasing."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_breast_cancer

from sklearn_csc import BlockLasso, UnfoldedBISTA
from sklearn_csc._block.unfolded.variants import VARIANTS
from sklearn_csc._runtime.arrays import to_host
from sklearn_csc.datasets import make_block_sparse_signals, make_gaussian_measurement
from sklearn_csc.operators import Circulant, Toeplitz

REAL = make_gaussian_measurement(16, 30, random_state=0)
COMPLEX = (REAL + 1j * make_gaussian_measurement(16, 30, random_state=1)) / 2**0.5
ARRAY = np.exp(1j * np.pi * np.outer(np.arange(16), np.sin(np.deg2rad(np.arange(-60, 61))))) / 4
COMPLEX_VECTORS = {"n_vectors": 4, "complex_signal": True}


def decibels(estimate, signals):
    return 20 * np.log10(
        np.linalg.norm(estimate.ravel() - signals.ravel()) / np.linalg.norm(signals)
    )


def assert_matches_cvxpy(matrix, sample, sizes, result, alpha):
    scales = np.linalg.norm(matrix, axis=0)[:, None]
    unknown = cp.Variable((matrix.shape[1], sample.shape[1]), complex=np.iscomplexobj(sample))
    blocks = np.split(np.arange(matrix.shape[1]), np.cumsum(sizes)[:-1])
    penalty = sum(cp.norm(cp.multiply(unknown[b], 1 / scales[b]), "fro") for b in blocks)
    objective = cp.sum_squares(sample - (matrix / scales.T) @ unknown) / 2 + alpha * penalty
    optimum = cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    unknown.value = result.signals[0].reshape(unknown.shape) * scales
    assert result.converged[0] and result.objective[0] == pytest.approx(objective.value, rel=1e-5)
    assert -1e-6 * optimum <= result.objective[0] - optimum <= result.dual_gap[0] + 1e-6 * optimum


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("operator", [COMPLEX, REAL, Toeplitz([1, -0.5], 30)], ids=list("CRT"))
def test_complex_unequal_blocks_match_cvxpy(operator, dtype):
    sizes = [1, 7, 2, 2, 10, 3, 5]
    X = make_block_sparse_signals(1, operator, snr=10, random_state=0, **COMPLEX_VECTORS)[0]
    lasso = BlockLasso(operator, block_size=sizes, **COMPLEX_VECTORS).fit(X := X.astype(dtype))
    result, matrix = lasso.encode(X), operator @ np.eye(30)
    assert result.signals.dtype == dtype
    assert_matches_cvxpy(matrix, X[0].astype(complex), sizes, result, lasso.alpha_)
    measured = matrix @ result.signals.reshape(30, 4)
    np.testing.assert_allclose(
        lasso.inverse_transform(result.signals)[0], measured.ravel(), atol=1e-5
    )


@pytest.mark.parametrize("sizes", [[1] * 30, [4, 6, 3, 7, 5, 5]], ids=["single", "blocks"])
def test_columns_in_their_own_units_match_cvxpy(sizes):
    matrix, y = load_breast_cancer(return_X_y=True)
    lasso = BlockLasso(matrix, alpha_ratio=1e-5, block_size=sizes).fit([y])
    result = lasso.encode([y])
    assert_matches_cvxpy(matrix, 1.0 * y[:, None], sizes, result, lasso.alpha_)
    assert (result.signals == 0).any()


def test_large_unscaled_operators_converge_by_a_step_for_each_block(rng):
    matrix = scipy.sparse.random_array((3000, 1600), density=0.005, rng=rng, format="csr")
    X = [matrix @ rng.normal(size=1600)]
    lasso = BlockLasso(matrix * np.geomspace(1, 1e3, 1600), alpha=0.1, transform_max_iter=2000)
    assert lasso.fit(X).encode(X).converged.all()


def test_coherent_complex_columns_match_cvxpy():
    X = make_block_sparse_signals(
        1, ARRAY, sparsity=0.03, snr=15, random_state=0, **COMPLEX_VECTORS
    )[0]
    lasso = BlockLasso(ARRAY, tol=1e-7, **COMPLEX_VECTORS).fit(X)
    assert_matches_cvxpy(ARRAY, X[0], [1] * 121, lasso.encode(X), lasso.alpha_)


@pytest.mark.parametrize("operator", [REAL, COMPLEX], ids=["real", "complex"])
def test_debiasing_is_least_squares_on_the_active_blocks(operator):
    options = {"n_vectors": 4, "complex_signal": np.iscomplexobj(operator)}
    X, _ = make_block_sparse_signals(3, operator, snr=40, random_state=0, **options)
    for sample, signal in zip(
        X, BlockLasso(operator, debias=True, **options).fit(X).predict(X), strict=True
    ):
        active = signal.any(axis=1)
        np.testing.assert_allclose(signal[active], np.linalg.lstsq(operator[:, active], sample)[0])


@pytest.mark.parametrize("ratio", [0.01, 0.1])
def test_debiasing_on_an_antenna_array_does_little_harm(ratio):
    X, y = make_block_sparse_signals(
        6, ARRAY, sparsity=0.025, snr=15, random_state=0, **COMPLEX_VECTORS
    )
    lasso = BlockLasso(ARRAY, alpha_ratio=ratio, tol=1e-2, **COMPLEX_VECTORS).fit(X)
    plain = decibels(lasso.predict(X), y)
    assert decibels(lasso.set_params(debias=True).predict(X), y) < plain + 0.5


def test_debiasing_a_network_on_an_antenna_array_does_little_harm():
    X, y = make_block_sparse_signals(
        100, ARRAY, sparsity=0.025, snr=15, random_state=0, **COMPLEX_VECTORS
    )
    network = UnfoldedBISTA(
        ARRAY, shrinkage="learned", max_iter=50, random_state=0, **COMPLEX_VECTORS
    )
    plain = decibels(network.fit(X[:60], y[:60]).predict(X[60:]), y[60:])
    assert decibels(network.set_params(debias=True).predict(X[60:]), y[60:]) < plain + 0.5


@pytest.mark.parametrize("snr", [10, 30])
@pytest.mark.parametrize("operator", [REAL, COMPLEX], ids=["real", "complex"])
def test_automatic_alpha_is_about_the_best(operator, snr):
    options = {"n_vectors": 4, "complex_signal": np.iscomplexobj(operator)}
    X, y = make_block_sparse_signals(40, operator, snr=snr, random_state=0, **options)
    alpha = BlockLasso(operator, alpha="auto", **options).fit(X).alpha_
    chosen, *others = (
        decibels(
            BlockLasso(operator, alpha=factor * alpha, tol=1e-3, **options).fit_transform(X), y
        )
        for factor in (1, 0.5, 0.7, 1.4, 2)
    )
    assert chosen < min(others) + 0.5


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_complex_network_learns_and_debiases_exactly(variant):
    pairs = make_block_sparse_signals(60, COMPLEX, random_state=0, **COMPLEX_VECTORS)
    X, y = (part.astype(np.complex64) for part in pairs)
    network = UnfoldedBISTA(
        COMPLEX, variant=variant, max_iter=30, random_state=0, **COMPLEX_VECTORS
    )
    estimate = network.fit(X[:50], y[:50]).predict(X[50:])
    assert estimate.dtype == network.weights_.dtype == np.complex64
    assert decibels(estimate, y[50:]) < -12 and network.score(X[50:], y[50:]) > 0.9
    assert decibels(network.set_params(debias=True).predict(X[50:]), y[50:]) < -100


def test_complex_analytic_weights_have_their_closed_form():
    X, y = make_block_sparse_signals(20, COMPLEX, random_state=0, **COMPLEX_VECTORS)
    network = UnfoldedBISTA(COMPLEX, max_iter=5, random_state=0, **COMPLEX_VECTORS).fit(X, y)
    weights = np.linalg.solve(COMPLEX @ COMPLEX.conj().T, COMPLEX)
    weights /= np.sum(weights.conj() * COMPLEX, axis=0)
    np.testing.assert_allclose(network.weights_[0], weights, atol=1e-9)


@pytest.mark.parametrize(
    "operator", [COMPLEX, Circulant([1, -0.6, 0.3], 30)], ids=["matrix", "kernel"]
)
def test_complex_pairs_are_simulated_like_the_data(operator):
    X, y = make_block_sparse_signals(200, operator, snr=20, random_state=0, **COMPLEX_VECTORS)
    options = {"n_simulated": 100, "max_iter": 30, "random_state": 0, **COMPLEX_VECTORS}
    network = UnfoldedBISTA(operator, **options).fit(X)
    assert network.sparsity_ == pytest.approx(0.1, rel=0.25)
    assert network.noise_std_ == pytest.approx(np.std(X - operator @ np.eye(30) @ y), rel=0.25)
    assert decibels(network.predict(X), y) < -10


@pytest.mark.parametrize(
    "estimator",
    [
        BlockLasso(COMPLEX, alpha="auto", block_size=[9, 1, 20], tol=0.1, debias=True),
        UnfoldedBISTA(
            COMPLEX,
            variant="tied",
            shrinkage="learned",
            n_layers=2,
            max_iter=5,
            debias=True,
            random_state=0,
        ),
    ],
    ids=["lasso", "network"],
)
def test_devices_give_the_same_complex_values(estimator, on_device):
    X, y = make_block_sparse_signals(10, COMPLEX, snr=20, random_state=0, **COMPLEX_VECTORS)
    expected = estimator.set_params(**COMPLEX_VECTORS).fit(X, y).predict(X)
    found = estimator.fit(on_device(X), on_device(y)).predict(on_device(X))
    np.testing.assert_allclose(to_host(found), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block_size": [2, 3]}, "block_size lists blocks of 5 unknowns.*30"),
        ({"block_size": [30, 0]}, "block_size=0"),
        ({"alpha": "best"}, "alpha='best'.*'auto'"),
        ({"measurement": COMPLEX}, "complex_signal=True"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        BlockLasso(REAL).set_params(**options).fit(np.ones((1, 16)))
