"""The learner finds planted atoms of several sizes, and under each of the coder's objectives."""

import pickle

import numpy as np
import pytest
import scipy.signal

from sklearn_csc import ConvDictionaryLearning, ConvolutionalOMP, ConvolutionalSparseCoder
from sklearn_csc._runtime.arrays import to_host


def plant(lengths, seed, n=3000):
    rng = np.random.default_rng(seed)
    atoms = [atom / np.linalg.norm(atom) for atom in map(rng.standard_normal, lengths)]
    X = rng.normal(0, 0.01, (4, n))
    for atom in atoms:
        codes = (rng.random(X.shape) < 0.003) * rng.uniform(0.5, 1.5, X.shape)
        X += scipy.signal.convolve(codes, atom[None], "same")
    return X, atoms


def worst_match(planted, learner):
    learned = to_host(learner.components_)
    return min(max(abs(np.correlate(d, e, "full")).max() for e in learned) for d in planted)


def learner(**arguments):
    return ConvDictionaryLearning(random_state=0, **arguments)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("lengths", [(8, 40), (40, 8, 8, 40)], ids=str)
def test_planted_atoms_of_several_sizes_are_learned(lengths, seed):
    X, atoms = plant(lengths, seed)
    fitted = learner(atom_shape=[(n,) for n in lengths]).fit(X)
    assert worst_match(atoms, fitted) > 0.95
    assert np.count_nonzero(fitted.components_, axis=1).tolist() == list(lengths)


@pytest.mark.parametrize(
    "arguments",
    [
        {"rank1": True, "taper": 0.5},
        {"positive_dict": True, "boundary": "circular"},
        {"batch_size": 1, "boundary": "valid"},
        {"coder": ConvolutionalOMP(n_nonzero_coefs=5)},
    ],
    ids=lambda arguments: " ".join(arguments),
)
def test_atoms_keep_to_their_supports_through_every_way_to_go_on(rng, arguments):
    X, shapes = rng.standard_normal((3, 12, 11, 4)), [(2, 5), (4, 3), (2, 2)]
    model = learner(atom_shape=shapes, channel_axis=-1, max_iter=21, tol=0, **arguments).fit(X)
    model = pickle.loads(pickle.dumps(model))
    model.set_params(warm_start=True, max_iter=2).fit(X).partial_fit(X)
    assert model.atom_shapes_ == model.coder_.atom_shapes_ == shapes
    for atom, (m, n) in zip(model.components_, shapes, strict=True):
        assert np.linalg.norm(atom[:m, :n]) == pytest.approx(1) == np.linalg.norm(atom)
    assert [atom.shape[:2] for atom in model.coder_.dictionary] == shapes


def test_a_start_of_several_sizes_sets_the_shapes():
    X, atoms = plant((8, 40), 0)
    fitted = learner(dict_init=[atom + 0.1 for atom in atoms]).fit(X)
    assert fitted.atom_shapes_ == [(8,), (40,)]
    assert worst_match(atoms, fitted) > 0.99


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"atom_shape": [(8,), (40,)], "n_components": 3}, "n_components=3 conflicts"),
        ({"atom_shape": [(8,), (4, 4)]}, "has 2 axes"),
        ({"atom_shape": [(8,), (0,)]}, "atom_shape"),
        ({"atom_shape": [8, 40]}, "atom_shape=\\[8, 40\\] has 2 axes"),
        ({"atom_shape": 8, "dict_init": [np.ones(8), np.ones(4)]}, "conflict with dict_init"),
    ],
)
def test_sizes_that_disagree_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        learner(**arguments).fit(np.ones((2, 100)))


@pytest.mark.parametrize("batch_size", [None, 4])
def test_learning_on_a_baseline(rng, batch_size):
    X, atoms = plant((16, 16), 1)
    fitted = learner(
        n_components=2, coder=ConvolutionalSparseCoder(fit_intercept=True), batch_size=batch_size
    ).fit(X := X + rng.normal(0, 5, (4, 1)))
    assert worst_match(atoms, fitted) > 0.95
    share = 1 - np.sum((fitted.predict(X) - X) ** 2) / (X.var(axis=1).sum() * X.shape[1])
    assert fitted.explained_variance_ratio_.sum() == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize("solver", ["auto", "admm"])
def test_learning_among_impulses(rng, solver):
    X, atoms = plant((12, 12), 1, n=1500)
    X = np.where(rng.random(X.shape) < 0.03, rng.choice([-3, 3], X.shape), X)
    coder = ConvolutionalSparseCoder(loss="huber", solver=solver, tol=1e-2)
    assert worst_match(atoms, learner(n_components=2, coder=coder, tol=1e-3).fit(X)) > 0.95
    assert worst_match(atoms, learner(n_components=2, tol=0, max_iter=30).fit(X)) < 0.8


@pytest.mark.parametrize("arguments", [{"l1_ratio": 0.7}, {"max_error": 1.2}], ids=str)
def test_learning_under_the_other_penalties(arguments):
    X, atoms = plant((16, 16), 1)
    fitted = learner(n_components=2, coder=ConvolutionalSparseCoder(**arguments)).fit(X)
    assert worst_match(atoms, fitted) > 0.95


def test_a_duplicate_that_shares_the_work_is_replaced():
    X, atoms = plant((16, 16), 1)
    coder = ConvolutionalSparseCoder(l1_ratio=0.3, fit_intercept=True)
    fitted = learner(dict_init=[atoms[0], atoms[0]], coder=coder, alpha_ratio=0.5).fit(X)
    assert worst_match(atoms, fitted) > 0.95


def test_a_device_learns_sizes_a_baseline_and_impulses_at_once(rng, on_device):
    X, atoms = plant((6, 20), 1, n=800)
    X = np.where(rng.random(X.shape) < 0.01, 5, X + 2)
    coder = ConvolutionalSparseCoder(loss="huber", fit_intercept=True)
    model = learner(dict_init=[atom + 0.2 for atom in atoms], coder=coder, max_iter=6, tol=0)
    assert worst_match(atoms, model.fit(on_device(X))) > 0.95
    assert not to_host(model.components_)[0, 6:].any()
