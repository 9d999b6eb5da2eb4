"""The filters equal SciPy's normalised Gaussian windows."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from sklearn_csc._runtime.arrays import to_host
from sklearn_csc.preprocessing import HighPassFilter, LocalContrastNormalizer

from helpers.checks import assert_passes_sklearn_checks, assert_same_values_on_device

FILTERS = [HighPassFilter, LocalContrastNormalizer]


def windowed_mean(x, sigma):
    seen = np.isfinite(x).astype(float)
    return gaussian_filter(np.nan_to_num(x), sigma, mode="constant") / gaussian_filter(
        seen, sigma, mode="constant"
    )


@pytest.mark.parametrize("allow_nan", [False, True])
@pytest.mark.parametrize("kind", FILTERS)
def test_sklearn_checks(kind, allow_nan):
    assert_passes_sklearn_checks(kind(allow_nan=allow_nan))
    assert_same_values_on_device(kind(allow_nan=allow_nan))


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("shape", [(50,), (12, 31), (5, 6, 7)])
def test_filters_follow_their_formulas(rng, on_device, shape, missing):
    x = rng.standard_normal(shape) + 7
    x[rng.random(shape) < missing] = np.nan
    mean = windowed_mean(x, 2)
    deviation = np.sqrt(windowed_mean(x**2, 2) - mean**2)
    divisor = np.maximum(deviation, np.median(deviation[np.isfinite(x)]))
    for kind, expected in zip(FILTERS, [x - mean, (x - mean) / divisor], strict=True):
        for X in (x[None], on_device(x[None])):
            np.testing.assert_allclose(
                to_host(kind(2, allow_nan=True).fit_transform(X))[0], expected, atol=1e-9
            )


def test_channels_are_not_mixed(rng):
    X = rng.standard_normal((2, 9, 9, 3))
    filtered = HighPassFilter(channel_axis=-1).fit_transform(X)
    np.testing.assert_allclose(filtered[..., 1], HighPassFilter().fit_transform(X[..., 1]))


@pytest.mark.parametrize("kind", FILTERS)
def test_nan_padding_changes_nothing(rng, kind):
    short, long = rng.standard_normal(30), rng.standard_normal(90)
    padded = kind(allow_nan=True).fit_transform([short, long])
    np.testing.assert_allclose(padded[0, :30], kind().fit_transform([short])[0], atol=1e-10)
    assert np.isnan(padded[0, 30:]).all()


@pytest.mark.parametrize("kind", FILTERS)
def test_a_constant_gives_zeros(kind):
    np.testing.assert_array_equal(kind().fit_transform(np.full((1, 37), 0.1)), 0)
