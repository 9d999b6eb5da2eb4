"""The filters equal SciPy's normalised Gaussian windows."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from sklearn.pipeline import make_pipeline

from sklearn_csc import ConvolutionalSparseCoder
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


@pytest.mark.parametrize("sigma", [(0, 2.5), [1, 0], np.array([3, 0.8])], ids=str)
def test_each_axis_may_have_its_own_sigma(rng, sigma):
    X = rng.standard_normal((1, 12, 2, 31))
    X[0, 3, 1, 5] = np.nan
    filtered = HighPassFilter(sigma, channel_axis=2, allow_nan=True).fit_transform(X)
    with np.errstate(invalid="ignore"):
        expected = X[0] - windowed_mean(X[0], (sigma[0], 0, sigma[1]))
    np.testing.assert_allclose(filtered[0], expected, atol=1e-9)


@pytest.mark.parametrize("sigma", [(0, 0), (1,), (1, 2, 3), (1, -1), (1, "2"), 0], ids=str)
def test_a_sigma_that_does_not_suit_the_axes_is_refused(sigma):
    with pytest.raises(ValueError, match="sigma="):
        HighPassFilter(sigma).fit(np.ones((1, 9, 9)))


@pytest.mark.parametrize("kind", FILTERS)
@pytest.mark.parametrize(
    ("fitted", "other", "channel_axis"),
    [((50,), (20,), None), ((50,), (90,), None), ((9, 9), (5, 14), None), ((2, 50), (2, 7), 1)],
)
def test_a_filter_takes_samples_of_another_size(rng, kind, fitted, other, channel_axis):
    X, model = rng.standard_normal((2, *other)), kind(channel_axis=channel_axis)
    expected = model.fit_transform(X)
    model.fit(np.ones((1, *fitted)))
    for given in (X, list(X)):
        np.testing.assert_array_equal(model.transform(given), expected)


def test_a_filter_refuses_other_channels():
    with pytest.raises(ValueError, match="fitted on samples of shape"):
        HighPassFilter(channel_axis=1).fit(np.ones((1, 2, 50))).transform(np.ones((1, 50, 2)))


@pytest.mark.parametrize("channels", [(), (2,)])
def test_a_pipeline_that_pools_takes_series_of_any_length(rng, channels):
    layout = {"channel_axis": 1 if channels else None, "allow_nan": True}
    steps = HighPassFilter(**layout), ConvolutionalSparseCoder(alpha=0.3, pooling="max", **layout)
    series = [rng.standard_normal((*channels, n)) for n in (40, 60, 130, 20)]
    expected = [make_pipeline(*steps).fit_transform(x[None])[0] for x in series[2:]]
    model = make_pipeline(*steps).fit(series[:2])
    np.testing.assert_allclose(model.transform(series[2:]), expected, atol=1e-8)
    np.testing.assert_allclose(model.transform(series[3:]), expected[1:], atol=1e-8)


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
