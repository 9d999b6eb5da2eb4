"""The learner finds planted atoms, keeps its constraints, and follows scikit-learn's rules."""

import pickle

import numpy as np
import pytest
import scipy.signal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from sklearn_csc import ConvDictionaryLearning, ConvolutionalSparseCoder, PatchConstrainedCoder
from sklearn_csc._convolutional.estimators.nested_coder import training_solver
from sklearn_csc._runtime.arrays import device_of, to_host
from sklearn_csc.datasets import load_natural_dictionary, make_convolutional_signals

from helpers.checks import assert_passes_sklearn_checks, assert_same_values_on_device
from helpers.explicit import BOUNDARIES


def matches(planted, learned):
    """Each planted atom's best correlation with a learned one, up to shift and sign."""
    return np.array(
        [max(abs(scipy.signal.correlate(d, e)).max() for e in learned) for d in planted]
    )


@pytest.fixture
def planted():
    X, atoms, _ = make_convolutional_signals(
        12, 400, n_components=3, density=0.006, noise_std=0.01, random_state=0
    )
    return X, atoms


def learner(**arguments):
    return ConvDictionaryLearning(
        **{"n_components": 3, "atom_shape": 16, "random_state": 0, **arguments}
    )


@pytest.mark.parametrize(
    "arguments", [{}, {"batch_size": 20, "allow_nan": True, "pooling": "max"}], ids=str
)
def test_sklearn_checks(arguments):
    assert_passes_sklearn_checks(
        ConvDictionaryLearning(2, 3, max_iter=2, tol=0, alpha_ratio=0.4, **arguments)
    )


def test_same_values_on_a_device():
    coder = ConvolutionalSparseCoder(solver="fista", tol=1e-2)
    assert_same_values_on_device(
        ConvDictionaryLearning(2, 3, coder=coder, max_iter=3, tol=0, alpha_ratio=0.4)
    )


def test_the_default_is_the_tuned_path():
    assert training_solver(ConvolutionalSparseCoder(), on_host=True) is None


@pytest.mark.parametrize("batch_size", [None, 4])
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    ("shape", "atom_shape", "density"),
    [((2, 400), 12, 0.006), ((1, 30, 30), (4, 5), 0.004), ((1, 12, 12, 12), 3, 0.003)],
)
def test_planted_atoms_are_found_despite_gaps(
    rng, shape, atom_shape, density, boundary, batch_size
):
    common = {
        "n_components": 3,
        "atom_shape": atom_shape,
        "boundary": boundary,
        "channel_axis": 1,
        "random_state": 0,
    }
    X, atoms, _ = make_convolutional_signals(12, shape, density=density, noise_std=0.01, **common)
    X = np.where(rng.random(X.shape) < 0.1, np.nan, X).astype(np.float32)
    model = ConvDictionaryLearning(alpha=0.2, allow_nan=True, batch_size=batch_size, **common)
    starts = (clone(model).set_params(random_state=seed).fit(X) for seed in range(2))
    model = min(starts, key=lambda fitted: fitted.objective_history_[-1])  # Optima are local.
    assert model.components_.dtype == np.float32
    assert model.components_.shape == atoms.shape
    np.testing.assert_allclose(
        np.linalg.norm(model.components_.reshape(3, -1), axis=1), 1, rtol=1e-5
    )
    assert matches(atoms, model.components_).min() > 0.95


@pytest.mark.parametrize("batch_size", [None, 4])
def test_learning_on_a_device(on_device, planted, batch_size):
    X, atoms = planted
    moved = on_device(X)
    model = learner(batch_size=batch_size, tol=1e-3).fit(moved)
    assert device_of(model.components_) == device_of(moved)
    assert matches(atoms, to_host(model.components_)).min() > 0.95
    assert (
        matches(atoms, pickle.loads(pickle.dumps(model.to_cpu())).partial_fit(X).components_).min()
        > 0.95
    )


@pytest.mark.parametrize("fault", ["dead", "duplicate", "shifted"])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_bad_atoms_are_repaired(planted, fault, boundary):
    X, atoms = planted
    start = atoms.copy()
    start[2] = {"dead": 0, "duplicate": atoms[1], "shifted": np.r_[atoms[2, 5:], np.zeros(5)]}[
        fault
    ]
    assert (
        matches(atoms, learner(dict_init=start, boundary=boundary).fit(X).components_).min() > 0.98
    )


