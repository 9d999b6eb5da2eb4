"""Running a trained unfolded network, with or without debiasing."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Array, contiguous, like, zeros
from ..._runtime.threads import check_cancelled
from ...operators._linear_map import Operator
from ...operators._structured import as_weight_map
from ..blocks import Blocks, chunks, in_double, to_flat
from ..kernels import is_small_matrix, take_steps
from .network import Layer, Network, Parameters
from .support_refit import BlockRefit, RefitPlan


class TrainedNetwork(NamedTuple):
    """All that a worker needs to turn ``(n_samples, n_vectors, n_rows)`` into flat signals."""

    operator: Operator
    parameters: Parameters
    """For signals divided by ``signal_scale``."""
    block_size: int
    signal_scale: float
    plan: RefitPlan | None
    """``None`` for no debiasing."""

    def final(self, measurements: Array) -> Array:
        """Return the last layer's signals, a few samples at a time."""
        network, refit = self._prepare(measurements)
        n_samples, n_vectors, _ = measurements.shape
        signals = zeros((n_samples, network.blocks.n_columns * n_vectors), measurements)
        is_plain = refit is None and self.parameters.keys() == {"weights", "step", "threshold"}
        is_plain = is_plain and is_small_matrix(self.operator, measurements)
        for part in chunks(measurements, network.blocks.n_columns):
            scaled = contiguous(measurements[part, ...]) / self.signal_scale
            if is_plain:
                signals[part] = to_flat(_plain_layers(network, scaled) * self.signal_scale)
            else:
                last = deque(network.layers(scaled), maxlen=1).pop()
                signals[part, ...] = self._signals(last, scaled, refit)
        return signals

    def staged(self, measurements: Array) -> Iterator[Array]:
        """Yield each layer's signals. Only the last layer is debiased."""
        network, refit = self._prepare(measurements)
        scaled = contiguous(measurements) / self.signal_scale
        for depth, layer in enumerate(network.layers(scaled), start=1):
            yield self._signals(layer, scaled, refit if depth == network.n_layers else None)

    def _prepare(self, measurements: Array) -> tuple[Network, BlockRefit | None]:
        n_vectors = measurements.shape[1]
        blocks = Blocks(self.operator.shape[1], self.block_size, n_vectors, measurements)
        parameters = {name: like(value, measurements) for name, value in self.parameters.items()}
        network = Network(as_weight_map(self.operator, measurements), blocks, parameters)
        if self.plan is None:
            return network, None
        matrix = as_weight_map(self.operator, in_double(zeros((0,), measurements))).dense()
        return network, BlockRefit(matrix, self.block_size, n_vectors, self.plan)

    def _signals(self, layer: Layer, scaled: Array, refit: BlockRefit | None) -> Array:
        estimate = layer.estimate
        if refit is not None:
            estimate = refit(scaled, layer.estimate, layer.energies)
        return to_flat(estimate * self.signal_scale)


def _plain_layers(network: Network, measurements: np.ndarray) -> np.ndarray:
    """Run a network whose layers are steps of block ISTA, each with its own weights and scalars."""
    check_cancelled()
    own, blocks, (n_samples, n_vectors, _) = network.parameters, network.blocks, measurements.shape
    estimates = np.zeros((n_samples, n_vectors, blocks.n_columns), measurements.dtype)
    take_steps(
        network.n_layers,
        contiguous(network.operator.coefficients.T),
        contiguous(own["weights"]),
        own["step"][:, None] + np.zeros(blocks.n_columns, estimates.dtype),
        own["threshold"][:, None, None] + np.zeros((1, blocks.count), estimates.dtype),
        blocks.edges,
        measurements,
        estimates,
        np.zeros_like(estimates),
        np.empty(0, estimates.dtype),
    )
    return estimates
