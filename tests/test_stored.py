"""What users stored with a release opens whole, and a newer format is refused."""

import doctest
import inspect
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from sklearn.base import clone

import sklearn_csc
from sklearn_csc import guarantees, operators, preprocessing
from sklearn_csc._base import stored

from helpers.subjects import ESTIMATORS, OPERATORS, X, assert_close, changed, each

FOLDER = Path(__file__).with_name("stored")
CLASSES = {
    name: value
    for module in (sklearn_csc, guarantees, operators, preprocessing)
    for name in module.__all__
    if isinstance(value := getattr(module, name), type)
}


def records(pattern, release="*"):
    paths = sorted(FOLDER.glob(f"{release}/{pattern}.pickle"))
    assert paths
    return pytest.mark.parametrize(
        "path", paths, ids=lambda path: f"{path.parent.name}-{path.stem}"
    )


def load(path):
    return pickle.loads(path.read_bytes())


def dense(output):
    return output.toarray() if scipy.sparse.issparse(output) else output


def precision(model):
    """A solver may change between releases, within what its tolerance certifies."""
    tol = getattr(getattr(model, "coder_", model), "tol", None) or 0
    return max(1e-3, tol**0.5)


def assert_equally_good_codes(coder, X, codes, stored_codes):
    """Under nearly dependent atoms the default gap fixes these two things, but hardly the codes.

    Those that 0.1.0 stored are themselves more than `precision` from the optimum.
    """
    signals, stored_signals = map(coder.inverse_transform, (codes, stored_codes))
    assert_close(signals, stored_signals, precision(coder) / 10)
    objective, stored_objective = (
        np.sum((X - model) ** 2, axis=1) / 2 + coder.alpha_ * abs(z).sum(axis=1)
        for model, z in [(signals, codes), (stored_signals, stored_codes)]
    )
    np.testing.assert_allclose(objective, stored_objective, rtol=coder.tol / 10)


@records("estimator_*")
def test_a_stored_estimator_gives_its_outputs_also_when_stored_again(path):
    model, (data, *_), outputs = load(path).values()
    is_iterative = hasattr(model, "encode") or hasattr(model, "steps")
    for copy in (model, pickle.loads(pickle.dumps(model))):
        for method, expected in outputs.items():
            output = getattr(copy, method)(data[:4])
            assert (type(output), output.dtype) == (type(expected), expected.dtype)
            if (path.stem, method) == ("estimator_coder_default", "transform"):
                assert_equally_good_codes(model, data[:4], output, expected)
                continue
            assert_close(dense(output), dense(expected), precision(model) if is_iterative else 1e-9)


@records("estimator_*")
@pytest.mark.filterwarnings("ignore:.*(artefact|offset|drift)")
def test_a_stored_estimator_has_the_state_of_a_new_one(path):
    model, data, _ = load(path).values()
    fresh = clone(model).fit(*data)
    assert repr(model) == repr(fresh)
    assert vars(model).keys() == vars(fresh).keys()
    assert getattr(model, "atom_shapes_", None) == getattr(fresh, "atom_shapes_", None)
    if hasattr(model, "coder_"):
        assert vars(model.coder_).keys() == vars(fresh.coder_).keys()


@records("estimator_learner*")
@pytest.mark.parametrize("method", ["partial_fit", "fit"])
@pytest.mark.filterwarnings("ignore:.*(artefact|offset|drift)")
def test_a_stored_learner_goes_on_from_its_atoms(path, method):
    model, (data,), _ = load(path).values()
    before = model.components_
    getattr(model.set_params(warm_start=True, max_iter=1), method)(data)
    overlaps = np.sum(before * model.components_, axis=tuple(range(1, before.ndim)))
    assert overlaps.min() > 0.9
    assert not np.array_equal(before, model.components_)


@records("estimator_learner*", release="0.1.0")
def test_a_stored_learner_does_not_know_its_explained_variance_until_it_trains(path):
    model, (data,), _ = load(path).values()
    assert np.isnan(model.explained_variance_ratio_).all()
    assert model.find_outliers(data).dtype == bool
    assert 0 < model.partial_fit(data).explained_variance_ratio_.sum() < 1


@records("operator_*")
def test_a_stored_operator_is_the_same_matrix(path):
    operator, matrix = load(path).values()
    assert_close(operator @ np.eye(operator.shape[1]), matrix)
    assert_close(operator.H @ np.eye(operator.shape[0]), matrix.conj().T)
    fresh = next(each for each in OPERATORS.values() if type(each) is type(operator))
    assert vars(operator).keys() >= {name for name in vars(fresh) if not name.startswith("_")}


@records("results")
def test_stored_results_open(path):
    for name, result in load(path).items():
        assert type(result) is CLASSES[name]
        assert repr(result) == repr(pickle.loads(pickle.dumps(result)))


@pytest.mark.parametrize(("release", "n_classes"), [("0.1.0", 9 + 6), ("0.2.0", 10 + 8)])
def test_every_estimator_and_operator_of_a_release_is_stored(release, n_classes):
    stored_classes = {type(load(path)["model"]) for path in FOLDER.glob(f"{release}/[eo]*.pickle")}
    assert len(stored_classes & set(CLASSES.values())) == n_classes


def restored(model, state):
    copy = object.__new__(type(model))
    copy.__setstate__(state)
    return copy


class Subclass(sklearn_csc.BlockLasso):
    def __init__(self, strength=2.0):
        super().__init__(alpha=strength)
        self.strength = strength


@pytest.mark.parametrize("model", [sklearn_csc.BlockLasso(alpha=2.0), Subclass()])
def test_an_argument_that_an_old_format_lacks_gets_its_default(model):
    state = {name: value for name, value in vars(model).items() if name != "solver"}
    assert vars(restored(model, state)) == vars(model)


def test_migrations_run_in_order_and_for_subclasses_too(monkeypatch):
    def step(version):
        return {"BlockLasso": lambda state: state["seen"].append(version)}

    monkeypatch.setattr(stored, "FORMAT_VERSION", 4)
    monkeypatch.setattr(stored, "_MIGRATIONS", {version: step(version) for version in (1, 2, 3)})
    assert restored(Subclass(), {"seen": []}).seen == [1, 2, 3]
    assert restored(Subclass(), {"seen": [], "_format_version": 3}).seen == [3]


@each({**ESTIMATORS, **OPERATORS}, "model")
def test_a_newer_format_is_refused(model, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(stored, "FORMAT_VERSION", stored.FORMAT_VERSION + 1)
        future = pickle.dumps(model)
    with pytest.raises(ValueError, match=rf"{type(model).__name__}.*newer release.*Upgrade"):
        pickle.loads(future)


def test_a_pickle_opens_in_a_process_that_has_not_imported_the_package():
    model = changed("block_lasso", measurement=OPERATORS["Circulant"]).fit(X)
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).alpha_)"
    root = Path(sklearn_csc.__file__).parent.parent
    printed = subprocess.check_output(
        [sys.executable, "-c", script], input=pickle.dumps(model), cwd=root
    )
    assert float(printed) == model.alpha_


@each(CLASSES, "cls")
def test_a_public_class_has_a_public_path_its_source_and_true_examples(cls):
    assert "._" not in cls.__module__
    assert f"class {cls.__name__}" in inspect.getsource(cls)
    # --doctest-modules passes over a class whose __module__ is not that of its file.
    for example in doctest.DocTestFinder().find(cls, globs={cls.__name__: cls}):
        assert doctest.DocTestRunner().run(example).failed == 0
