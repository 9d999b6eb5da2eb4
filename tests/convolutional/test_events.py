"""``find_events`` lists each planted occurrence once, at its atom's peak."""

import numpy as np
import pytest
import scipy.signal

from sklearn_csc import ConvDictionaryLearning, ConvolutionalOMP, ConvolutionalSparseCoder
from sklearn_csc.datasets import make_convolutional_signals
from sklearn_csc.preprocessing import HighPassFilter

from helpers.explicit import BOUNDARIES
from helpers.subjects import CONVOLUTIONAL, X, changed, each

TIME = np.arange(30.0)


def bump(centre, width):
    return np.exp(-0.5 * ((TIME - centre) / width) ** 2)


def waves(delay=0.0):
    """Two smooth atoms that overlap by a half, with peaks at 8 and 19."""
    atoms = np.array([bump(8 + delay, 2), bump(19 + delay, 2) - 0.7 * bump(14 + delay, 2)])
    return atoms / np.linalg.norm(atoms, axis=1, keepdims=True)


def series(length, events, delay=0.0):
    x = np.zeros(length)
    for atom, peak, amplitude in events:
        start = peak - (8, 19)[atom]
        x[(start + np.arange(30)) % length] += amplitude * waves(delay)[atom]
    return x


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_an_occurrence_between_two_shifts_is_one_event_at_its_peak(boundary):
    planted = [[(1, 40, 2.0), (0, 95, -1.5), (0, 150, 1.0)], [], [(1, 170, -3.0)]]
    data = np.array([series(200, each, delay=0.3) for each in planted])
    coder = ConvolutionalSparseCoder(waves(), alpha=0.05, tol=1e-6, boundary=boundary).fit(data)
    events = coder.find_events(data)
    assert np.count_nonzero(coder.transform(data)) >= 8
    atoms, peaks, amplitudes = np.transpose([event for each in planted for event in each])
    np.testing.assert_array_equal(events[:3], [[0, 0, 0, 2], atoms, peaks])
    np.testing.assert_allclose(events.amplitude, amplitudes - 0.05 * np.sign(amplitudes), atol=0.04)


def test_an_occurrence_shared_by_atoms_goes_to_the_one_that_explains_most():
    data = series(100, [(0, 61, 0.7), (1, 55, 2.0)])[None]
    events = ConvolutionalSparseCoder(waves(), alpha=0.01).fit(data).find_events(data)
    assert (events.atom.tolist(), events.position.tolist()) == ([1], [55])


def test_events_merge_and_wrap_round_a_circular_sample():
    data = series(100, [(0, 99, 1.0), (0, 1, 1.0), (1, 3 + 50, 1.0)])[None]
    coder = ConvolutionalOMP(waves(), n_nonzero_coefs=6, boundary="circular").fit(data)
    assert coder.find_events(data).position.tolist() == [0, 53]


def test_a_peak_outside_the_sample_is_no_event():
    data = series(200, [(0, 48, 3.0), (0, 100, 1.0)])[None, 50:]
    coder = ConvolutionalSparseCoder(waves()[:1], alpha=0.01, tol=1e-6).fit(data)
    assert coder.find_events(data).position.tolist() == [50]


def test_min_distance_and_threshold_are_obeyed_in_the_atoms_own_units():
    data = series(200, [(0, 50, 40.0), (0, 62, 20.0), (0, 150, 1.0)])[None]
    coder = ConvolutionalSparseCoder(10 * waves()[:1], alpha=0.1, tol=1e-6).fit(data)
    assert coder.find_events(data).position.tolist() == [50]
    assert coder.find_events(data, min_distance=13, threshold=0).position.tolist() == [50, 150]
    events = coder.find_events(data, min_distance=12, threshold=0.09)
    np.testing.assert_allclose(events.amplitude, [4, 2, 0.1], atol=2e-3)
    assert len(coder.find_events(data, min_distance=12, threshold=0.11).atom) == 2


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("spatial", [(40, 50), (14, 15, 16)])
def test_images_and_volumes_of_any_size_and_with_channels(rng, spatial, boundary):
    atoms = 0.2 * rng.standard_normal((2, *[4] * len(spatial), 2))
    peaks = np.array([[1, 3, 2], [2, 0, 0]])[:, : len(spatial)]
    atoms[0, *peaks[0]] = atoms[1, *peaks[1]] = 1
    corners, data = (
        np.array([[0, 9, 3], [5, 1, 8], [9, 5, 0]])[:, : len(spatial)],
        np.zeros((*spatial, 2)),
    )
    for atom, corner in zip([1, 0, 1], corners, strict=True):
        data[*(slice(at, at + 4) for at in corner)] += atoms[atom]
    coder = ConvolutionalSparseCoder(atoms, alpha=0.3, boundary=boundary, channel_axis=-1)
    events = coder.fit(np.ones((1, *[5] * len(spatial), 2))).find_events(data[None])
    assert events.atom.tolist() == [1, 0, 1]
    np.testing.assert_array_equal(events.position, corners + peaks[[1, 0, 1]])


