"""Seeded properties over shapes and options, which `test_kernels` reruns bounds-checked."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from sklearn_csc import ConvDictionaryLearning, ConvolutionalOMP, ConvolutionalSparseCoder
from sklearn_csc._convolutional.model.convolution import Convolution

from helpers.explicit import BOUNDARIES

# Random shapes and atoms are odd on purpose.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The atoms span", "ignore:The atoms' norms", "ignore:X has shape"
)
OPTIONS = st.sets(st.sampled_from(["missing", "positive", "weights"]))


@st.composite
def shapes(draw):
    n_axes, boundary = draw(st.integers(1, 3)), draw(st.sampled_from(BOUNDARIES))
    longest = {1: 70, 2: 13, 3: 5}[n_axes]
    spatial = tuple(draw(st.integers(1, longest)) for _ in range(n_axes))
    atom_shape = tuple(draw(st.integers(1, n if boundary == "valid" else longest)) for n in spatial)
    return (
        (draw(st.integers(1, 3)), draw(st.integers(1, 2)), *spatial),
        draw(st.integers(1, 5)),
        atom_shape,
        boundary,
    )


def make(case, options):
    shape, n_atoms, atom_shape, boundary = case
    rng = np.random.default_rng(0)
    X, atoms = rng.standard_normal(shape), rng.standard_normal((n_atoms, shape[1], *atom_shape))
    if "missing" in options:
        X[rng.random(shape) < 0.2] = np.nan
    layout = {"boundary": boundary, "channel_axis": 1, "allow_nan": True}
    return X, atoms, Convolution(atoms, shape[2:], boundary), layout


@given(shapes(), OPTIONS)
@example(((2, 1, 33_000), 3, (500,), "circular"), {"weights"})
@example(((1, 2, 131, 128), 5, (4, 9), "circular"), {"missing", "weights"})
@example(((1, 1, 67, 17, 16), 2, (2, 3, 3), "full"), set())
@example(((1, 1, 150, 128), 2, (8, 8), "valid"), set())
def test_codes_meet_the_optimality_conditions(case, options):
    X, atoms, convolution, layout = make(case, options)
    weights = np.ones(convolution.code_shape)
    if "weights" in options:
        layout["penalty_weights"] = weights = np.random.default_rng(1).uniform(
            0.5, 2, weights.shape
        )
    alpha, positive = np.linalg.norm(atoms[0]), "positive" in options
    coder = ConvolutionalSparseCoder(atoms, alpha=alpha, positive_code=positive, tol=1e-8, **layout)
    codes = coder.fit_transform(X).reshape(-1, *weights.shape)
    ratios = convolution.adjoint(np.nan_to_num(X - convolution.apply(codes))) / (alpha * weights)
    assert (ratios if positive else abs(ratios)).max() < 1 + 1e-3
    np.testing.assert_allclose(ratios[codes != 0], np.sign(codes[codes != 0]), atol=1e-3)


@given(shapes(), OPTIONS)
def test_greedy_residuals_are_orthogonal_to_the_chosen_atoms(case, options):
    X, atoms, convolution, layout = make(case, options)
    codes = ConvolutionalOMP(atoms, n_nonzero_coefs=1, **layout).fit_transform(X)
    codes = codes.reshape(-1, *convolution.code_shape)
    correlations = convolution.adjoint(np.nan_to_num(X - convolution.apply(codes)))
    np.testing.assert_allclose(correlations[codes != 0], 0, atol=1e-8)


@given(shapes(), OPTIONS, st.sampled_from([None, 2]))
def test_learning_gives_unit_atoms_that_beat_zero_codes(case, options, batch_size):
    X, atoms, _, layout = make(case, options)
    arguments = {
        "alpha": 0.5,
        "max_iter": 20,
        "tol": 0,
        "positive_dict": "positive" in options,
        "random_state": 0,
    }
    learner = ConvDictionaryLearning(
        len(atoms), atoms.shape[2:], batch_size=batch_size, **arguments, **layout
    ).fit(X)
    np.testing.assert_allclose(
        np.linalg.norm(learner.components_.reshape(len(atoms), -1), axis=1), 1
    )
    assert learner.objective_history_.max() <= 0.5 * np.nansum(X**2) * (1 + 1e-9)
