"""The pictures show the numbers that they are given."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

from sklearn_csc import ConvDictionaryLearning, ConvolutionalSparseCoder
from sklearn_csc.plot import plot_activations, plot_atoms, plot_convergence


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


def test_a_learner_is_drawn_on_the_given_axes(rng):
    learner = ConvDictionaryLearning(3, 5, max_iter=4, tol=0).fit(rng.standard_normal((2, 30)))
    _, (left, right) = plt.subplots(1, 2)
    assert plot_atoms(learner, ax=left) is left
    assert np.corrcoef(left.lines[-1].get_ydata(), learner.components_[2])[0, 1] == pytest.approx(1)
    np.testing.assert_array_equal(
        plot_convergence(learner, ax=right).lines[0].get_ydata(), learner.objective_history_
    )
