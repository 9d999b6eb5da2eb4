"""The coder's contract: shapes, outputs, scores, errors and scikit-learn's checks."""

import numpy as np
import pytest
import scipy.signal
import scipy.sparse
from sklearn.datasets import load_digits

from sklearn_csc import ConvolutionalSparseCoder
from sklearn_csc._runtime.arrays import to_host
from sklearn_csc.datasets import dct_dictionary, make_convolutional_signals

from helpers.checks import assert_passes_sklearn_checks, assert_same_values_on_device
from helpers.explicit import BOUNDARIES, explicit_matrix


@pytest.mark.parametrize(
    "arguments",
    [{}, {"allow_nan": True, "pooling": "stats", "solver": "admm", "tol": 1e-2}],
    ids=str,
)
def test_sklearn_checks(arguments):
    assert_passes_sklearn_checks(ConvolutionalSparseCoder(**arguments))


@pytest.mark.parametrize("solver", ["fista", "admm"])
def test_same_values_on_a_device(solver):
    assert_same_values_on_device(ConvolutionalSparseCoder(solver=solver, alpha_ratio=0.5, tol=1e-2))


def test_the_model_is_a_sum_of_convolutions(rng):
    atoms, codes = rng.standard_normal((2, 3, 4)), rng.standard_normal((1, 2, 8, 10))
    for boundary, mode, shape in [("full", "valid", (6, 7)), ("valid", "full", (10, 13))]:
        coder = ConvolutionalSparseCoder(atoms, boundary=boundary).fit(np.ones((1, *shape)))
        expected = sum(
            scipy.signal.convolve(z, d, mode) for z, d in zip(codes[0], atoms, strict=True)
        )
        for form in (codes, codes.reshape(1, -1), scipy.sparse.coo_array(codes.reshape(1, -1))):
            np.testing.assert_allclose(coder.inverse_transform(form)[0], expected)


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_alpha_ratio_is_relative_to_the_alpha_that_zeroes_all_codes(rng, boundary, positive):
    atoms, X = rng.standard_normal((3, 5)), rng.standard_normal((4, 20))
    correlations = X @ explicit_matrix(atoms[:, None], (20,), boundary)
    coder = ConvolutionalSparseCoder(
        atoms, alpha_ratio=1, boundary=boundary, positive_code=positive
    )
    assert coder.fit(X).alpha_ == pytest.approx(
        np.max(correlations if positive else abs(correlations))
    )
    assert not coder.transform(X).any()
    assert coder.transform(2 * X).any()


def test_channels_last_equals_channels_first(rng):
    atoms, X = rng.standard_normal((4, 3, 3, 2)), rng.standard_normal((2, 8, 9, 2))
    last = ConvolutionalSparseCoder(atoms, channel_axis=-1).fit(X)
    moved = np.moveaxis(X, -1, 1)
    first = ConvolutionalSparseCoder(np.moveaxis(atoms, -1, 1), channel_axis=1).fit(moved)
    np.testing.assert_array_equal(last.components_, atoms)
    np.testing.assert_allclose(last.transform(X), first.transform(moved))
    np.testing.assert_allclose(last.predict(X), np.moveaxis(first.predict(moved), 1, -1))


def test_signal_shape_reads_flat_rows():
    X = load_digits().data[:5]
    flat = ConvolutionalSparseCoder(signal_shape=(8, 8)).fit(X)
    shaped = ConvolutionalSparseCoder().fit(X.reshape(-1, 8, 8))
    codes = flat.transform(X)
    np.testing.assert_array_equal(codes, shaped.transform(X.reshape(-1, 8, 8)))
    assert flat.predict(X).shape == flat.inverse_transform(codes).shape == X.shape


