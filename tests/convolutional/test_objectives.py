"""The elastic net, Huber's loss, the error bound, the intercept and atoms of several sizes."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet

from sklearn_csc import ConvolutionalSparseCoder
from sklearn_csc._convolutional.objective.huber import HuberLoss
from sklearn_csc._convolutional.working_set import scanners
from sklearn_csc._runtime.arrays import to_host
from sklearn_csc.datasets import make_convolutional_signals

from helpers.checks import assert_passes_sklearn_checks
from helpers.explicit import explicit_matrix

HUBER, NET, INTERCEPT = (
    {"loss": "huber", "huber_threshold": 0.4},
    {"l1_ratio": 0.6},
    {"fit_intercept": True},
)
BOUND, POSITIVE, WEIGHTS = (
    {"max_error": 6.0},
    {"positive_code": True},
    {"penalty_weights": [1, 2, 0.5, 1.5, 1]},
)
OBJECTIVES = {
    "net": NET,
    "huber": HUBER,
    "bound": BOUND,
    "intercept": INTERCEPT,
    "robust, all": HUBER | NET | INTERCEPT | POSITIVE | WEIGHTS,
    "bound, all": BOUND | NET | INTERCEPT | POSITIVE | WEIGHTS,
}
LAYOUTS = {
    "series": ((24,), 1, [(4,)] * 5, "circular", 0.0),
    "channels, gaps, sizes": ((13,), 2, [(3,), (9,), (2,), (5,), (3,)], "full", 0.2),
    "image, sizes": ((5, 6), 1, [(2, 3), (2, 2), (1, 3), (2, 3), (2, 3)], "valid", 0.0),
    "volume, gaps": ((3, 3, 3), 1, [(2, 2, 2)] * 5, "circular", 0.1),
}


def padded(atoms):
    shape = np.max([atom.shape for atom in atoms], axis=0)
    return np.array([np.pad(atom, np.c_[0 * shape, shape - atom.shape]) for atom in atoms])


def make_case(layout, rng, **arguments):
    spatial, n_channels, shapes, boundary, missing = LAYOUTS[layout]
    atoms = [rng.normal(size=(n_channels, *shape)) * rng.uniform(0.5, 2) for shape in shapes]
    X = rng.normal(size=(2, n_channels, *spatial)) + 5 * arguments.get("fit_intercept", False)
    X[rng.random(X.shape) < missing] = np.nan
    settings = {"channel_axis": 1, "allow_nan": True, "boundary": boundary}
    coder = ConvolutionalSparseCoder(atoms, **settings, **arguments)
    return coder, X, explicit_matrix(padded(atoms), spatial, boundary)


def oracle(coder, matrix, x, code=None):
    """Return CVXPY's objective, error and model: at the optimum, or for a given code."""
    seen, n_channels = ~np.isnan(x.ravel()), len(x)
    z = (
        cp.Variable(matrix.shape[1], nonneg=coder.positive_code)
        if code is None
        else cp.Constant(code)
    )
    model = matrix @ z
    if coder.fit_intercept:
        model += np.repeat(np.eye(n_channels), x[0].size, axis=0) @ cp.Variable(n_channels)
    residual = x.ravel()[seen] - model[seen]
    weights = np.repeat(
        coder.penalty_weights or [1], matrix.shape[1] // len(coder.penalty_weights or [1])
    )
    penalty = coder.l1_ratio * weights @ cp.abs(z) + (1 - coder.l1_ratio) / 2 * cp.sum_squares(z)
    error = cp.sum_squares(residual)
    loss = (
        cp.sum(cp.huber(residual, coder.huber_threshold_)) if coder.loss == "huber" else error
    ) / 2
    if coder.max_error is None:
        objective = loss + coder.alpha_ * penalty
        problem = cp.Problem(cp.Minimize(objective))
    elif code is None:
        objective, problem = penalty, cp.Problem(cp.Minimize(penalty), [error <= coder.max_error])
    else:
        objective, problem = penalty, cp.Problem(cp.Minimize(error))
    problem.solve(cp.CLARABEL)
    return objective.value, error.value, model.value


