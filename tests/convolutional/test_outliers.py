"""Artefacts are left out and marked, they and drifts are warned of, and clean data is left be."""

import pickle

import numpy as np
import pytest
import scipy.signal
import skimage.data
from sklearn.datasets import load_digits

from sklearn_csc import ConvDictionaryLearning, ConvolutionalOMP
from sklearn_csc._convolutional.estimators import diagnosis
from sklearn_csc._runtime.arrays import to_host
from sklearn_csc.datasets import make_convolutional_signals
from sklearn_csc.preprocessing import HighPassFilter

from helpers.checks import assert_passes_sklearn_checks

pytestmark = pytest.mark.filterwarnings("error:.*(artefact|drift)")

CLEAN, ATOMS, _ = make_convolutional_signals(
    12, 600, n_components=3, density=0.006, noise_std=0.02, random_state=1
)


def learner(**arguments):
    defaults = {"n_components": 3, "atom_shape": 16, "contamination": "auto", "random_state": 0}
    return ConvDictionaryLearning(**defaults | arguments)


def worst_match(model, planted=ATOMS):
    learned = to_host(model.components_)
    return min(max(abs(scipy.signal.correlate(d, e)).max() for e in learned) for d in planted)


def spoiled(kind, size):
    """``size`` is in peaks of a planted event."""
    rng, data = np.random.default_rng(0), CLEAN.copy()
    width = {"spikes": 1, "steps": 70, "bursts": 30, "trials": 600}[kind]
    for sample in range(2 if kind == "trials" else 6):
        start = rng.integers(601 - width)
        shape = rng.standard_normal(width) if kind in ("bursts", "trials") else 1
        data[sample, start : start + width] += size * 1.5 * abs(ATOMS).max() * shape
    return data


def test_sklearn_checks():
    assert_passes_sklearn_checks(
        ConvDictionaryLearning(2, 3, max_iter=1, tol=0, alpha_ratio=0.6, contamination=0.1)
    )


@pytest.mark.parametrize("size", [3, 50])
@pytest.mark.parametrize("kind", ["spikes", "steps", "bursts", "trials"])
@pytest.mark.parametrize("batch_size", [None, 4])
def test_atoms_and_alpha_are_those_of_clean_data_and_the_artefacts_are_marked(
    kind, size, batch_size
):
    data = spoiled(kind, size)
    before = data.copy()
    model = learner(batch_size=batch_size).fit(data)
    marked = model.find_outliers(data)
    assert worst_match(model) > 0.97
    assert model.alpha_ < 0.1 * 16**0.5 * abs(CLEAN).max()
    assert marked[data != CLEAN].mean() > 0.95 and marked[data == CLEAN].mean() < 0.04
    np.testing.assert_array_equal(data, before)


def test_clean_data_gives_the_atoms_that_it_gives_without_contamination():
    np.testing.assert_array_equal(
        learner().fit(CLEAN).components_, learner(contamination=0).fit(CLEAN).components_
    )


@pytest.mark.parametrize("fraction", [0.08, 0.2])
def test_a_fraction_marks_that_share_and_the_artefacts_first(fraction):
    data = spoiled("bursts", 10)
    model = learner(contamination=fraction).fit(data)
    marked = model.find_outliers(data)
    assert marked.mean() == pytest.approx(fraction, abs=0.005)
    assert marked[data != CLEAN].all() and worst_match(model) > 0.97


def test_the_limits_of_training_judge_new_data_of_any_size(rng):
    model = pickle.loads(pickle.dumps(learner().fit(CLEAN)))
    assert model.find_outliers(3 * rng.standard_normal((1, 90))).all()
    assert not model.find_outliers(CLEAN[:1, :201]).any()


def test_a_stream_is_screened_even_when_a_whole_batch_is_bad():
    data, model = spoiled("trials", 20), learner(random_state=1)
    model.partial_fit(data[1:])
    for step in range(60):
        model.partial_fit(data[2 * (step % 6) :][:2])
    assert worst_match(model) > 0.97


def test_images_with_channels_and_gaps(rng):
    data, atoms, _ = make_convolutional_signals(
        8, (32, 32, 2), n_components=2, atom_shape=4, density=0.006, channel_axis=-1, random_state=0
    )
    data[0, 9, 20, 1], data[3, 5:12, 5:12], data[5, :4] = 30, 4, np.nan
    model = learner(n_components=2, atom_shape=4, channel_axis=-1, allow_nan=True).fit(data)
    marked = model.find_outliers(data)
    assert marked.shape == (8, 32, 32) and marked.mean() < 0.04
    assert marked[0, 9, 20] and marked[3, 5:12, 5:12].all()
    assert worst_match(model, atoms) > 0.97


