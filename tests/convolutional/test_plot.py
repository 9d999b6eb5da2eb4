"""The pictures show the numbers that they are given."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

from sklearn_csc import ConvDictionaryLearning, ConvolutionalSparseCoder, Events
from sklearn_csc.plot import plot_activations, plot_atoms, plot_convergence, plot_events


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_mosaic_holds_each_atom(rng):
    atoms = rng.standard_normal((5, 4, 6, 3))
    image = plot_atoms(atoms, channel_axis=-1, n_columns=3).images[0].get_array()
    np.testing.assert_allclose(image[5:9, 7:13], 0.5 + 0.5 * atoms[4] / abs(atoms[4]).max())


def test_slices_of_volumes_stand_side_by_side(rng):
    atoms = rng.uniform(-1, 1, (1, 2, 3, 4))
    image = plot_atoms(atoms).images[0].get_array()
    np.testing.assert_allclose(image[..., 0], 0.5 + 0.5 * np.hstack(atoms[0]) / abs(atoms).max())


@pytest.mark.parametrize("sparse", [False, True])
def test_activations_are_drawn_where_they_are(sparse):
    coder = ConvolutionalSparseCoder([[1.0]], alpha=1, sparse_output=sparse).fit([[0, 0, 0]])
    stems = plot_activations(coder.encode([[9, 0, 0], [0, 0, 3]]), 1).collections[-1]
    np.testing.assert_allclose(stems.get_segments(), [[[2, 0], [2, -0.9]]])
    coder.set_params(dictionary=[[[1.0]]]).fit(np.ones((1, 2, 2)))
    image = plot_activations(coder.encode([[[0, -4], [0, 0]]])).images[0].get_array()
    np.testing.assert_allclose(image, [[0, 3], [0, 0]])


def test_a_rank_one_atom_is_drawn_as_its_pattern_and_its_waveform(rng):
    pattern, waveform = rng.uniform(-1, 1, 203), rng.uniform(-1, 1, 40)
    pattern[7] = waveform[9] = 1
    ax = plot_atoms(np.outer(pattern, waveform)[None], channel_axis=1)
    assert len(ax.lines) == 2
    np.testing.assert_allclose(ax.patches[0].get_data().values, 0.42 * pattern)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 0.42 * waveform)
    assert len(plot_atoms(rng.standard_normal((1, 5, 9)), channel_axis=1).lines) == 1 + 5


def test_events_are_drawn_on_their_sample_in_seconds(rng):
    X, events = (
        rng.standard_normal((2, 50)),
        Events(*np.array([[0, 1, 1], [0, 2, 2], [3, 5, 40], [1] * 3])),
    )
    ax = plot_events(events, X, 1, sampling_rate=10)
    np.testing.assert_allclose(ax.collections[0].get_offsets(), [[0.5, X[1, 5]], [4, X[1, 40]]])
    assert (ax.get_xlabel(), ax.collections[0].get_label()) == ("time (s)", "atom 2")
    many = rng.standard_normal((2, 50, 203))
    assert len(plot_events(events, many, channel_axis=-1).lines) == 6
    with pytest.raises(ValueError, match="channel_axis=None"):
        plot_events(events, many)


def test_events_are_drawn_on_an_image_by_row_and_column(rng):
    events = Events(np.array([0]), np.array([0]), np.array([[2, 7]]), np.ones(1))
    ax = plot_events(events, rng.standard_normal((1, 5, 9)))
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), [[7, 2]])


def test_a_learner_is_drawn_on_the_given_axes(rng):
    learner = ConvDictionaryLearning(3, 5, max_iter=4, tol=0).fit(rng.standard_normal((2, 30)))
    _, (left, right) = plt.subplots(1, 2)
    assert plot_atoms(learner, ax=left) is left
    assert np.corrcoef(left.lines[-1].get_ydata(), learner.components_[2])[0, 1] == pytest.approx(1)
    np.testing.assert_array_equal(
        plot_convergence(learner, ax=right).lines[0].get_ydata(), learner.objective_history_
    )
