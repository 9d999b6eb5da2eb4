from itertools import permutations

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
from sklearn.exceptions import ConvergenceWarning

from sklearn_csc.datasets import make_circulant_measurement, make_gaussian_measurement
from sklearn_csc.guarantees import (
    analytic_weights,
    block_coherence,
    cross_block_coherence,
    generalized_block_coherence,
    unfolding_error_bound,
)

from helpers.block_oracles import (
    block_norms,
    block_slices,
    soft_threshold,
    weights_from_optimality_system,
)


@pytest.fixture
def matrix(rng):
    return rng.standard_normal((7, 11)) * rng.uniform(0.5, 2, 11)


def largest_cross_norm(weights, matrix, size):
    pairs = permutations(block_slices(matrix.shape[1], size), 2)
    return max(np.linalg.norm(weights[:, i].T @ matrix[:, j], 2) for i, j in pairs)


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("rank", [7, 5])
@pytest.mark.parametrize("unit", [1, 1e-13])
def test_analytic_weights_solve_the_optimality_system(matrix, size, rank, unit):
    matrix = matrix[:, :rank] @ matrix[:rank]
    weights = analytic_weights(unit * matrix, block_size=size)
    np.testing.assert_allclose(
        unit * weights, weights_from_optimality_system(matrix, size), atol=1e-6
    )


def test_single_precision_rounding_does_not_count_as_rank():
    matrix = make_circulant_measurement(6, 16, random_state=0).toarray()
    weights = analytic_weights(matrix.astype(np.float32))
    np.testing.assert_allclose(weights, weights_from_optimality_system(matrix, 1), atol=1e-3)


@pytest.mark.parametrize(("size", "n_vectors"), [(1, 1), (1, 3), (3, 2)])
def test_coherences_follow_their_definitions_on_the_kronecker_product(matrix, size, n_vectors):
    options, width = {"block_size": size, "n_vectors": n_vectors}, size * n_vectors
    whole = np.kron(matrix, np.eye(n_vectors))
    bases = np.hstack([np.linalg.qr(whole[:, i])[0] for i in block_slices(whole.shape[1], width)])
    expected = largest_cross_norm(bases, bases, width) / width
    assert block_coherence(matrix, **options) == pytest.approx(expected)

    weights = weights_from_optimality_system(matrix, size)
    expected = largest_cross_norm(np.kron(weights, np.eye(n_vectors)), whole, width) / width
    assert cross_block_coherence(weights, matrix, **options) == pytest.approx(expected)
    assert cross_block_coherence(5 * weights, matrix, **options) == pytest.approx(expected)


@pytest.mark.parametrize("size", [1, 3])
def test_generalized_coherence_matches_cvxpy(matrix, size):
    blocks, optima = block_slices(11, size), []
    for own in blocks:
        weights = cp.Variable(matrix[:, own].shape)
        norms = [cp.sigma_max(weights.T @ matrix[:, other]) for other in blocks if other != own]
        constraint = weights.T @ matrix[:, own] == np.eye(weights.shape[1])
        optima.append(cp.Problem(cp.Minimize(cp.maximum(*norms)), [constraint]).solve("CLARABEL"))
    coherence = generalized_block_coherence(matrix, block_size=size, n_vectors=2, tol=1e-4)
    assert -1e-6 < 1 - max(optima) / (2 * size * coherence) < 1.1e-4


def test_independent_columns_have_no_generalized_coherence(matrix):
    assert generalized_block_coherence(matrix.T, block_size=2) == 0


def test_missing_the_tolerance_warns(matrix):
    with pytest.warns(ConvergenceWarning, match="duality gap reached"):
        generalized_block_coherence(matrix, max_iter=2)


@pytest.mark.parametrize(("noise_norm", "kappa"), [(0, 1), (0.01, 1), (0.01, 1.2)])
def test_error_bound_holds_and_no_false_block_appears(noise_norm, kappa, rng):
    matrix = np.hstack([np.eye(64), scipy.linalg.hadamard(64) / 8])
    steps, options = np.linspace(0.8, 1.1, 12), {"noise_norm": noise_norm, "kappa": kappa}
    bound = unfolding_error_bound(matrix, steps, 3, max_block_norm=2, **options)
    expected = steps / 8 * (3 * kappa + 2) + np.abs(1 - steps)
    np.testing.assert_allclose(bound.contractions, expected)
    assert bound.errors[-1] < 0.6
    whole = np.kron(matrix, np.eye(2))  # A tight frame is its own analytic weights.
    for _ in range(10):
        signal, noise = np.zeros((128, 2)), rng.standard_normal(128)
        directions = rng.standard_normal((3, 2))
        signal[rng.choice(128, 3, replace=False)] = (
            2 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
        )
        signal, estimate = signal.ravel(), np.zeros(256)
        measured = whole @ signal + noise_norm * noise / np.linalg.norm(noise)
        for step, threshold, error in zip(steps, bound.thresholds, bound.errors, strict=True):
            moved = estimate + step * whole.T @ (measured - whole @ estimate)
            estimate = soft_threshold(moved, threshold, 2)
            assert np.abs(estimate[signal == 0]).max() < 1e-12
            assert block_norms(estimate - signal, 2).sum() <= error * (1 + 1e-9)


def test_noise_enters_the_bound_once_for_each_active_block_and_again_by_the_threshold():
    """On the identity, noise against two of the signal's blocks beats the paper's C * sigma."""
    signal, noise = np.array([1.0, 1.0, 0.0]), -0.1 * np.array([1, 1, 0]) / np.sqrt(2)
    bound = unfolding_error_bound(np.eye(3), [1.0], 2, noise_norm=0.1)
    error = soft_threshold(signal + noise, bound.thresholds[0], 1) - signal
    assert 0.2 < np.linalg.norm(error) < np.abs(error).sum() <= bound.errors[0]


def test_bad_arguments_are_named():
    matrix = make_gaussian_measurement(4, 9, random_state=0)
    with pytest.raises(ValueError, match=r"weights has shape \(9, 4\), and measurement \(4, 9\)"):
        cross_block_coherence(matrix.T, matrix)
    with pytest.raises(ValueError, match=r"block 0.*dependent"):
        generalized_block_coherence(matrix, block_size=5)
    with pytest.raises(ValueError, match="one positive step for each layer"):
        unfolding_error_bound(matrix, [1, 0], 2)
