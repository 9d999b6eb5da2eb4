"""Orthogonal matching pursuit equals scikit-learn's on the explicit matrix."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import orthogonal_mp

from sklearn_csc import ConvolutionalOMP
from sklearn_csc._runtime.arrays import to_host
from sklearn_csc.datasets import make_convolutional_signals

from helpers.checks import assert_passes_sklearn_checks, assert_same_values_on_device
from helpers.explicit import BOUNDARIES, explicit_matrix
from helpers.stripes import stripe_membership

pytestmark = pytest.mark.filterwarnings("ignore:The atoms' norms")

SHAPES = {
    "1d": ((1, 203), (7,)),
    "1d channels": ((3, 70), (40,)),
    "1d long atoms": ((1, 250), (96,)),
    "2d": ((1, 14, 19), (3, 4)),
    "2d channels": ((2, 9, 5), (2, 4)),
    "3d": ((1, 7, 4, 9), (2, 2, 3)),
}


def make_case(rng, shape, boundary, **arguments):
    sample_shape, atom_shape = SHAPES[shape]
    atoms = rng.standard_normal((3, sample_shape[0], *atom_shape))
    coder = ConvolutionalOMP(atoms, boundary=boundary, channel_axis=1, allow_nan=True, **arguments)
    X = rng.standard_normal((2, *sample_shape))
    X[1][rng.random(sample_shape) < 0.1] = np.nan
    return coder, X, explicit_matrix(atoms, sample_shape[1:], boundary)


def observed(matrix, x):
    seen = ~np.isnan(x.ravel())
    return matrix[seen], x.ravel()[seen]


@pytest.mark.parametrize("arguments", [{}, {"allow_nan": True, "max_per_stripe": 2}], ids=str)
def test_sklearn_checks(arguments):
    assert_passes_sklearn_checks(ConvolutionalOMP(**arguments))


def test_device_arrays_come_back_with_the_same_values(rng, on_device):
    X = rng.standard_normal((2, 40))
    codes = ConvolutionalOMP().fit_transform(on_device(X))
    assert type(codes) is type(on_device(X))
    np.testing.assert_array_equal(to_host(codes), ConvolutionalOMP().fit_transform(X))


def test_same_values_on_a_device():
    assert_same_values_on_device(ConvolutionalOMP())


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [({"n_nonzero_coefs": 45}, {"n_nonzero_coefs": 45}), ({"max_error": 55.0}, {"tol": 55.0})],
    ids=["count", "error"],
)
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("shape", SHAPES)
def test_codes_equal_orthogonal_mp(rng, shape, boundary, ours, theirs):
    coder, X, matrix = make_case(rng, shape, boundary, **ours)
    if boundary == "valid" and shape == "1d channels" and "tol" in theirs:
        coder.max_error, theirs = 140.0, {"tol": 140.0}  # These atoms cannot fit more.
    result = coder.fit(X).encode(X)
    for i, x in enumerate(X):
        rows, values = observed(matrix, x)
        expected = orthogonal_mp(rows, values, **theirs)
        np.testing.assert_allclose(result.codes[i], expected, atol=1e-9)
        assert result.n_iter[i] == np.count_nonzero(expected)
        assert result.objective[i] == pytest.approx(0.5 * np.sum((values - rows @ expected) ** 2))


@pytest.mark.parametrize("boundary", ["full", "circular"])
def test_atoms_may_be_longer_than_the_signal(rng, boundary):
    atoms, X = rng.standard_normal((2, 23)), rng.standard_normal((1, 9))
    codes = ConvolutionalOMP(atoms, n_nonzero_coefs=4, boundary=boundary).fit_transform(X)
    matrix = explicit_matrix(atoms[:, None], (9,), boundary)
    np.testing.assert_allclose(codes[0], orthogonal_mp(matrix, X[0], n_nonzero_coefs=4))


def test_one_long_cluster_is_still_fitted_exactly(rng):
    atoms, X = rng.standard_normal((2, 8)), rng.standard_normal((1, 1200))
    codes = ConvolutionalOMP(atoms, n_nonzero_coefs=600).fit_transform(X)
    expected = orthogonal_mp(
        explicit_matrix(atoms[:, None], (1200,), "full"), X[0], n_nonzero_coefs=600
    )
    np.testing.assert_allclose(codes[0], expected, atol=1e-10)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("n_channels", [1, 2])
def test_long_tones_are_chosen_as_by_orthogonal_mp(rng, n_channels, boundary):
    times, phases = np.arange(100), rng.uniform(0, 6, (3, n_channels, 1))
    pitches, decays = np.reshape([[0.2, 0.9, 2.0], [0.01, 0.05, 0.7]], (2, 3, 1, 1))
    atoms = np.exp(-decays * times) * np.cos(pitches * times + phases)
    atoms /= np.linalg.norm(atoms, axis=(1, 2), keepdims=True)
    X = rng.standard_normal((2, n_channels, 601))
    X[1, 0, 200:230] = np.nan
    coder = ConvolutionalOMP(
        atoms, n_nonzero_coefs=120, boundary=boundary, channel_axis=1, allow_nan=True
    )
    matrix = explicit_matrix(atoms, (601,), boundary)
    for x, code in zip(X, coder.fit_transform(X), strict=True):
        expected = orthogonal_mp(*observed(matrix, x), n_nonzero_coefs=120)
        np.testing.assert_allclose(code, expected, atol=1e-9)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("shape", SHAPES)
def test_the_stripe_cap_passes_over_exactly_the_atoms_that_would_exceed_it(rng, shape, boundary):
    coder, X, matrix = make_case(rng, shape, boundary, max_per_stripe=3)
    stripes = stripe_membership(3, SHAPES[shape][1], X.shape[2:], boundary)
    for x, code in zip(X, coder.fit_transform(X), strict=True):
        (rows, values), expected, chosen = observed(matrix, x), np.zeros(len(code)), []
        while (free := ~stripes[stripes[:, chosen].sum(axis=1) == 3].any(axis=0)).any():
            chosen.append(np.argmax(abs(rows.T @ (values - rows @ expected)) * free))
            expected[chosen] = np.linalg.lstsq(rows[:, chosen], values)[0]
        np.testing.assert_allclose(code, expected, atol=1e-9)


@pytest.mark.parametrize("scale", [1e-13, 1, 1e6])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("limit", [{"max_error": 0}, {"n_nonzero_coefs": 10**12}], ids=str)
def test_pursuit_ends_at_an_exact_fit_in_any_units(limit, dtype, scale):
    X, atoms, planted = make_convolutional_signals(
        2, 2000, atom_shape=64, density=0.002, boundary="circular", random_state=0
    )
    coder = ConvolutionalOMP(atoms, boundary="circular", **limit)
    codes = coder.fit_transform((scale * X).astype(dtype))
    assert codes.dtype == dtype
    np.testing.assert_array_equal(codes != 0, planted != 0)
    np.testing.assert_allclose(codes / scale, planted, atol=1e-5)


def test_the_default_is_a_tenth_of_the_observed_entries(rng):
    X = rng.standard_normal((4, 100))
    X[1, 50:], X[2], X[3] = np.nan, np.nan, 0
    codes = ConvolutionalOMP(allow_nan=True).fit_transform(X)
    assert np.count_nonzero(codes, axis=1).tolist() == [10, 5, 0, 0]


def test_zero_duplicate_and_smooth_atoms_never_raise_the_error(rng):
    bump = np.exp(-(np.linspace(-3, 3, 25) ** 2))
    atoms, X = np.array([0 * bump, bump, bump]), rng.standard_normal((1, 150))
    errors = []
    for count in (5, 20, 60, 150):
        coder = ConvolutionalOMP(atoms, n_nonzero_coefs=count).fit(X)
        errors.append(np.sum((coder.predict(X) - X) ** 2))
        assert 2 * coder.encode(X).objective[0] == pytest.approx(errors[-1], abs=1e-4)
    assert errors == sorted(errors, reverse=True)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", SHAPES)
def test_normalized_pursuit_equals_orthogonal_mp_on_unit_columns(rng, shape, dtype):
    coder, X, matrix = make_case(rng, shape, "circular", n_nonzero_coefs=20, normalize=True)
    sizes = np.array([200, 1, 0.03])
    coder.dictionary = (coder.dictionary.T * sizes).T
    matrix = matrix * np.repeat(sizes, matrix.shape[1] // 3)
    norms, codes = np.linalg.norm(matrix, axis=0), coder.fit_transform(X[:1].astype(dtype))
    expected = orthogonal_mp(matrix / norms, X[0].ravel(), n_nonzero_coefs=20)
    assert codes.dtype == dtype
    np.testing.assert_allclose(codes[0] * norms, expected, atol=1e-4)


@pytest.mark.filterwarnings("error")
def test_unequal_norms_warn_unless_the_user_has_chosen():
    X, atoms = np.ones((1, 9)), np.array([[3.0, 4], [0, 0], [1, 0]])
    with pytest.warns(UserWarning, match="from 1 to 5.*normalize=True"):
        ConvolutionalOMP(atoms).fit(X)
    ConvolutionalOMP(atoms[:2]).fit(X)
    for normalize in (True, False):
        assert np.isfinite(ConvolutionalOMP(atoms, normalize=normalize).fit_transform(X)).all()


def test_an_error_out_of_reach_warns(rng):
    X = rng.standard_normal((1, 100))
    with pytest.warns(ConvergenceWarning, match="max_error.*max_per_stripe"):
        ConvolutionalOMP(max_error=1.0, max_per_stripe=1).fit_transform(X)


@pytest.mark.parametrize(
    "arguments", [{"n_nonzero_coefs": 0}, {"max_error": -1}, {"max_per_stripe": 1.5}], ids=str
)
def test_bad_limits_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        ConvolutionalOMP(**arguments).fit(np.ones((1, 9)))
