"""Axes are never guessed, and every option works with one or several samples and channels."""

import numpy as np
import pytest
import scipy.sparse

from sklearn_csc import guarantees, restoration
from sklearn_csc.datasets import load_natural_dictionary, make_convolutional_signals

from helpers.subjects import (
    ALGORITHMS,
    ATOMS,
    CODERS,
    CONVOLUTIONAL,
    DOORS,
    ESTIMATORS,
    FEATURES,
    FILTERS,
    INVERSE,
    X,
    answer,
    assert_close,
    changed,
    each,
    fit_answer,
    having,
    without,
)

COLOUR = np.random.default_rng(0).normal(size=(2, 9, 11, 3))
OPTIONS = {
    "circular": {"boundary": "circular"},
    "valid": {"boundary": "valid", "sparse_output": True},
    "missing": {"allow_nan": True},
    "pyramid": {"pooling": "stats", "pooling_grid": 2, "pooling_levels": 2},
    "sparse features": {"pooling": "mean", "sparse_output": True, "n_jobs": 2},
    "positive": {"positive_code": True},
    "weights": {"penalty_weights": [1, 2, 3]},
    "rank1": {"rank1": True, "taper": 0.5},
    "positive atoms": {"positive_dict": True},
    "windows": {"batch_size": 2, "window_shape": 11},
    "stripes": {"max_per_stripe": 1},
    "error": {"max_error": 1e4},
}


def atoms_argument(estimator):
    return "dictionary" if hasattr(estimator, "dictionary") else "dict_init"


def dense(result):
    return result.toarray() if scipy.sparse.issparse(result) else result


@each(ESTIMATORS)
def test_a_signal_without_a_sample_axis_is_refused_with_the_cure(estimator):
    fitted = changed(estimator).fit(X)
    for method in (
        changed(estimator).fit,
        fitted.transform,
        getattr(fitted, "encode", fitted.transform),
    ):
        for signal in (X[0], X[0].tolist(), X[0, 0]):
            with pytest.raises(ValueError, match=r"X\[None\]"):
                method(signal)


@each({**CONVOLUTIONAL, **FEATURES, **FILTERS})
def test_an_image_without_a_sample_axis_is_refused_with_the_cure(estimator):
    images = COLOUR[..., 0]
    if hasattr(estimator, "encode"):
        estimator = changed(estimator, **{atoms_argument(estimator): np.ones((3, 5, 5))})
        with pytest.raises(ValueError, match=r"X\[None\]"):
            changed(estimator).fit(images[0])
    with pytest.raises(ValueError, match=r"X\[None\]"):
        changed(estimator).fit(images).transform(images[0])


@each(without(ESTIMATORS, "unfolded"))  # A network needs a measurement, which settles the axes.
def test_a_series_as_a_column_warns(estimator):
    arguments = {"measurement": None} if hasattr(estimator, "measurement") else {}
    with pytest.warns(UserWarning, match=r"single point.*X\.T"):
        changed(estimator, **arguments).fit(X[:1].T)
    if hasattr(estimator, "channel_axis") and not hasattr(estimator, "dictionary"):
        with pytest.warns(UserWarning, match="single point.*channel_axis"):
            changed(estimator, channel_axis=1, **arguments).fit(X[..., None])


@each({**CONVOLUTIONAL, **FILTERS})
@pytest.mark.parametrize("axis", [1, 2])
@pytest.mark.filterwarnings("error")
def test_an_axis_of_length_one_changes_nothing(estimator, axis):
    defaults = {"dictionary": None} if hasattr(estimator, "dictionary") else {}
    result = fit_answer(estimator, np.expand_dims(X, axis), **defaults)
    assert_close(result.squeeze(axis), fit_answer(estimator, **defaults), 1e-2)


@each(CONVOLUTIONAL)
def test_atoms_that_extend_along_an_axis_of_length_one_warn(estimator):
    with pytest.warns(UserWarning, match="length one.*channel_axis"):
        changed(estimator, **{atoms_argument(estimator): np.ones((3, 5, 5))}).fit(X[:, None])


@pytest.mark.parametrize("function", [restoration.denoise, restoration.inpaint])
def test_a_column_is_restored_as_a_series(function):
    x = np.where((np.arange(23) == 9) & (function is restoration.inpaint), np.nan, X[0])
    assert_close(function(x[:, None])[:, 0], function(x), 1e-2)


@each(ESTIMATORS)
def test_samples_of_another_shape_are_refused(estimator):
    fitted = changed(estimator).fit(X)
    shorter = [] if estimator in (FEATURES | FILTERS).values() else [X[:, :-1]]
    for data in (*shorter, X.T, np.stack([X, X], axis=-1), np.stack([X, X], axis=1)):
        with pytest.raises(ValueError, match=r"X has .*(features|shape)"):
            fitted.transform(data)


@each({**CONVOLUTIONAL, **FEATURES, **FILTERS})
@pytest.mark.parametrize(
    "data", [COLOUR, np.moveaxis(COLOUR, -1, 1), COLOUR[0]], ids=["last", "first", "one image"]
)
def test_colours_without_a_channel_axis_are_refused(estimator, data):
    defaults = {"dictionary": None} if hasattr(estimator, "dictionary") else {}
    with pytest.raises(ValueError, match=r"three channels.*channel_axis"):
        changed(estimator, **defaults).fit(data)
    assert (
        changed(estimator, **defaults, signal_shape=data.shape[1:]).fit(data).sample_shape_
        == data.shape[1:]
    )


def test_restoration_refuses_colours_without_a_channel_axis():
    for name in restoration.__all__:
        with pytest.raises(ValueError, match=r"three channels.*channel_axis"):
            getattr(restoration, name)(COLOUR[0])


