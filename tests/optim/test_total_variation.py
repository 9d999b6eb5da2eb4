"""Total variation denoising against CVXPY."""

from functools import partial

import numpy as np
import pytest

from sklearn_csc._optim import total_variation_bands
from sklearn_csc._optim.total_variation import denoise_total_variation
from sklearn_csc._runtime.arrays import to_host

from helpers.cosparse import gradient_matrices, solve_with_cvxpy

SHAPES = [(2,), (40,), (7, 9), (1, 6), (6, 1), (3, 4, 5)]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("weight", [0.3, 50.0])
def test_gap_bounds_the_distance_to_the_optimum(shape, isotropic, weight, rng):
    signals = rng.normal(size=(2, *shape))
    optimum, expected = solve_with_cvxpy(
        np.eye(signals[1].size),
        gradient_matrices(shape),
        signals[1].ravel(),
        weight,
        None,
        isotropic,
    )
    for tol in (1e-2, 1e-7):
        found = denoise_total_variation(signals, weight, isotropic=isotropic, tol=tol)
        assert found.converged.all()
        assert -1e-6 <= found.objective[1] - optimum <= found.dual_gap[1] + 1e-6
    np.testing.assert_allclose(found.estimate[1].ravel(), expected, atol=2e-3)


@pytest.mark.parametrize("shape", [(40,), (7, 9), (3, 4, 5)], ids=str)
@pytest.mark.parametrize("isotropic", [False, True])
def test_devices_agree_with_the_kernels(shape, isotropic, rng, on_device):
    signals = rng.normal(size=(3, *shape))
    host, device = (
        denoise_total_variation(batch, 0.4, isotropic=isotropic).estimate
        for batch in (signals, on_device(signals))
    )
    np.testing.assert_allclose(to_host(device), host, atol=1e-10)


@pytest.mark.parametrize("shape", [(67, 1500), (45, 30, 50)], ids=str)
def test_bands_give_the_steps_of_the_whole_grid_on_any_number_of_threads(shape, rng, monkeypatch):
    solve = partial(denoise_total_variation, rng.normal(size=(3, *shape)), 0.4, max_iter=23)
    banded, shared = solve(), solve(n_threads=2)
    monkeypatch.setattr(total_variation_bands, "_BAND_ENTRIES", 10**9)
    whole = solve()
    for found in (banded, shared):
        np.testing.assert_array_equal(found.estimate, whole.estimate)
        np.testing.assert_allclose(found.dual_gap, whole.dual_gap, rtol=1e-9)
    np.testing.assert_array_equal(banded.dual_gap, shared.dual_gap)


@pytest.mark.parametrize("shape", [(200,), (12, 12)], ids=str)
@pytest.mark.parametrize("unit", [1e-13, 1e6])
def test_single_precision_in_any_unit(shape, unit, rng):
    signals = rng.normal(size=(1, *shape))
    expected = denoise_total_variation(signals, 0.5).estimate
    found = denoise_total_variation(np.float32(signals * unit), 0.5 * unit)
    assert found.converged.all() and found.estimate.dtype == np.float32
    np.testing.assert_allclose(found.estimate / unit, expected, atol=1e-3)


def test_warm_start_saves_iterations_and_is_left_unchanged(rng):
    signals = rng.normal(size=(1, 24, 24))
    cold = denoise_total_variation(signals, 1.0, tol=1e-5)
    dual = cold.dual.copy()
    warm = denoise_total_variation(signals, 1.0, tol=1e-4, dual=cold.dual)
    assert warm.n_iter[0] < denoise_total_variation(signals, 1.0).n_iter[0]
    np.testing.assert_array_equal(cold.dual, dual)