def test_on_a_device(on_device):
    data = spoiled("bursts", 20)
    model = learner(dict_init=ATOMS, max_iter=2, tol=0).fit(on_device(data))
    marked = model.find_outliers(on_device(data))
    assert type(marked) is type(on_device(data)) and to_host(marked)[data != CLEAN].all()
    assert worst_match(model) > 0.97


def test_with_a_coder_that_has_no_alpha():
    model = learner(dict_init=ATOMS, coder=ConvolutionalOMP(max_error=0.4), max_iter=3, tol=0)
    assert worst_match(model.fit(spoiled("bursts", 20))) > 0.97


def test_a_large_pattern_that_recurs_is_signal_and_a_glitch_is_not(rng):
    beats = np.array([np.diff(np.hanning(21) ** 4), np.hanning(20)])
    beats /= np.linalg.norm(beats, axis=1, keepdims=True)
    x = 0.02 * scipy.signal.lfilter([1], [1, -0.8], rng.standard_normal(12_000))
    for beat in range(200):
        x[60 * beat :][:20] += 4 * beats[1] if beat % 8 == 0 else beats[0]
    x[5000:5020] += 30 * rng.standard_normal(20)
    model = learner(n_components=2, atom_shape=30).fit(x[None])
    assert worst_match(model, beats) > 0.97
    assert abs(np.flatnonzero(model.find_outliers(x[None])) - 5010).max() < 45


@pytest.mark.parametrize("kind", ["spikes", "bursts", "trials"])
def test_artefacts_that_capture_the_fit_are_warned_of_and_can_be_found(kind):
    data = spoiled(kind, 50)
    with pytest.warns(UserWarning, match="captured atom.*contamination='auto'"):
        model = learner(contamination=0, max_iter=10, tol=0).fit(data)
    assert model.find_outliers(data)[data != CLEAN].all()


def test_mini_batches_examine_a_part_of_large_data_that_holds_its_loudest_sample(monkeypatch):
    monkeypatch.setattr(diagnosis, "_MOST_CHECKED", CLEAN.size // 3)
    data = CLEAN.copy()
    data[1, 500] += 200
    checked = diagnosis.spot_check(data[:, None])[:, 0]
    np.testing.assert_array_equal(checked, data[sorted({1, *range(0, len(data), 3)})])
    with pytest.warns(UserWarning, match="1 loud stretch.*contamination='auto'"):
        learner(contamination=0, batch_size=4, max_iter=2, tol=0).fit(data)


def test_an_artefact_that_sets_alpha_is_warned_of():
    with pytest.warns(UserWarning, match="made alpha_ .* times as large"):
        learner(contamination=0, dict_init=ATOMS, max_iter=1, tol=0).fit(spoiled("spikes", 20))


@pytest.mark.parametrize(
    "baseline", [0.5, -100, np.linspace(-1, 1, 600), np.sin(np.arange(600) / 50)]
)
def test_an_offset_or_a_drift_is_warned_of_until_it_is_filtered_out(baseline):
    model = learner(contamination=0, max_iter=10, tol=0)
    with pytest.warns(UserWarning, match=r"drift.*HighPassFilter\(sigma=8\)"):
        model.fit(CLEAN + baseline)
    model.fit(HighPassFilter(8).fit_transform(CLEAN + baseline))


def clean_data():
    def planted(**arguments):
        return make_convolutional_signals(10, 1000, random_state=0, **arguments)[0]

    bumps = {"dictionary": np.hanning(16)[None], "positive_code": True}
    yield "three events", planted(density=2e-4)[:3], 16
    yield "rare events in noise", planted(density=2e-4, noise_std=0.02), 16
    yield "positive bumps", planted(density=0.02, **bumps), 16
    yield "uniform table", np.random.default_rng(0).uniform(0, 3, (50, 10)), 3
    yield "digits", load_digits().images[:100], 4
    for name in ("camera", "moon"):
        yield name, HighPassFilter().fit_transform(getattr(skimage.data, name)()[None, ::4, ::4]), 8


@pytest.mark.parametrize(
    ("data", "length"), [pytest.param(*case, id=name) for name, *case in clean_data()]
)
def test_clean_data_draws_no_warning(data, length, recwarn):
    learner(atom_shape=length, contamination=0, max_iter=10, tol=0).fit(data)
    assert not recwarn


@pytest.mark.parametrize("contamination", ["all", 0.7, True, None])
def test_a_bad_contamination_is_named(contamination):
    with pytest.raises(ValueError, match=r"contamination=.*'auto'"):
        learner(contamination=contamination).fit(CLEAN)