@each(CONVOLUTIONAL)
@pytest.mark.parametrize("channel_axis", [None, -1])
def test_colours_with_grey_atoms_are_refused(estimator, channel_axis):
    grey = {atoms_argument(estimator): np.ones((3, 5, 5))}
    with pytest.raises(ValueError, match=r"channel.axis"):
        changed(estimator, channel_axis=channel_axis, **grey).fit(COLOUR)


@pytest.mark.parametrize(
    ("atom_shape", "channel_axis", "spare_axes"),
    [((5,), None, 0), ((4, 4), None, 0), ((4, 5), None, 0), ((4, 4), None, 2), ((4, 4, 3), -1, 0)],
)
def test_atoms_in_the_layout_of_sporco_are_refused(atom_shape, channel_axis, spare_axes, rng):
    atoms = rng.normal(size=(*atom_shape, *[1] * spare_axes, 6))
    atoms /= np.linalg.norm(atoms.reshape(-1, 6), axis=0)
    data = rng.normal(size=(2, *(11, 13, 3)[: len(atom_shape)]))
    for estimator in CONVOLUTIONAL.values():
        with pytest.raises(ValueError, match=r"SPORCO.*moveaxis"):
            changed(estimator, channel_axis=channel_axis, **{atoms_argument(estimator): atoms}).fit(
                data
            )
    with pytest.raises(ValueError, match=r"SPORCO.*moveaxis"):
        make_convolutional_signals(2, data.shape[1:], dictionary=atoms, channel_axis=channel_axis)


def test_only_sporcos_layout_is_taken_for_it(rng):
    with pytest.raises(ValueError, match="SPORCO"):
        guarantees.mutual_coherence(np.moveaxis(load_natural_dictionary(), 0, -1))
    parseval = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) / 2
    for atoms in (parseval, [[1, 1, 0], [0, 0, 1]], np.linalg.qr(rng.normal(size=(4, 4)))[0]):
        np.testing.assert_array_equal(changed("omp", dictionary=atoms).fit(X).components_, atoms)


@each(DOORS, "door")
def test_an_empty_axis_is_refused_by_name(door):
    for value in (door.value[:0], door.value[..., :0], []):
        with pytest.raises(ValueError, match=rf"\b{door.argument}\b"):
            door.call(value)


@each(ESTIMATORS)
@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (1, 7, 1), (2, 5, 7), (1, 2, 3, 5)], ids=str)
def test_tiny_odd_and_prime_sizes_are_served(estimator, shape, rng):
    data, size = rng.normal(size=shape), np.prod(shape[1:])
    arguments = (
        {"dictionary": np.ones((1,) * len(shape))} if hasattr(estimator, "dictionary") else {}
    )
    if hasattr(estimator, "measurement"):
        data, arguments = data.reshape(-1, size), {"measurement": np.eye(size)}
    result = fit_answer(estimator, data, **arguments)
    expected = (len(data), 120) if estimator in FEATURES.values() else data.shape
    assert result.shape == expected and np.isfinite(result).all()


@each(ALGORITHMS)
def test_one_sample_gets_the_answer_that_it_gets_among_several(estimator):
    fitted = changed(estimator).fit(X)
    assert_close(answer(fitted, X[1:2]), answer(fitted)[1:2], 1e-6)


@each(having("channel_axis"))
def test_one_channel_is_no_channel(estimator):
    atoms = {"dictionary": ATOMS[:, None]} if hasattr(estimator, "dictionary") else {}
    result = fit_answer(estimator, X[:1, None], channel_axis=1, **atoms)
    assert_close(
        result if estimator in FEATURES.values() else result[:, 0], fit_answer(estimator, X[:1])
    )


@pytest.mark.parametrize(
    ("name", "option"),
    [
        (name, option)
        for name, estimator in {**CONVOLUTIONAL, **FEATURES, **FILTERS}.items()
        for option, arguments in OPTIONS.items()
        if arguments.keys() <= estimator.get_params().keys()
    ],
)
@pytest.mark.parametrize(("n_samples", "n_channels"), [(1, 1), (1, 2), (2, 1), (2, 2)])
def test_options_give_one_answer_wherever_the_channels_are(name, option, n_samples, n_channels):
    mixing = np.array([[1.0], [-0.5]])[:n_channels]
    data, estimator = mixing * X[:n_samples, None], changed(name, **OPTIONS[option])
    if option == "missing":
        data[0, 0, 7] = np.nan
    if name == "patch_coder":
        estimator.set_params(patch_error=2e3)
    first, last = changed(estimator, channel_axis=1), changed(estimator, channel_axis=-1)
    if name in CODERS:
        first.set_params(dictionary=mixing * ATOMS[:, None])
        last.set_params(dictionary=first.dictionary.mT)
    expected = dense(first.fit_transform(data))
    flat = data.mT.reshape(n_samples, -1)
    result = dense(last.set_params(signal_shape=(23, n_channels)).fit_transform(flat))
    assert_close(result, expected.mT.reshape(flat.shape) if name in FILTERS else expected, 1e-6)
    assert len(result) == n_samples and result.any()


@each(having("n_vectors", INVERSE))
@pytest.mark.parametrize(("n_samples", "n_vectors"), [(1, 1), (1, 2), (3, 2)])
def test_vectors_may_be_shaped_or_flat(estimator, n_samples, n_vectors):
    data, arguments = (
        np.stack([X, X[::-1]], axis=-1)[:n_samples, :, :n_vectors],
        {"n_vectors": n_vectors, "block_size": 2},
    )
    flat = fit_answer(estimator, data.reshape(n_samples, -1), **arguments)
    assert_close(fit_answer(estimator, data, **arguments), flat.reshape(n_samples, 29, n_vectors))
