"""The patch-constrained coder against CVXPY, and its contract."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from sklearn_csc import ConvDictionaryLearning, PatchConstrainedCoder
from sklearn_csc._convolutional.solvers.patch import compiled_steps
from sklearn_csc._convolutional.solvers.patch import multipliers as patch_multipliers
from sklearn_csc._runtime.arrays import to_host
from sklearn_csc.datasets import dct_dictionary

from helpers.checks import assert_passes_sklearn_checks
from helpers.explicit import BOUNDARIES
from helpers.mixed_norms import (
    assert_patches_certified,
    averaged_patches,
    patch_optimum,
    uneven_problem,
)

CASES = {
    "series": ((20,), (6, 1, 4), "full", 0.0),
    "channels with gaps": ((12,), (8, 2, 3), "circular", 0.3),
    "image with gaps": ((5, 6), (8, 1, 2, 3), "valid", 0.3),
    "long atoms": ((4,), (8, 1, 6), "full", 0.0),
}


def coder_of(atoms, patch_error=0.2, **arguments):
    return PatchConstrainedCoder(
        atoms, patch_error=patch_error, channel_axis=1, allow_nan=True, **arguments
    )


@pytest.mark.parametrize("solver", ["auto", "ppxa"])
@pytest.mark.parametrize("theta", [0.0, 0.8])
@pytest.mark.parametrize("case", CASES)
def test_solvers_certify_the_optimum(case, theta, solver, rng):
    spatial, shape, boundary, missing = CASES[case]
    atoms, X = uneven_problem(rng, spatial, shape, missing, n_samples=1 + (solver == "auto"))
    coder = coder_of(atoms, theta=theta, solver=solver, boundary=boundary)
    assert_patches_certified(coder.fit(X).encode(X), atoms, X, boundary, theta)


@pytest.mark.parametrize("theta", [0.0, 1.0])
def test_devices_certify_the_optimum(theta, on_device, rng):
    atoms, X = uneven_problem(rng, (4, 5), (6, 1, 2, 2), missing=0.2)
    coder = coder_of(atoms, theta=theta).fit(on_device(X))
    encoding = coder.encode(on_device(X))
    assert_patches_certified(encoding, atoms, X, "full", theta)
    np.testing.assert_allclose(
        to_host(coder.inverse_transform(encoding.codes)),
        coder.to_cpu().inverse_transform(to_host(encoding.codes)),
        atol=1e-12,
    )


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_repairs_certify_a_large_theta_in_a_few_steps(missing, rng):
    """Without them, the worst patch holds the certificate up for 42 and 84 steps."""
    atoms, X = uneven_problem(rng, (9, 10), (9, 1, 3, 3), missing, n_samples=1)
    atoms = dct_dictionary((3, 3), 9).reshape(atoms.shape)
    encoding = coder_of(atoms, theta=0.8, boundary="circular").fit(X).encode(X)
    assert_patches_certified(encoding, atoms, X, "circular", 0.8)
    assert encoding.n_iter[0] <= 28


def test_repairs_do_not_depend_on_the_batch(rng):
    atoms, X = uneven_problem(rng, (40,), (8, 1, 4), missing=0.2, n_samples=6)
    X *= np.geomspace(0.5, 8, 6)[:, None, None]
    coder = coder_of(atoms, theta=0.8).fit(X)
    together = coder.encode(X)
    assert len(set(together.n_iter)) > 1
    np.testing.assert_allclose(together.codes, [coder.transform(x[None])[0] for x in X], atol=1e-9)


def test_admm_finishes_what_the_multipliers_do_not(rng, monkeypatch):
    monkeypatch.setattr(patch_multipliers, "_ROUNDS_BEFORE_ADMM", 3)
    atoms, X = uneven_problem(rng, (20,), (6, 1, 4), missing=0.2)
    assert_patches_certified(coder_of(atoms).fit(X).encode(X), atoms, X, "full", 0.0)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("boundary", ["full", "valid", "circular"])
def test_compiled_bands_on_threads_take_the_steps_of_a_device(
    boundary, on_device, rng, monkeypatch
):
    monkeypatch.setattr(compiled_steps, "_BAND_WORK", 1)
    atoms, X = uneven_problem(rng, (23, 9), (15, 2, 3, 2), missing=0.2)
    coder = coder_of(atoms, theta=0.5, boundary=boundary).set_params(transform_max_iter=22)
    codes = coder.fit_transform(X)
    np.testing.assert_array_equal(coder.set_params(n_jobs=2).fit_transform(X[:1]), codes[:1])
    np.testing.assert_allclose(codes, to_host(coder.fit_transform(on_device(X))), atol=1e-9)


def test_ppxa_gives_the_same_codes_on_two_workers(rng):
    atoms, X = uneven_problem(rng, (10,), (4, 1, 3), n_samples=1)
    with pytest.warns(ConvergenceWarning):
        one, two = (
            coder_of(atoms, solver="ppxa", transform_max_iter=10, n_jobs=n).fit_transform(X)
            for n in (1, 2)
        )
    assert one.any()
    np.testing.assert_allclose(one, two, atol=1e-12)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_reconstruction_averages_the_models_of_the_patches(boundary, rng):
    atoms, X = uneven_problem(rng, (5, 4), (9, 2, 2, 2), n_samples=1)
    coder = coder_of(atoms, theta=0.8, boundary=boundary)
    codes = coder.fit_transform(X)
    expected = averaged_patches(atoms, (5, 4), boundary, 0.8, codes[0])[None]
    np.testing.assert_allclose(coder.predict(X), expected, atol=1e-12)
    for form in (codes, scipy.sparse.csr_array(codes), codes.reshape(1, *coder.code_shape_)):
        np.testing.assert_allclose(coder.inverse_transform(form), expected, atol=1e-12)


@pytest.mark.parametrize(("boundary", "theta"), [("full", 0.0), ("valid", 0.8), ("circular", 0.3)])
def test_the_data_weight_solves_the_papers_averaging_step(boundary, theta, on_device, rng):
    atoms, X = uneven_problem(rng, (5, 4), (9, 2, 2, 2), missing=0.3, n_samples=1)
    coder = coder_of(atoms, theta=theta, boundary=boundary, data_weight=2.5)
    for data in (X, on_device(X)):
        code = to_host(coder.fit_transform(data))[0]
        expected = averaged_patches(atoms, (5, 4), boundary, theta, code, X[0], 2.5)
        np.testing.assert_allclose(to_host(coder.predict(data))[0], expected, atol=1e-12)


@pytest.mark.parametrize("solver", ["auto", "ppxa"])
@pytest.mark.parametrize("theta", [0.0, 0.8])
def test_an_infeasible_bound_is_named(theta, solver, rng):
    atoms, X = uneven_problem(rng, (12,), (1, 1, 5), n_samples=1)
    assert patch_optimum(atoms, X[0], "valid", theta, 1e-3) == np.inf
    coder = coder_of(atoms, 1e-3, theta=theta, solver=solver, boundary="valid")
    with pytest.raises(ValueError, match=r"patch_error=0.001 is infeasible for these atoms"):
        coder.fit_transform(X)


@pytest.mark.parametrize("theta", [0.0, 0.8])
def test_samples_within_the_bound_get_no_code(theta, rng):
    atoms, X = uneven_problem(rng, (20,), (6, 1, 4), n_samples=4)
    X[1], X[2], X[3] = 0, np.nan, 0.44
    codes = coder_of(atoms, theta=theta).fit_transform(X)
    np.testing.assert_allclose(codes[:1], coder_of(atoms, theta=theta).fit_transform(X[:1]))
    assert not codes[1:].any()


@pytest.mark.parametrize("missing", [0.0, 0.5])
@pytest.mark.parametrize("shape", [(1, 200_000), (2, 300, 300)])
def test_the_default_bound_follows_the_noise(shape, missing, rng):
    X = np.sin(np.arange(shape[-1]) / 9) + 0.1 * rng.standard_normal(shape)
    X[rng.random(shape) < missing] = np.nan
    coder = PatchConstrainedCoder(allow_nan=True).fit(X)
    n_observed = coder.components_[0].size * (1 - missing)
    assert coder.patch_error_ == pytest.approx(0.01 * (1 + np.sqrt(8 / n_observed)), rel=0.04)


@pytest.mark.parametrize("theta", [0.0, 0.8])
@pytest.mark.parametrize("unit", [1e-13, 1e6])
def test_single_precision_in_any_unit(unit, theta, rng):
    X = np.cumsum(rng.standard_normal((2, 40)), axis=1)
    coder, scaled = PatchConstrainedCoder(theta=theta), np.float32(X * unit)
    expected, found = coder.fit(X).encode(X), coder.fit(scaled).encode(scaled)
    assert found.codes.dtype == np.float32
    np.testing.assert_allclose(found.objective / unit, expected.objective, rtol=1e-2)


@pytest.mark.parametrize(
    "arguments",
    [{"theta": 1.5}, {"patch_error": 0}, {"solver": "admm"}, {"tol": -1}, {"data_weight": -1}],
    ids=str,
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=f"{next(iter(arguments))}="):
        PatchConstrainedCoder(**arguments).fit(np.ones((1, 9)))


def test_the_reference_refuses_what_cannot_fit():
    coder = PatchConstrainedCoder(patch_error=0.1, solver="ppxa", sparse_output=True)
    with pytest.raises(MemoryError, match=r"ppxa.*solver='auto'"):
        coder.fit_transform(np.ones((1, 512, 512)))


def test_the_solver_can_travel_to_a_cluster(rng):
    atoms, X = uneven_problem(rng, (20,), (6, 1, 4))
    coder = coder_of(atoms, theta=0.3).fit(X)
    coding = pickle.loads(pickle.dumps(coder._solver(on_host=True)))
    np.testing.assert_allclose(coding(coder._problem(X)).estimate, coder.transform(X))


@pytest.mark.parametrize("theta", [0.0, 0.8])
def test_the_learner_finds_sparser_atoms_for_a_damaged_image(theta, rng):
    rows, columns = np.indices((16, 16))
    clean = np.sin(np.pi / 8 * (3 * rows + 5 * columns))[None]
    X = np.where(rng.random(clean.shape) < 0.3, np.nan, clean)
    learner = ConvDictionaryLearning(
        coder=PatchConstrainedCoder(patch_error=0.03, theta=theta),
        dict_init=dct_dictionary((3, 3)),
        max_iter=6,
        tol=0,
        boundary="circular",
        allow_nan=True,
    )
    history = learner.fit(X).objective_history_
    assert history[-1] < 0.95 * history[0]
    before = clone(learner.coder_).set_params(dictionary=learner.dict_init).fit(X).predict(X)
    assert np.linalg.norm(learner.predict(X) - clean) < np.linalg.norm(before - clean)


def test_sklearn_checks():
    assert_passes_sklearn_checks(PatchConstrainedCoder())


def test_the_default_bound_of_clean_data_is_a_thousandth_of_its_power():
    X = 3 * np.sin(np.arange(600) / 50)[None]
    assert PatchConstrainedCoder().fit(X).patch_error_ == pytest.approx(1e-3 * np.mean(X**2))
