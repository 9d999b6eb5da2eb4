"""The dense and the sparse convolution are the explicit matrix, and have the right adjoints."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from sklearn_csc._convolutional.model.convolution import Convolution
from sklearn_csc._convolutional.working_set.sparse_model import SparseModel
from sklearn_csc._convolutional.working_set.synthesis import synthesize
from sklearn_csc._runtime.threads import ThreadPool

from helpers.checks import assert_adjoint
from helpers.explicit import BOUNDARIES, explicit_matrix


@st.composite
def models(draw):
    n_axes, boundary = draw(st.integers(1, 3)), draw(st.sampled_from(BOUNDARIES))
    longest = {1: 40, 2: 9, 3: 4}[n_axes]
    spatial = tuple(draw(st.integers(1, longest)) for _ in range(n_axes))
    shape = [draw(st.integers(1, n if boundary == "valid" else longest)) for n in spatial]
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    atoms = rng.standard_normal((draw(st.integers(1, 5)), draw(st.integers(1, 2)), *shape))
    convolution = Convolution(atoms, spatial, boundary)
    codes = rng.standard_normal((2, *convolution.code_shape))
    codes *= rng.random(codes.shape) < 0.5
    return atoms, boundary, convolution, codes, rng.standard_normal((2, atoms.shape[1], *spatial))


@given(models())
def test_both_convolutions_equal_the_explicit_matrix(model):
    atoms, boundary, convolution, codes, signals = model
    flat = codes.reshape(2, -1)
    expected = (flat @ explicit_matrix(atoms, signals.shape[2:], boundary).T).reshape(signals.shape)
    sparse = synthesize(scipy.sparse.csr_array(flat), atoms, signals.shape[2:], boundary)
    np.testing.assert_allclose(convolution.apply(codes), expected, atol=1e-10)
    np.testing.assert_allclose(sparse, expected, atol=1e-10)


@given(models())
def test_adjoint_in_the_codes(model):
    _, _, convolution, codes, signals = model
    assert_adjoint(convolution.apply, convolution.adjoint, codes + 1, signals)


@given(models())
def test_adjoint_in_the_atoms(model):
    atoms, boundary, _, codes, signals = model
    codes = scipy.sparse.csr_array(codes.reshape(2, -1))

    def correlate(residuals):
        state = SparseModel(residuals, np.zeros_like(atoms), boundary, codes=codes)
        state.refresh(ThreadPool())
        return state.atom_correlation(ThreadPool())

    assert_adjoint(
        lambda d: synthesize(codes, d, signals.shape[2:], boundary), correlate, atoms, signals
    )


@given(models())
def test_codes_survive_the_kernel_layout(model):
    atoms, boundary, _, codes, signals = model
    flat = codes.reshape(2, -1)
    state = SparseModel(signals, atoms, boundary, codes=scipy.sparse.csr_array(flat))
    np.testing.assert_array_equal(state.codes().toarray(), flat)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_safe_steps_never_overshoot(rng, boundary):
    atoms = rng.standard_normal((3, 2, 5)) * [[[1]], [[100]], [[0.01]]]
    convolution = Convolution(atoms, (20,), boundary)
    steps = np.broadcast_to(convolution.safe_steps(), convolution.code_shape).ravel()
    norm = np.linalg.norm(explicit_matrix(atoms, (20,), boundary) * np.sqrt(steps), 2)
    assert 0.8 < norm <= 1 + 1e-9