def test_history_tracks_the_objective_that_transform_reaches(planted):
    X, _ = planted
    model = learner().fit(X)
    assert len(model.objective_history_) == model.n_iter_
    coder = ConvolutionalSparseCoder(model.components_, alpha=model.alpha_).fit(X)
    np.testing.assert_array_equal(model.transform(X), coder.transform(X))
    assert coder.encode(X).objective.sum() == pytest.approx(
        model.objective_history_.min(), rel=2e-3
    )


@pytest.mark.parametrize("batch_size", [None, 40])
def test_atoms_do_not_depend_on_n_jobs(batch_size):
    X, _, _ = make_convolutional_signals(8, 70_000, density=0.002, random_state=0)
    fits = [
        learner(
            n_jobs=n, max_iter=21 if batch_size is None else 1, tol=0, batch_size=batch_size
        ).fit(X)
        for n in (1, 2)
    ]
    np.testing.assert_array_equal(fits[0].components_, fits[1].components_)


def test_one_long_recording_trains_by_windows():
    X, atoms, _ = make_convolutional_signals(
        1, 30_000, n_components=3, density=0.005, random_state=0
    )
    model = learner(batch_size=2, boundary="circular").fit(X)
    assert matches(atoms, model.components_).min() > 0.95
    assert model.code_shape_ == (3, 30_000)


def test_partial_fit_learns_from_a_stream_and_survives_pickling(planted):
    X, atoms = planted
    model = learner().partial_fit(X[:4])
    alpha = model.alpha_
    for step in range(40):
        copy = pickle.loads(pickle.dumps(model))
        model.partial_fit(X[step % 3 :: 3])
    np.testing.assert_array_equal(copy.partial_fit(X[step % 3 :: 3]).components_, model.components_)
    assert (model.alpha_, model.n_iter_) == (alpha, 41)
    assert matches(atoms, model.components_).min() > 0.95


def test_warm_start_goes_on(planted):
    X, _ = planted
    model = learner(alpha=0.2, max_iter=5, tol=0, warm_start=True).fit(X)
    first = model.objective_history_
    assert model.fit(X).objective_history_[0] < first[-1] * 1.01 < first[0]


def test_positive_atoms_and_codes(rng):
    atoms = rng.random((2, 12)) ** 4
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    X, _, _ = make_convolutional_signals(
        10, 500, dictionary=atoms, density=0.005, positive_code=True, random_state=0
    )
    model = learner(n_components=2, atom_shape=12, positive_code=True, positive_dict=True).fit(X)
    assert model.components_.min() >= 0
    assert model.transform(X).min() >= 0
    assert matches(atoms, model.components_).min() > 0.95


def test_rank_one_atoms_factor(rng):
    atoms = rng.standard_normal((2, 5, 1)) * rng.standard_normal((2, 1, 16))
    atoms /= np.linalg.norm(atoms, axis=(1, 2), keepdims=True)
    X, _, _ = make_convolutional_signals(
        8, (5, 400), dictionary=atoms, channel_axis=1, density=0.005, noise_std=0.03, random_state=0
    )
    model = learner(n_components=2, rank1=True, channel_axis=1).fit(X)
    product = model.channel_patterns_[:, :, None] * model.waveforms_[:, None, :]
    np.testing.assert_allclose(product, model.components_, atol=1e-12)
    assert matches(atoms, model.components_).min() > 0.95


def test_a_short_pattern_is_kept_off_the_edges_of_a_long_atom(planted):
    X, atoms = planted
    start = np.pad(atoms, [(0, 0), (0, 24)])
    start[1] = np.roll(start[1], 24)
    learned = learner(atom_shape=40, dict_init=start).fit(X).components_
    assert matches(atoms, learned).min() > 0.99
    assert np.sum(learned[:, np.r_[:4, -4:0]] ** 2) < 0.01


@pytest.mark.parametrize("batch_size", [None, 4])
def test_an_atom_that_copies_a_part_of_another_gives_way_to_a_missed_pattern(rng, batch_size):
    atoms = np.linalg.qr(rng.standard_normal((64, 3)))[0].T.reshape(3, 4, 16)
    codes = (rng.random((12, 3, 415)) < 0.004) * rng.uniform(1, 2, (12, 3, 415))
    coder = ConvolutionalSparseCoder(atoms, channel_axis=1).fit(np.ones((1, 4, 400)))
    start = atoms.copy()
    start[2] = 0.9 * atoms[1] + 0.44 * np.roll(atoms[1], 5)
    model = learner(dict_init=start, alpha=0.5, channel_axis=1, batch_size=batch_size)
    assert matches(atoms, model.fit(coder.inverse_transform(codes)).components_).min() > 0.98


