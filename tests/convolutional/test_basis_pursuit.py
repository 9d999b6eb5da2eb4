"""Basis pursuit against a linear program, and debiasing against least squares."""

import numpy as np
import pytest
from scipy.optimize import linprog
from sklearn.exceptions import ConvergenceWarning

from sklearn_csc import ConvolutionalSparseCoder
from sklearn_csc._runtime.arrays import to_host
from sklearn_csc.datasets import make_convolutional_signals

from helpers.explicit import BOUNDARIES, explicit_matrix
from helpers.stripes import stripe_membership

SOLVERS = ["working_set", "fista", "admm", "local_ista", "local_admm"]


def least_l1_norm(matrix, x, weights, positive=False):
    signs = [1] if positive else [1, -1]
    both = np.hstack([sign * matrix for sign in signs])
    return linprog(np.tile(weights, len(signs)), A_eq=both, b_eq=x).fun


def planted_signals():
    return make_convolutional_signals(
        2, 80, n_components=2, atom_shape=12, density=0.03, boundary="circular", random_state=0
    )


@pytest.mark.parametrize("option", ["plain", "missing", "weighted", "positive"])
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(("spatial", "atom_shape"), [((24,), (4,)), ((5, 6), (2, 2))])
def test_basis_pursuit_solves_the_linear_program(rng, spatial, atom_shape, boundary, option):
    atoms = rng.standard_normal((3, *atom_shape))
    matrix = explicit_matrix(atoms[:, None], spatial, boundary)
    x, weights = matrix @ rng.random(matrix.shape[1]), np.ones(matrix.shape[1])
    coder = ConvolutionalSparseCoder(
        atoms, alpha=0, boundary=boundary, allow_nan=True, positive_code=option == "positive"
    )
    if option == "weighted":
        coder.penalty_weights = weights = rng.uniform(0.5, 2, len(weights))
    if option == "missing":
        x[::5] = np.nan
    X, seen = x.reshape(1, *spatial), ~np.isnan(x)
    (code,), _, (objective,), (gap,), *_ = coder.fit(X).encode(X)
    fit = matrix[seen] @ code
    assert np.linalg.norm(x[seen] - fit) <= 1e-3 * np.linalg.norm(x[seen])
    assert objective == pytest.approx(weights @ abs(code))
    assert objective - least_l1_norm(matrix[seen], fit, weights, coder.positive_code) <= gap + 1e-7
    assert gap <= 1e-3 * objective
    assert not coder.positive_code or code.min() >= 0


def test_the_stripe_penalty_has_a_basis_pursuit_too(rng):
    atoms, x = rng.standard_normal((2, 3)), rng.standard_normal(14)
    matrix = explicit_matrix(atoms[:, None], (14,), "circular")
    coder = ConvolutionalSparseCoder(atoms, alpha=0, penalty="l1inf", boundary="circular", tol=1e-2)
    (code,), _, (objective,), (gap,), *_ = coder.fit(x[None]).encode(x[None])
    stripes = stripe_membership(2, (3,), (14,), "circular")
    least = linprog(
        np.eye(57)[-1],
        A_ub=np.hstack([stripes, stripes, -np.ones((14, 1))]),
        b_ub=np.zeros(14),
        A_eq=np.hstack([matrix, -matrix, np.zeros((14, 1))]),
        b_eq=matrix @ code,
    ).fun
    assert np.linalg.norm(x - matrix @ code) <= 1e-2 * np.linalg.norm(x)
    assert objective == pytest.approx(max(stripes @ abs(code)))
    assert objective - least <= gap + 1e-7 <= 1e-2 * objective


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_sparse_code_is_recovered_exactly(solver):
    X, atoms, planted = planted_signals()
    coder = ConvolutionalSparseCoder(atoms, alpha=0, boundary="circular", solver=solver)
    codes = coder.fit_transform(X)
    np.testing.assert_array_equal(codes != 0, planted != 0)
    np.testing.assert_allclose(codes, planted, atol=1e-10)


@pytest.mark.parametrize("scale", [1e-13, 1e6])
def test_recovery_does_not_depend_on_units_or_precision(scale):
    X, atoms, planted = planted_signals()
    coder = ConvolutionalSparseCoder(atoms, alpha=0, boundary="circular")
    codes = coder.fit_transform((scale * X).astype(np.float32))
    assert codes.dtype == np.float32
    np.testing.assert_array_equal(codes != 0, planted != 0)
    np.testing.assert_allclose(codes / scale, planted, atol=1e-5)


def test_coefficients_far_below_the_tolerance_are_recovered_too():
    _, atoms, planted = planted_signals()
    planted[planted != 0] *= np.geomspace(1, 1e-6, 5).tolist() * 2
    X = planted @ explicit_matrix(atoms[:, None], (80,), "circular").T
    codes = ConvolutionalSparseCoder(atoms, alpha=0, boundary="circular").fit_transform(X)
    np.testing.assert_allclose(codes, planted, rtol=1e-5)


def test_what_the_atoms_cannot_reach_is_left_out():
    _, atoms, planted = planted_signals()
    atoms = atoms - atoms.mean(axis=1, keepdims=True)
    X = planted @ explicit_matrix(atoms[:, None], (80,), "circular").T + 3
    codes = ConvolutionalSparseCoder(atoms, alpha=0, boundary="circular").fit_transform(X)
    np.testing.assert_allclose(codes, planted, atol=1e-9)


@pytest.mark.parametrize("penalty", ["l1", "l0"])
def test_silent_training_data_gives_basis_pursuit(penalty):
    X, atoms, planted = planted_signals()
    coder = ConvolutionalSparseCoder(atoms, penalty=penalty, boundary="circular")
    assert not coder.fit_transform(0 * X).any()
    assert coder.alpha_ == 0
    np.testing.assert_allclose(coder.transform(X), planted, atol=1e-10)


def test_too_few_iterations_warn(rng):
    with pytest.warns(ConvergenceWarning):
        ConvolutionalSparseCoder(alpha=0, transform_max_iter=1).fit_transform(rng.random((1, 50)))


@pytest.mark.parametrize("arguments", [{"alpha": 0, "tol": 0.05}, {"debias": True}], ids=str)
def test_refitted_codes_come_back_to_the_device(on_device, arguments):
    X, atoms, planted = planted_signals()
    coder = ConvolutionalSparseCoder(atoms, boundary="circular", **arguments)
    codes = coder.fit_transform(on_device(X[:1]))
    assert type(codes) is type(on_device(X))
    np.testing.assert_allclose(to_host(codes), planted[:1], atol=1e-9)


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_debiasing_is_least_squares_on_the_support(rng, boundary, positive):
    atoms, X = rng.standard_normal((3, 2, 2, 3)), rng.standard_normal((4, 2, 6, 7))
    X[1, :, ::2, ::3], X[2] = np.nan, 0
    coder = ConvolutionalSparseCoder(
        atoms, boundary=boundary, channel_axis=1, allow_nan=True, positive_code=positive
    )
    shrunk, refitted = coder.fit_transform(X), coder.set_params(debias=True).transform(X)
    assert not refitted[shrunk == 0].any()
    assert refitted.min() >= 0 if positive else refitted[shrunk != 0].all()
    matrix = explicit_matrix(atoms, (6, 7), boundary)
    for x, code in zip(X.reshape(4, -1), refitted, strict=True):
        columns, values = matrix[~np.isnan(x)][:, code != 0], x[~np.isnan(x)]
        np.testing.assert_allclose(code[code != 0], np.linalg.lstsq(columns, values)[0], atol=1e-8)