@pytest.mark.parametrize("solver", ["auto", "fista"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_all_outputs_agree(rng, dtype, solver):
    X = rng.standard_normal((5, 30)).astype(dtype)
    coder = ConvolutionalSparseCoder(solver=solver, n_jobs=2).fit(X)
    dense, restored = coder.transform(X), coder.predict(X)
    sparse = coder.set_params(sparse_output=True).transform(X)
    assert sparse.format == "csr"
    assert sparse.has_canonical_format
    assert (
        sparse.dtype
        == dense.dtype
        == restored.dtype
        == coder.inverse_transform(sparse).dtype
        == dtype
    )
    np.testing.assert_array_equal(sparse.toarray(), dense)
    np.testing.assert_allclose(coder.inverse_transform(sparse), restored, atol=1e-5)


def test_all_outputs_agree_on_a_device(rng, on_device):
    X = on_device(rng.standard_normal((3, 12)))
    coder = ConvolutionalSparseCoder(alpha_ratio=0.4).fit(X)
    dense, restored = coder.transform(X), to_host(coder.predict(X))
    sparse = coder.set_params(sparse_output=True).transform(X)
    for codes in (dense, sparse):
        assert type(coder.inverse_transform(codes)) is type(X)
        np.testing.assert_allclose(to_host(coder.inverse_transform(codes)), restored, atol=1e-10)
    np.testing.assert_allclose(coder.to_cpu().predict(to_host(X)), restored, atol=0.05)


def test_encode_takes_any_size_and_its_codes_invert(rng):
    X, larger = rng.standard_normal((2, 6, 6)), rng.standard_normal((1, 9, 11))
    coder = ConvolutionalSparseCoder(alpha=0.2, sparse_output=True).fit(X)
    result = coder.encode(larger)
    assert result.code_shape == (16, 12, 14)
    restored = coder.inverse_transform(result.codes, code_shape=result.code_shape)
    with pytest.raises(ValueError, match=r"\(6, 7\).*\(6, 6\)"):
        coder.transform(np.ones((1, 6, 7)))
    np.testing.assert_allclose(restored, coder.fit(larger).predict(larger))


def test_predict_fills_gaps(rng):
    X, atoms, _ = make_convolutional_signals(
        3, 400, atom_shape=32, density=0.004, boundary="valid", random_state=0
    )
    hidden = rng.random(X.shape) < 0.3
    damaged = np.where(hidden, np.nan, X)
    restored = (
        ConvolutionalSparseCoder(atoms, alpha=0.01, allow_nan=True).fit(damaged).predict(damaged)
    )
    assert np.linalg.norm((restored - X)[hidden]) < 0.15 * np.linalg.norm(X[hidden])


def test_score_peaks_near_the_best_alpha_for_denoising(rng):
    clean, atoms, _ = make_convolutional_signals(8, 1000, random_state=0)
    X = clean + 0.15 * rng.standard_normal(clean.shape)
    coders = [
        ConvolutionalSparseCoder(atoms, alpha_ratio=r).fit(X) for r in np.geomspace(0.004, 0.5, 8)
    ]
    errors = [np.mean((coder.predict(X) - clean) ** 2) for coder in coders]
    best = np.argmax([coder.score(X) for coder in coders])
    assert 0 < best < 7
    assert errors[best] < 1.2 * min(errors)


def test_feature_names_follow_the_code(rng):
    coder = ConvolutionalSparseCoder(dct_dictionary((2, 2))).set_output(transform="pandas")
    X = rng.standard_normal((2, 3, 4))
    frame = coder.fit_transform(X)
    np.testing.assert_array_equal(
        frame["atom2_at_1_3"], coder.encode(X).codes.reshape(2, 4, 4, 5)[:, 2, 1, 3]
    )


def test_verbose_shows_progress(rng, capsys):
    X = rng.standard_normal((2, 20))
    ConvolutionalSparseCoder().fit_transform(X)
    assert capsys.readouterr().err == ""
    ConvolutionalSparseCoder(verbose=1).fit_transform(X)
    shown = capsys.readouterr().err
    assert "100%" in shown
    assert "gap" in shown


@pytest.mark.parametrize(
    ("arguments", "shape", "message"),
    [
        ({"solver": "fsta"}, (2, 9), "solver='fsta'.*'working_set'"),
        ({"boundary": "same"}, (2, 9), "boundary='same'.*'circular'"),
        ({"alpha": -1}, (2, 9), "alpha=-1"),
        ({"alpha": 0, "penalty": "l0"}, (2, 9), "alpha=0.*penalty=.l0."),
        ({"penalty": "l0", "solver": "admm"}, (2, 9), "solver=.admm.*penalty=.l0.*local_ista"),
        ({"dictionary": np.ones((2, 12)), "boundary": "valid"}, (2, 9), "boundary='valid'"),
        ({"dictionary": np.ones((2, 3, 3))}, (9, 9), r"X\[None\]"),
        ({"dictionary": np.ones((2, 3, 3))}, (1, 9, 9, 3), "channel_axis"),
        ({"dictionary": np.ones((2, 3, 3)), "channel_axis": -1}, (1, 9, 9, 3), "channel axis"),
        ({"dictionary": np.ones((2, 2, 4)), "channel_axis": 1}, (1, 3, 9), "2 channels"),
        ({"dictionary": np.moveaxis(dct_dictionary((4, 4)), 0, -1)}, (1, 20, 20), "SPORCO"),
        ({"channel_axis": 0}, (2, 3, 9), "channel_axis=0"),
        ({"channel_axis": 1}, (2, 9), "0 spatial axes"),
        ({"signal_shape": (4, 4)}, (2, 9), "signal_shape"),
        ({"signal_shape": (4, 4)}, (2, 3, 3), "signal_shape"),
        ({"signal_shape": 4}, (2, 9), "signal_shape"),
        ({"penalty_weights": [1, 2]}, (2, 9), r"penalty_weights has shape \(2,\)"),
        ({"penalty_weights": np.zeros(8)}, (2, 9), "must be positive"),
    ],
)
def test_bad_arguments_are_named(arguments, shape, message):
    with pytest.raises(ValueError, match=message):
        ConvolutionalSparseCoder(**arguments).fit(np.ones(shape))


def test_dense_codes_that_cannot_fit_are_refused():
    X = np.broadcast_to(1.0, (100, 10**6))
    coder = ConvolutionalSparseCoder(np.ones((10**5, 2)), alpha=1).fit(X)
    with pytest.raises(MemoryError, match=r"sparse_output.*pooling"):
        coder.transform(X)


def test_score_hides_only_entries_that_were_observed(rng):
    X = np.where(rng.random((2, 200)) < 0.5, np.nan, 3.0)
    silent = ConvolutionalSparseCoder(alpha=1e6, allow_nan=True).fit(X)
    assert silent.score(X) == pytest.approx(-9)