def test_the_default_threshold_parts_events_from_noise_and_ignores_a_huge_one():
    data, atoms, codes = make_convolutional_signals(
        10, 2000, density=0.0005, noise_std=0.08, boundary="valid", random_state=0
    )
    data[0, 1000:1016] += 100 * atoms[0]
    coder = ConvolutionalSparseCoder(atoms, alpha=0.2, boundary="valid").fit(data)
    n_planted = np.count_nonzero(codes) + 1
    assert len(coder.find_events(data, threshold=0).atom) > 5 * n_planted
    assert len(coder.find_events(data).atom) == pytest.approx(n_planted, rel=0.05)


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_noise_that_exceeds_alpha_is_no_event(rng, unit):
    peaks = np.arange(50, 6000, 100) + rng.integers(-30, 30, 60)
    data = unit * (
        series(6000, [(0, peak, 1.0) for peak in peaks]) + rng.normal(0, 0.12, (1, 6000))
    )
    coder = ConvolutionalSparseCoder(waves()).fit(data)
    assert len(coder.find_events(data, threshold=0).position) > 2 * len(peaks)
    np.testing.assert_allclose(coder.find_events(data).position, peaks, atol=8)


def test_in_a_rhythm_a_weak_wave_after_each_beat_is_no_event_but_a_weak_beat_is():
    beats = [(0, peak, 0.25 if peak == 1050 else 1.0) for peak in range(50, 3000, 100)]
    data = series(3000, beats + [(1, peak + 35, 0.09) for _, peak, size in beats if size == 1])[
        None
    ]
    events = ConvolutionalSparseCoder(waves(), alpha=0.02).fit(data).find_events(data)
    assert events.position.tolist() == [peak for _, peak, _ in beats]


def test_in_a_rhythm_an_atom_that_spans_two_beats_is_two_events():
    beats = [peak - 40 * (peak % 500 == 50) for peak in range(150, 3000, 100)]
    data = series(3000, [(0, peak, 1.0) for peak in beats])[None]
    atoms = np.array([series(90, [(0, 45, 1.0)]), series(90, [(0, 15, 0.71), (0, 75, 0.7)])])
    events = ConvolutionalSparseCoder(atoms).fit(data).find_events(data)
    assert events.position.tolist() == beats and np.count_nonzero(events.atom) == 10


@pytest.mark.parametrize(("n_atoms", "seconds"), [(1, 0.3), (3, 0.6)])
def test_heartbeats_agree_with_a_dedicated_detector(n_atoms, seconds):
    sleepecg = pytest.importorskip("sleepecg")
    ecg, rate = sleepecg.get_toy_ecg()
    expected = sleepecg.detect_heartbeats(ecg[: 90 * rate], rate) / 3
    data = HighPassFilter(4).fit_transform(scipy.signal.decimate(ecg[: 90 * rate], 3)[None])
    learner = ConvDictionaryLearning(n_atoms, int(seconds * rate / 3), random_state=0).fit(data)
    near = abs(learner.find_events(data).position[:, None] - expected) < 0.1 * rate / 3
    assert min(near.any(axis=0).mean(), near.any(axis=1).mean()) > 0.97


@each(CONVOLUTIONAL)
def test_every_estimator_has_events_and_silence_has_none(estimator, on_device):
    fitted = changed(estimator, pooling="max").fit(on_device(X))
    events = fitted.find_events(on_device(X))
    assert len(set(map(len, events))) == 1 and set(events.sample) == {0, 1, 2}
    assert [column.shape for column in fitted.find_events(on_device(0 * X))] == [(0,)] * 4


@pytest.mark.parametrize(
    "arguments",
    [{"min_distance": -1}, {"min_distance": (2, 2)}, {"min_distance": "a"}, {"threshold": np.nan}],
    ids=str,
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        changed("sparse_coder").fit(X).find_events(X, **arguments)
