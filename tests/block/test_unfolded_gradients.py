"""Backpropagation against finite differences, and on other devices."""

import numpy as np
import pytest

from sklearn_csc._block.blocks import Blocks
from sklearn_csc._block.unfolded.network import Network
from sklearn_csc._block.unfolded.variants import VARIANTS, Architecture, starts
from sklearn_csc._runtime.arrays import to_host
from sklearn_csc.operators._weight_maps import CyclicMap, MatrixMap, moved


def draw(rng, shape, is_complex):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def problem(variant, shrinkage, kind, rng):
    is_complex = kind.startswith("complex")
    operator = {
        "matrix": MatrixMap(draw(rng, (6, 11), is_complex) / 3),
        "circulant": CyclicMap(draw(rng, 11, is_complex) / 4, (11, 11)),
        "toeplitz": CyclicMap(draw(rng, 14, is_complex) / (4 + 2 * is_complex), (14, 11)),
    }[kind.split()[-1]]
    start = next(starts(Architecture(variant, shrinkage, 3, 3), operator, 1.5, 3.0))
    parameters = {
        name: value * rng.uniform(0.8, 1.2, value.shape) + 0.02 * rng.random(value.shape)
        for name, value in start.items()
    }
    signals = draw(rng, (4, 2, 11), is_complex)
    return operator, parameters, operator.forward(signals), signals


def loss_and_gradient(operator, parameters, measurements, signals):
    network = Network(moved(operator, signals), Blocks(11, 3, 2, signals), parameters)
    return network.loss_and_gradient(measurements, signals, list(parameters), early_weight=0.3)


@pytest.mark.parametrize(
    "kind", ["matrix", "circulant", "toeplitz", "complex matrix", "complex toeplitz"]
)
@pytest.mark.parametrize("shrinkage", ["soft", "learned"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_gradients_match_finite_differences(variant, shrinkage, kind, rng):
    operator, parameters, *pairs = problem(variant, shrinkage, kind, rng)
    _, gradients = loss_and_gradient(operator, parameters, *pairs)
    for name, value in parameters.items():
        assert gradients[name][-1].any(), name
        for layer in range(len(value)):
            change = np.zeros_like(value)
            change[layer] = 1e-6 * draw(rng, value.shape[1:], np.iscomplexobj(value))
            above, below = (
                loss_and_gradient(operator, parameters | {name: value + sign * change}, *pairs)[0]
                for sign in (1, -1)
            )
            expected = pytest.approx((above - below) / 2, rel=1e-5, abs=1e-12)
            assert np.vdot(gradients[name], change).real == expected, (name, layer)


@pytest.mark.parametrize(("shrinkage", "kind"), [("soft", "toeplitz"), ("learned", "matrix")])
@pytest.mark.parametrize("variant", VARIANTS)
def test_devices_give_the_hosts_gradients(variant, shrinkage, kind, on_device, rng):
    operator, parameters, *pairs = problem(variant, shrinkage, kind, rng)
    _, expected = loss_and_gradient(operator, parameters, *pairs)
    parameters = {name: on_device(value) for name, value in parameters.items()}
    _, gradients = loss_and_gradient(operator, parameters, *map(on_device, pairs))
    for name, gradient in gradients.items():
        np.testing.assert_allclose(to_host(gradient), expected[name], atol=1e-10)