def assert_certified(coder, matrix, X, encoding, models):
    assert encoding.converged.all()
    figures = zip(
        X,
        to_host(encoding.codes),
        encoding.objective,
        encoding.dual_gap,
        to_host(models),
        strict=True,
    )
    for x, code, objective, gap, model in figures:
        optimum, (value, error, expected) = (
            oracle(coder, matrix, x)[0],
            oracle(coder, matrix, x, code),
        )
        assert code.any() and (code.min() >= 0 or not coder.positive_code)
        assert objective == pytest.approx(value, rel=1e-7)
        assert objective - gap <= optimum * (1 + 1e-7)
        assert gap <= coder.tol * objective
        assert error <= (coder.max_error or np.inf) * (1 + 1e-8)
        np.testing.assert_allclose(model.ravel(), expected, atol=1e-4)


@pytest.mark.parametrize("solver", ["working_set", "admm", "fista"])
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_gap_brackets_the_optimum_of_cvxpy(layout, objective, solver, rng):
    coder, X, matrix = make_case(layout, rng, solver=solver, tol=1e-4, **OBJECTIVES[objective])
    assert_certified(coder, matrix, X, coder.fit(X).encode(X), coder.predict(X))


@pytest.mark.parametrize(
    ("solver", "objective"),
    [("local_ista", "robust, all"), ("local_admm", "net"), ("local_admm", "bound")],
)
def test_the_local_solvers_do_too(solver, objective, rng):
    coder, X, matrix = make_case("series", rng, solver=solver, **OBJECTIVES[objective])
    assert_certified(coder, matrix, X, coder.fit(X).encode(X), coder.predict(X))


@pytest.mark.parametrize("objective", ["robust, all", "bound, all"])
def test_a_device_does_too(objective, cupy, rng):
    coder, X, matrix = make_case("channels, gaps, sizes", rng, tol=1e-2, **OBJECTIVES[objective])
    moved = cupy.asarray(X)
    assert_certified(coder, matrix, X, coder.fit(moved).encode(moved), coder.predict(moved))


@pytest.mark.parametrize("objective", ["robust, all", "bound, all"])
def test_other_array_libraries_give_the_values_of_numpy(objective, on_device, rng):
    coder, X, _ = make_case("series", rng, solver="admm", tol=0.3, **OBJECTIVES[objective])
    expected = coder.fit_transform(X[:1])
    np.testing.assert_allclose(to_host(coder.fit_transform(on_device(X[:1]))), expected, atol=1e-8)


@pytest.mark.parametrize("objective", ["net", "huber", "intercept", "robust, all"])
def test_the_critical_alpha_is_the_least_that_zeroes_every_code(objective, stand_in, rng):
    coder, X, _ = make_case("channels, gaps, sizes", rng, tol=1e-7, **OBJECTIVES[objective])
    assert not coder.set_params(alpha_ratio=1.001).fit_transform(X).any()
    assert coder.set_params(alpha_ratio=0.99).fit_transform(X).any()
    assert coder.alpha_ == pytest.approx(coder.fit(stand_in.asarray(X)).alpha_)


@pytest.mark.parametrize("spectral", [False, True])
@pytest.mark.parametrize("objective", ["net", "robust, all", "bound, all"])
def test_many_tiles_and_threads_agree_with_the_dense_solver(objective, spectral, monkeypatch, rng):
    monkeypatch.setattr(scanners, "_PASS_COST", -1e3 if spectral else 1e3)
    monkeypatch.setattr(scanners, "_SPILLED_PASS_COST", 1e3)
    monkeypatch.setattr(scanners, "_SET_UP_COST", 0)
    atoms = [rng.normal(size=length) for length in (20, 3, 9, 20, 5)]
    X = make_convolutional_signals(
        2, 17_000, dictionary=padded(atoms), noise_std=0.3, random_state=0
    )[0]
    arguments = OBJECTIVES[objective] | ({"max_error": 4000.0} if "bound" in objective else {})
    coder = ConvolutionalSparseCoder(atoms, **arguments).fit(X)
    one, two = (coder.set_params(n_jobs=n).encode(X[:1]) for n in (1, 2))
    np.testing.assert_array_equal(one.codes, two.codes)
    dense = coder.set_params(solver="admm", tol=0.02).encode(X[:1])
    assert one.objective - one.dual_gap <= dense.objective
    assert dense.objective - dense.dual_gap <= one.objective