@pytest.mark.parametrize(
    "arguments",
    [{}, {"batch_size": 6}, {"rank1": True}, {"coder": ConvolutionalSparseCoder(solver="fista")}],
    ids=["batch", "mini-batch", "rank1", "fista"],
)
def test_explained_variance_is_each_atoms_share_of_the_energy(rng, arguments):
    atoms = np.eye(4)[:2, :, None] * rng.standard_normal((2, 1, 16))
    atoms /= np.linalg.norm(atoms, axis=(1, 2), keepdims=True)
    sized = atoms * [[[1]], [[2]]]
    X, _, _ = make_convolutional_signals(
        12,
        (4, 300),
        dictionary=sized,
        channel_axis=1,
        density=0.005,
        noise_std=0.02,
        random_state=0,
    )
    model = learner(n_components=2, dict_init=atoms, channel_axis=1, **arguments).fit(X)
    # Each atom has a channel to itself, so its share is what the fit removes from that channel.
    removed = np.sum(X**2 - (X - model.predict(X)) ** 2, axis=(0, 2))[:2] / np.sum(X**2)
    tolerance = 0.02 if "batch_size" in arguments else 2e-3
    np.testing.assert_allclose(model.explained_variance_ratio_, removed, atol=tolerance)


def test_a_taper_fades_the_edges(planted):
    X, _ = planted
    plain, tapered = (learner(taper=taper).fit(X).components_ for taper in (0, 1))
    np.testing.assert_allclose(np.linalg.norm(tapered, axis=1), 1)
    assert abs(tapered[:, [0, -1]]).mean() < 0.2 * abs(plain[:, [0, -1]]).mean()


def test_another_solver_learns_the_same_atoms(planted):
    X, atoms = planted
    coder = ConvolutionalSparseCoder(alpha=0.2, solver="admm")
    model = learner(coder=coder, tol=1e-3).fit(X)
    assert model.alpha_ == 0.2
    assert not hasattr(coder, "components_")
    assert matches(atoms, model.components_).min() > 0.95


def test_a_search_without_labels_picks_an_alpha_that_denoises(rng):
    clean, _, _ = make_convolutional_signals(12, 600, n_components=3, density=0.006, random_state=1)
    X, ratios = clean + 0.1 * rng.standard_normal(clean.shape), [0.01, 0.03, 0.07, 0.15, 0.4]
    search = GridSearchCV(learner(tol=1e-3), {"alpha_ratio": ratios}, cv=2).fit(X)
    errors = [
        np.mean((learner(alpha_ratio=r, tol=1e-3).fit(X).predict(X) - clean) ** 2) for r in ratios
    ]
    assert errors[search.best_index_] < 1.2 * min(errors)


def test_running_out_of_passes_warns_and_verbose_shows_progress(planted, capsys):
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        learner(max_iter=2, verbose=1).fit(planted[0])
    assert "objective" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"atom_shape": (4, 4)}, r"atom_shape=\(4, 4\)"),
        ({"dict_init": np.ones((2, 16))}, "n_components=3.*dict_init"),
        ({"coder": "omp"}, "coder='omp'"),
        ({"coder": ConvolutionalSparseCoder(alpha=1), "alpha": 2}, "alpha=2.*coder__alpha=1"),
        ({"coder": ConvolutionalSparseCoder(boundary="valid")}, "coder__boundary"),
        ({"batch_size": 0}, "batch_size=0"),
        ({"batch_size": 1, "window_shape": (3, 3)}, "window_shape"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        learner(**arguments).fit(np.ones((2, 40)))


def test_the_natural_dictionary_codes_an_unseen_photograph_better_than_the_dct():
    import skimage.data

    from sklearn_csc.datasets import dct_dictionary
    from sklearn_csc.preprocessing import HighPassFilter

    X = HighPassFilter(3).fit_transform(skimage.data.camera()[None, 100:200, 200:300] / 255)
    natural, dct = (
        ConvolutionalSparseCoder(atoms, alpha=0.1, tol=1e-2).fit(X).encode(X).objective[0]
        for atoms in (load_natural_dictionary(), dct_dictionary((8, 8)))
    )
    assert natural < 0.95 * dct


def test_the_learner_reconstructs_as_its_coder_does(rng):
    X = rng.standard_normal((1, 24))
    coder = PatchConstrainedCoder(patch_error=0.5, theta=0.6)
    model = learner(n_components=6, atom_shape=3, coder=coder, max_iter=2, tol=0).fit(X)
    alone = coder.set_params(dictionary=model.components_).fit(X)
    np.testing.assert_allclose(model.predict(X), alone.predict(X), atol=1e-12)
    np.testing.assert_allclose(
        model.inverse_transform(model.transform(X)), alone.predict(X), atol=1e-12
    )
