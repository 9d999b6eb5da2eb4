"""General stripe weights against CVXPY, and the learner's fit of the patches' own models."""

import numpy as np
import pytest
import scipy.sparse

from sklearn_csc import ConvDictionaryLearning, PatchConstrainedCoder
from sklearn_csc._convolutional.learning.patch_shard import PatchShard
from sklearn_csc._runtime.arrays import to_host
from sklearn_csc._runtime.threads import ThreadPool
from sklearn_csc.datasets import dct_dictionary

from helpers.mixed_norms import (
    assert_patches_certified,
    averaged_patches,
    patch_models,
    uneven_problem,
)

CASES = {
    "series": ((14,), (6, 1, 4), "full", 0.0),
    "channels with gaps": ((9,), (8, 2, 3), "circular", 0.3),
    "image with gaps": ((4, 4), (8, 1, 2, 3), "valid", 0.3),
    "long atoms": ((4,), (8, 1, 6), "full", 0.0),
    "long circular atoms": ((4,), (8, 1, 6), "circular", 0.0),
}


def weighted_problem(case, rng):
    spatial, shape, boundary, missing = CASES[case]
    atoms, X = uneven_problem(rng, spatial, shape, missing)
    weights = rng.uniform(0.2, 3, (shape[0], *(2 * length - 1 for length in shape[2:])))
    coder = PatchConstrainedCoder(
        atoms, patch_error=0.2, stripe_weights=weights, boundary=boundary, channel_axis=1
    )
    return coder.set_params(allow_nan=True), atoms, X, boundary, weights


@pytest.mark.parametrize("solver", ["auto", "ppxa"])
@pytest.mark.parametrize("case", CASES)
def test_solvers_certify_the_optimum_and_average_the_patches(case, solver, rng):
    coder, atoms, X, boundary, weights = weighted_problem(case, rng)
    X = X[: 1 + (solver == "auto")]
    encoding = coder.set_params(solver=solver).fit(X).encode(X)
    assert_patches_certified(encoding, atoms, X, boundary, weights)
    expected = [averaged_patches(atoms, X.shape[2:], boundary, weights, z) for z in encoding.codes]
    for codes in (encoding.codes, scipy.sparse.csr_array(encoding.codes)):
        np.testing.assert_allclose(coder.inverse_transform(codes), expected, atol=1e-10)


def test_a_device_gives_the_hosts_answer(on_device, rng):
    coder, _, X, _, _ = weighted_problem("image with gaps", rng)
    expected = coder.fit(X).predict(X)
    found = to_host(coder.fit(on_device(X)).predict(on_device(X)))
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("unit", [1.0, 1e-5])
def test_theta_is_a_peak_in_the_middle_of_the_weights(unit, rng):
    X = np.cumsum(rng.standard_normal((1, 40)), axis=1).astype(np.float32)
    weights = unit * (0.5 + 0.5 * 8 * (np.arange(15) == 7))
    blended, weighted = (
        PatchConstrainedCoder(patch_error=0.5, **options).fit(X).encode(X)
        for options in ({"theta": 0.5}, {"stripe_weights": weights})
    )
    assert weighted.codes.dtype == np.float32
    np.testing.assert_allclose(unit * weighted.objective, blended.objective, rtol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stripe_weights": np.ones(8)}, r"shape \(8,\).*\(15,\)"),
        ({"stripe_weights": np.zeros(15)}, "not all zero"),
        ({"stripe_weights": np.arange(15) - 1}, "not negative"),
        ({"stripe_weights": np.full(15, np.nan)}, "stripe_weights.*NaN"),
        ({"stripe_weights": np.ones(15), "theta": 0.5}, "conflicts"),
    ],
)
def test_bad_weights_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        PatchConstrainedCoder(**options).fit(np.ones((1, 30)))


def test_weights_refuse_an_image_that_cannot_fit():
    atoms, X = dct_dictionary((16, 16), 256), np.ones((1, 512, 512))
    coder = PatchConstrainedCoder(atoms, stripe_weights=np.ones((31, 31)), patch_error=0.1)
    with pytest.raises(MemoryError, match="stripe_weights"):
        coder.set_params(sparse_output=True).fit_transform(X)


@pytest.mark.parametrize("uses_theta", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_the_learner_descends_the_error_of_all_patches(case, uses_theta, on_device, rng):
    coder, atoms, X, boundary, weights = weighted_problem(case, rng)
    if uses_theta:
        weights = coder.set_params(stripe_weights=None, theta=0.6).theta
    problem = coder.fit(on_device(X))._problem(on_device(X))
    shard = PatchShard(problem, coder._solver(on_host=False).until(0.0, 10))
    with ThreadPool(1) as pool:
        correlation = shard.code(pool, problem.atoms, np.zeros(len(atoms), bool)).correlation

    def error(atoms):
        entries, models = patch_models(atoms, X.shape[2:], boundary, weights)
        errors = X.reshape(len(X), -1)[:, entries] - (models @ to_host(shard.codes).T).transpose(
            2, 0, 1
        )
        return 0.5 * np.nansum(errors**2)

    move = rng.standard_normal(atoms.shape)
    n_positions = np.prod(
        np.minimum(atoms.shape[2:], X.shape[2:] if boundary == "circular" else 99)
    )
    slope = (error(atoms + move) - error(atoms - move)) / (2 * n_positions)
    assert -np.vdot(to_host(correlation), move) == pytest.approx(slope)


@pytest.mark.parametrize("batch_size", [None, 1])
def test_atoms_learned_with_a_large_theta_keep_the_shifts_that_a_patch_needs(batch_size, rng):
    """Lone spikes are sparsest under a spike at each tap, all of which are shifts of one atom."""
    X = rng.standard_normal((2, 150)) * (rng.random((2, 150)) < 0.15)
    learner = ConvDictionaryLearning(
        coder=PatchConstrainedCoder(patch_error=0.01, theta=0.8),
        dict_init=np.eye(4) + 0.2 * rng.standard_normal((4, 4)),
        boundary="circular",
        batch_size=batch_size,
        max_iter=25,
        tol=0,
        random_state=0,
    )
    assert np.diag(learner.fit(X).components_).min() > 0.98