def test_the_elastic_net_with_an_intercept_is_that_of_scikit_learn(rng):
    coder, X, matrix = make_case("series", rng, alpha=0.7, tol=1e-12, **NET, **INTERCEPT)
    peer = ElasticNet(0.7 / 24, l1_ratio=0.6, tol=1e-13, max_iter=10**5).fit(matrix, X[0, 0])
    np.testing.assert_allclose(coder.fit_transform(X)[0], peer.coef_, atol=1e-6)
    np.testing.assert_allclose(coder.predict(X)[0, 0], peer.predict(matrix), atol=1e-6)


def test_the_elastic_net_shares_a_pattern_between_equal_atoms():
    coder = ConvolutionalSparseCoder([[1.0], [1.0]], alpha=1, l1_ratio=0.5, tol=1e-12)
    np.testing.assert_allclose(coder.fit_transform([[3.0]]), [[1, 1]], atol=1e-5)


@pytest.mark.parametrize("step", [0.0, 3.0])
def test_the_huber_location_minimises_the_loss(step, rng):
    values = np.concatenate([rng.standard_cauchy((3, 1, 41)) + 100, np.full((1, 1, 41), 7.0)])
    for row, found in zip(values, HuberLoss(0.01).location(values, None, step), strict=True):
        best = scipy.optimize.minimize_scalar(
            lambda b, row=row: scipy.special.huber(0.01 * (1 + step), row - b).sum(), tol=1e-12
        )
        assert found.item() == pytest.approx(best.x, abs=1e-6)


@pytest.mark.parametrize("share", [0.0, 0.02, 0.2])
@pytest.mark.parametrize("shape", [(2, 4000), (1, 90, 90)])
def test_the_default_threshold_follows_the_noise_and_not_the_impulses(shape, share, rng):
    X = np.sin(np.arange(shape[-1]) / 30) + rng.normal(0, 0.1, shape)
    X += (rng.random(shape) < share) * rng.choice([-30, 30], shape)
    X[rng.random(shape) < 0.05] = np.nan
    coder = ConvolutionalSparseCoder(loss="huber", allow_nan=True).fit(X)
    assert coder.huber_threshold_ == pytest.approx(0.1345, rel=0.15)


