"""`plot_evidence` shows the atoms with the largest weights, where they fire."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sklearn_csc import ConvolutionalFeatures
from sklearn_csc.plot import plot_evidence

LABELS = np.array(["burst", "plain"] * 20)


def planted(*shape):
    """Noise, with a burst around index 0.7 of each axis in every other sample."""
    X = 0.1 * np.random.default_rng(0).normal(size=(40, *shape))
    X[(slice(0, 40, 2), *(slice(int(0.7 * n) - 1, int(0.7 * n) + 1) for n in shape))] += 3
    return X


def pipeline(*steps, **arguments):
    return make_pipeline(ConvolutionalFeatures(32, random_state=0, **arguments), *steps)


def drawn(model, X, *args, **kwargs):
    return plot_evidence(model, X, *args, ax=Figure().add_subplot(), **kwargs)


def captions(ax):
    return [text.get_text().split("\n") for text in ax.get_yticklabels()]


@pytest.mark.parametrize("n_classes", [2, 3])
def test_rows_name_the_weightiest_atoms_with_their_share_of_the_score(n_classes):
    X, y = planted(60), np.arange(40) % n_classes
    model = pipeline(StandardScaler(), RidgeClassifier()).fit(X, y)
    weights = -model[-1].coef_.ravel() if n_classes == 2 else model[-1].coef_[0]
    names = [name.rsplit("_", 2)[0] for name in model[0].get_feature_names_out()[::6]]
    best = np.argsort(-np.linalg.norm(weights.reshape(-1, 6), axis=1))[:3]
    shares = (weights * model[:-1].transform(X)[5]).reshape(-1, 6).sum(axis=1)
    ax = drawn(model, X, 5, label=0, n_atoms=3)
    assert captions(ax) == [[names[atom], f"{shares[atom]:+.2g}"] for atom in best]


@pytest.mark.filterwarnings("ignore:Features .* are constant", "ignore:invalid value")
def test_atoms_fire_on_the_pattern_that_makes_the_class():
    X = planted(200)
    model = pipeline(SelectKBest(k=20), StandardScaler(), LogisticRegression()).fit(X, LABELS)
    ax = drawn(model, X)
    assert "burst" in ax.get_title()
    for (name, _), stems in zip(captions(ax), ax.collections, strict=True):
        time, _ = max(stems.get_segments(), key=lambda ends: np.ptp(ends[:, 1]))[0]
        assert abs(time - 140) <= 5 * int(name.split("_")[0].removeprefix("scale"))


@pytest.mark.filterwarnings("ignore:Features .* are constant", "ignore:invalid value")
def test_atoms_of_an_image_fire_on_the_pattern():
    X = planted(20, 30)
    model = pipeline(SelectKBest(k=20), StandardScaler(), LogisticRegression()).fit(X, LABELS)
    (dots,) = drawn(model, X, n_atoms=1).collections
    across, down = 30 * dots.get_offsets()[dots.get_sizes().argmax()]
    assert abs(down - 14) < 5 and abs(across - 21) < 5


def test_positions_count_from_the_start_of_a_padded_row():
    X = planted(60)
    model = pipeline(StandardScaler(), RidgeClassifier(), allow_nan=True)
    model.fit(np.pad(X, [(0, 0), (0, 25)], constant_values=np.nan), LABELS)
    plain, late = (
        np.concatenate([np.reshape(each.get_segments(), (-1, 4))[:, 0] for each in ax.collections])
        for ax in (drawn(model, [X[0]]), drawn(model, [np.r_[np.full(25, np.nan), X[0]]]))
    )
    assert len(plain) and np.array_equal(late, plain + 25)


def test_searches_regressors_and_earlier_steps_are_served():
    X = planted(30)
    model = make_pipeline(FunctionTransformer(np.negative), *pipeline(Ridge()))
    search = GridSearchCV(model, {"ridge__alpha": [1]}, cv=2).fit(X, X.max(axis=1))
    assert len(captions(drawn(search, X))) == 6


def test_what_cannot_be_explained_is_refused():
    X = planted(30)
    with pytest.raises(TypeError, match="linear model"):
        drawn(pipeline(KNeighborsClassifier()).fit(X, LABELS), X)
    with pytest.raises(ValueError, match="mixes features"):
        drawn(pipeline(PCA(3), RidgeClassifier()).fit(X, LABELS), X)
    with pytest.raises(NotFittedError):
        drawn(pipeline(RidgeClassifier()), X)
    model = pipeline(RidgeClassifier(), allow_nan=True).fit(X, LABELS)
    with pytest.raises(ValueError, match=r"label='gun'.*'burst', 'plain'"):
        drawn(model, X, label="gun")
    with pytest.raises(ValueError, match="only NaN"):
        drawn(model, np.nan * X)
