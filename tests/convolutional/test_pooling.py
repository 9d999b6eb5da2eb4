"""Pooled features equal statistics of the dense codes, and ignore NaN padding."""

import numpy as np
import pytest

from sklearn_csc import ConvolutionalSparseCoder
from sklearn_csc._runtime.arrays import to_host

from helpers.explicit import BOUNDARIES

FORMULAS = {
    "max": lambda z: abs(z).max(),
    "mean": lambda z: abs(z).mean(),
    "pos_max": lambda z: max(z.max(), 0),
    "pos_mean": lambda z: z.clip(0).mean(),
    "pos_active": lambda z: (z > 0).mean(),
    "neg_max": lambda z: max(-z.min(), 0),
    "neg_mean": lambda z: (-z).clip(0).mean(),
    "neg_active": lambda z: (z < 0).mean(),
}


@pytest.mark.parametrize("pooling", ["max", "mean", "stats"])
def test_each_feature_is_what_its_name_says(rng, pooling):
    X = rng.standard_normal((2, 6, 10))
    coder = ConvolutionalSparseCoder(
        rng.standard_normal((2, 3, 3)), pooling=pooling, pooling_grid=(1, 3), pooling_levels=2
    )
    features, names = coder.fit_transform(X), coder.get_feature_names_out()
    codes = coder.encode(X).codes.reshape(2, 2, 8, 12)
    assert len(set(names)) == 2 * (3 + 12) * (6 if pooling == "stats" else 1)
    for column, name in zip(features.T, names, strict=True):
        atom, cell, statistic = name.split("_", 2)
        (i, j), (m, n) = (map(int, part.split("x")) for part in cell[4:].split("of"))
        cells = codes[
            :, int(atom[4:]), i * 8 // m : (i + 1) * 8 // m, j * 12 // n : (j + 1) * 12 // n
        ]
        np.testing.assert_allclose(column, [FORMULAS[statistic](z) for z in cells])


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_nan_padding_does_not_change_features(rng, boundary):
    series = [rng.standard_normal(n) for n in (40, 25, 40, 31)]
    series[1][7] = np.nan
    coder = ConvolutionalSparseCoder(
        alpha=0.5, boundary=boundary, allow_nan=True, pooling="stats", pooling_levels=2
    )
    padded = coder.fit_transform(series)
    np.testing.assert_array_equal(coder.transform(series[1:2]), padded[1:2])
    np.testing.assert_allclose(
        padded, [coder.fit_transform(x[None])[0] for x in series], atol=1e-12
    )


def test_more_cells_than_positions_give_zeros():
    coder = ConvolutionalSparseCoder([[1.0]], alpha=1, pooling="mean", pooling_grid=4)
    np.testing.assert_allclose(coder.fit_transform([[3.0, -5.0]]), [[2, 0, 4, 0]])


def test_pooling_on_a_device(rng, on_device):
    X = rng.standard_normal((3, 20))
    X[0, 15:] = np.nan
    coder = ConvolutionalSparseCoder(alpha=0.5, solver="admm", allow_nan=True, pooling="stats")
    np.testing.assert_allclose(
        to_host(coder.fit_transform(on_device(X))), coder.fit_transform(X), atol=1e-8
    )


def test_pooled_features_cannot_be_inverted():
    coder = ConvolutionalSparseCoder(pooling="max")
    assert not hasattr(coder, "inverse_transform")
    with pytest.raises(ValueError, match="pooling='max'"):
        coder.inverse_transform(coder.fit_transform(np.eye(3)))


def test_weights_keep_their_places_behind_leading_padding(rng):
    atoms, X = rng.standard_normal((2, 4)), rng.standard_normal((1, 30))
    weights, padded = rng.uniform(0.2, 3, (2, 33)), np.where(np.arange(30) < 9, np.nan, X)
    coder = ConvolutionalSparseCoder(atoms, alpha=0.5, pooling="max", allow_nan=True, tol=1e-9)
    found = coder.set_params(penalty_weights=weights).fit_transform(padded)
    expected = coder.set_params(penalty_weights=weights[:, 9:]).fit_transform(X[:, 9:])
    np.testing.assert_allclose(found, expected, rtol=1e-4)