@pytest.mark.parametrize("baseline", [0, 10, -3e3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_calcium_trace_gives_its_spikes_whatever_its_baseline(baseline, dtype, rng):
    kernel, spikes = 0.93 ** np.arange(100), 1.0 * (rng.random(2000) < 0.015)
    clean = baseline + np.convolve(spikes, kernel)[:2000]
    trace = (clean + rng.normal(0, 0.1, 2000)).astype(dtype)[None]
    coder = ConvolutionalSparseCoder([kernel], alpha_ratio=0.02, **POSITIVE, **INTERCEPT)
    assert np.corrcoef(coder.fit_transform(trace)[0, 99:], spikes)[0, 1] > 0.98
    assert np.sqrt(np.mean((coder.predict(trace) - clean) ** 2)) < 0.06


def test_the_refit_and_basis_pursuit_find_the_intercept_too():
    X, atoms, codes = make_convolutional_signals(
        2, 120, n_components=2, density=0.01, boundary="valid", random_state=1
    )
    X = X + np.array([[5.0], [-2.0]])
    for arguments in ({"debias": True, "alpha_ratio": 0.01}, {"alpha": 0}):
        coder = ConvolutionalSparseCoder(atoms, boundary="valid", **INTERCEPT, **arguments)
        np.testing.assert_allclose(coder.fit_transform(X), codes, atol=1e-6)
        np.testing.assert_allclose(coder.predict(X), X, atol=1e-6)


def test_the_bound_gives_the_least_code_and_none_where_none_is_needed():
    coder = ConvolutionalSparseCoder([[0.6, 0.8]], max_error=1.0, tol=1e-6, **POSITIVE)
    X = np.array([[0, 0, 3.0, 4, 0], [0, 0, 0.5, 0.5, 0], [0, 0, 0, 0, 0], [6, 8, 0, 0, 0]])
    np.testing.assert_allclose(coder.fit_transform(X).sum(axis=1), [4, 0, 0, 9], atol=1e-4)
    assert coder.alpha_ is None
    np.testing.assert_allclose(coder.set_params(max_error=0).fit_transform(X[:1]).sum(), 5)


@pytest.mark.parametrize("unit", [1e-12, 1e6])
@pytest.mark.parametrize("objective", ["huber", "bound", "intercept"])
def test_single_precision_in_any_unit(objective, unit, rng):
    arguments = OBJECTIVES[objective] | {"huber_threshold": None}
    coder, X, _ = make_case("series", rng, **arguments)
    expected = coder.fit(X).predict(X)
    coder.set_params(max_error=coder.max_error and coder.max_error * unit**2)
    found = coder.fit(np.float32(X * unit)).predict(np.float32(X * unit))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found / unit, expected, atol=0.03)
    assert (
        np.sum((found / unit - X) ** 2, axis=(1, 2)) <= arguments.get("max_error", np.inf)
    ).all()


@pytest.mark.parametrize("scale", [0.13, 1, 20])
def test_the_search_settles_for_every_sample_however_tight_the_bound(scale, rng):
    X = scale * rng.normal(size=(100, 40))
    coder = ConvolutionalSparseCoder(max_error=0.5).fit(X)
    errors = np.sum((coder.predict(X) - X) ** 2, axis=1)
    np.testing.assert_allclose(errors, np.minimum(np.sum(X**2, axis=1), 0.5), rtol=1e-9)


@pytest.mark.parametrize("x", [[-3.0, -4, -5], [3.0, -4, 1]])
def test_a_bound_that_no_code_meets_warns_with_its_cure(x):
    coder = ConvolutionalSparseCoder([[0.6, 0.8]], max_error=1.0, **POSITIVE).fit([x])
    with pytest.warns(ConvergenceWarning, match="max_error, which may be infeasible"):
        assert not coder.encode([x]).converged[0]


def test_atoms_of_several_sizes_are_padded_at_their_ends():
    small, large = np.ones((2, 1, 3)), np.full((1, 4, 3), 2.0)
    coder = ConvolutionalSparseCoder([small, large], channel_axis=-1).fit(np.ones((1, 6, 7, 3)))
    assert (coder.atom_shapes_, coder.code_shape_) == ([(2, 1), (1, 4)], (2, 7, 10))
    np.testing.assert_array_equal(coder.components_, padded([small, large]))
    with pytest.raises(ValueError, match=r"dictionary\[1\].*2 channels"):
        coder.set_params(dictionary=[small, large[..., :2]]).fit(np.ones((1, 6, 7, 3)))


@pytest.mark.parametrize(
    "pair",
    [
        BOUND | {"alpha": 1.0},
        BOUND | {"loss": "huber"},
        {"loss": "huber", "alpha": 0},
        {"loss": "huber", "debias": True},
        {"loss": "squared", "huber_threshold": 1.0},
        *(each | {"solver": "local_admm"} for each in (INTERCEPT, {"loss": "huber"})),
        *(
            each | {"penalty": penalty}
            for each, penalty in itertools.product(
                (NET, BOUND, INTERCEPT, {"loss": "huber"}), ("l0", "l1inf")
            )
        ),
    ],
    ids=str,
)
def test_a_pair_that_makes_no_sense_is_refused_by_name(pair):
    with pytest.raises(ValueError, match="".join(f"(?=.*{name}=)" for name in pair)):
        ConvolutionalSparseCoder(**pair).fit(np.ones((1, 9)))


@pytest.mark.parametrize(
    "arguments", [{"loss": "huber"} | NET | INTERCEPT, {"max_error": 0.5}], ids=str
)
def test_sklearn_checks(arguments):
    assert_passes_sklearn_checks(ConvolutionalSparseCoder(tol=0.05, **arguments))
