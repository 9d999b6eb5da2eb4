"""The l1,inf penalty against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from sklearn_csc import ConvDictionaryLearning, ConvolutionalSparseCoder
from sklearn_csc._convolutional.objective.l1inf import L1Inf
from sklearn_csc._convolutional.objective.problems import PenalizedProblem
from sklearn_csc._convolutional.solvers.l1inf import admm, code_steps
from sklearn_csc._convolutional.solvers.l1inf.code_steps import SparseSteps
from sklearn_csc._runtime.arrays import to_host
from sklearn_csc._runtime.threads import ThreadPool
from sklearn_csc.datasets import make_convolutional_signals

from helpers.explicit import BOUNDARIES, explicit_matrix
from helpers.mixed_norms import l1inf_objective, l1inf_optimum, stripe_members, uneven_problem

CASES = {
    "series": ((30,), (3, 1, 4), "full", 0.0),
    "channels with gaps": ((24,), (3, 2, 4), "circular", 0.3),
    "image with gaps": ((7, 8), (3, 1, 2, 3), "valid", 0.3),
    "long atoms": ((4,), (3, 1, 6), "circular", 0.0),
}


def coder_of(atoms, **arguments):
    return ConvolutionalSparseCoder(
        atoms, penalty="l1inf", channel_axis=1, allow_nan=True, **arguments
    )


def assert_certified(encoding, atoms, X, boundary, alpha, weights=1.0, positive=False):
    for x, code, objective, gap in zip(X, to_host(encoding.codes), *encoding[2:4], strict=True):
        optimum = l1inf_optimum(atoms, x, boundary, alpha, weights, positive)
        assert l1inf_objective(atoms, x, boundary, code, alpha, weights) == pytest.approx(objective)
        assert objective - gap <= optimum * (1 + 1e-6)
        assert objective <= 1.002 * optimum


@pytest.mark.parametrize("solver", ["auto", "admm", "stripe_admm"])
@pytest.mark.parametrize("case", CASES)
def test_solvers_certify_the_optimum(case, solver, rng):
    spatial, shape, boundary, missing = CASES[case]
    atoms, X = uneven_problem(rng, spatial, shape, missing)
    coder = coder_of(atoms, alpha_ratio=0.2, solver=solver, boundary=boundary).fit(X)
    assert_certified(coder.encode(X), atoms, X, boundary, coder.alpha_)


@pytest.mark.parametrize("solver", ["auto", "admm", "stripe_admm"])
@pytest.mark.parametrize("weight_shape", [(3, 1), (3, 23)])
def test_positive_codes_and_penalty_weights(solver, weight_shape, rng):
    atoms, X = uneven_problem(rng, (20,), (3, 1, 4), n_samples=1)
    weights = rng.uniform(0.5, 2, weight_shape)
    coder = coder_of(atoms, alpha=2.0, solver=solver, positive_code=True, penalty_weights=weights)
    encoding, flat = coder.fit(X).encode(X), np.broadcast_to(weights, (3, 23)).ravel()
    assert encoding.codes.min() >= 0
    assert_certified(encoding, atoms, X, "full", 2.0, flat, positive=True)


@pytest.mark.parametrize("solver", ["auto", "admm"])
@pytest.mark.parametrize("case", CASES)
def test_trimmed_codes_have_the_objective_reported(case, solver, rng, monkeypatch):
    for module in (admm, code_steps):
        monkeypatch.setattr(module, "FEW_POSITIONS", 0)
    spatial, shape, boundary, missing = CASES[case]
    atoms, X = uneven_problem(rng, spatial, shape, missing)
    coder = coder_of(atoms, alpha_ratio=0.2, solver=solver, boundary=boundary).fit(X)
    assert_certified(coder.encode(X), atoms, X, boundary, coder.alpha_)


def test_quiet_stretches_and_nearly_parallel_atoms_take_few_steps():
    rng = np.random.default_rng(1)
    atoms = np.hanning(14)[1:-1] + 0.05 * rng.normal(size=(6, 1, 12))
    X = np.convolve(rng.normal(size=2000), np.hanning(9), "same")[None, None]
    X[..., 400:] *= 0.03
    assert coder_of(atoms, alpha_ratio=0.3).fit(X).encode(X).n_iter[0] <= 400


@pytest.mark.parametrize("few_positions", [0, 1000])
def test_devices_certify_the_optimum(few_positions, on_device, rng, monkeypatch):
    monkeypatch.setattr(admm, "FEW_POSITIONS", few_positions)
    atoms, X = uneven_problem(rng, (4, 5), (2, 1, 2, 2), missing=0.2)
    coder = coder_of(atoms, alpha_ratio=0.5).fit(on_device(X))
    assert coder.alpha_ == pytest.approx(coder_of(atoms, alpha_ratio=0.5).fit(X).alpha_)
    assert_certified(coder.encode(on_device(X)), atoms, X, "full", coder.alpha_)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_alpha_ratio_is_relative_to_the_alpha_that_zeroes_all_codes(boundary, rng):
    atoms, X = uneven_problem(rng, (9, 10), (2, 1, 2, 3), n_samples=1)
    demands = abs(X.ravel() @ explicit_matrix(atoms, (9, 10), boundary)).reshape(2, -1).max(axis=0)
    members = stripe_members((9, 10), (2, 3), boundary).astype(float)
    multipliers = cp.Variable(len(members), nonneg=True)
    least = cp.Problem(cp.Minimize(cp.sum(multipliers)), [multipliers @ members >= demands]).solve()
    coder = coder_of(atoms, alpha_ratio=1, boundary=boundary).fit(X)
    assert least * (1 - 1e-6) <= coder.alpha_ <= least * 1.011
    assert not coder.transform(X).any()
    assert coder.transform(2 * X).any()


def test_every_correlation_above_its_weight_is_found(rng):
    atoms, X = uneven_problem(rng, (90,), (5, 1, 40))
    expected = (
        abs(X[:, 0] @ explicit_matrix(atoms, (90,), "full")).reshape(2, 5, -1).max(axis=1) / 2
    )
    weights = rng.uniform(0.5, 4, (2, 1, 129))
    problem = PenalizedProblem(X, atoms, "full", penalty=L1Inf(), alpha=2.0)
    found = SparseSteps(problem, None, ThreadPool()).measure(weights).correlations
    np.testing.assert_allclose(
        np.maximum(found, weights)[:, 0], np.maximum(expected, weights[:, 0])
    )


@pytest.mark.parametrize("unit", [1e-13, 1e6])
def test_single_precision_in_any_unit(unit, rng):
    atoms, X = uneven_problem(rng, (30,), (3, 1, 4))
    expected, scaled = coder_of(atoms).fit(X).encode(X), np.float32(X * unit)
    found = coder_of(atoms).fit(scaled).encode(scaled)
    assert found.codes.dtype == np.float32
    np.testing.assert_allclose(found.objective / unit**2, expected.objective, rtol=1e-2)


def test_samples_do_not_depend_on_their_batch_or_on_threads(rng):
    atoms, X = uneven_problem(rng, (17_000,), (2, 1, 3), n_samples=3)
    X[1], X[2] = 0, np.nan
    coder = coder_of(atoms, alpha=4000.0, tol=0.05).fit(X)
    together = coder.transform(X)
    np.testing.assert_allclose(coder.set_params(n_jobs=2).transform(X[:1])[0], together[0])
    assert together[0].any()
    assert not together[1:].any()


def test_a_missed_tolerance_warns(rng):
    atoms, X = uneven_problem(rng, (30,), (3, 1, 4))
    with pytest.warns(ConvergenceWarning, match="in 1 iterations"):
        coder_of(atoms, transform_max_iter=1).fit_transform(X)


def test_the_reference_refuses_what_cannot_fit():
    coder = coder_of(np.ones((100, 1, 21, 21)), alpha=1.0, solver="stripe_admm", sparse_output=True)
    with pytest.raises(MemoryError, match=r"stripe_admm.*solver='auto'"):
        coder.fit_transform(np.ones((1, 1, 1024, 1024)))


def test_the_learner_improves_atoms_from_damaged_signals(rng):
    X, _, _ = make_convolutional_signals(2, 150, random_state=0)
    X[rng.random(X.shape) < 0.2] = np.nan
    coder = ConvolutionalSparseCoder(penalty="l1inf", tol=1e-2)
    learner = ConvDictionaryLearning(
        4, 16, alpha_ratio=0.3, coder=coder, max_iter=6, tol=0, allow_nan=True, random_state=0
    )
    history = learner.fit(X).objective_history_
    assert history[-1] < 0.97 * history[0]
    assert np.isfinite(learner.predict(X)).all()
