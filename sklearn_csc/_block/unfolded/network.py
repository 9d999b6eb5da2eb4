"""Unfolded BISTA (Hauffen, Jung and Mücke, 2022): its layers, and backpropagation through them.

One layer covers every variant. From the estimate ``x`` and the last residual ``v`` it computes

    x = x + extrapolation * divergence * (x - input of the last shrinkage)
    v = y - D x + onsager * divergence * v
    x = shrink(carry * F x + step * B.T v)

where ``divergence`` is the mean derivative of the last shrinkage. Terms whose parameters are
absent drop out. The extrapolation belongs to the learned shrinkage. As in orthogonal AMP (Ma and
Ping, 2017), it takes out the noise that the shrinkage let through, which allows far longer steps.
With the feedback ``F`` this is the paper's ``S x + B.T y``, for
``S = F - B.T D``: the same networks, but a change of ``B`` no longer calls for one of ``S``.

For complex signals ``B.T`` is the conjugate transpose, and the gradient by a complex number is that
by its real part plus ``1j`` times that by its imaginary part.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple, TypeAlias

from ..._runtime.arrays import Array, is_complex, namespace, per_sample
from ..._runtime.threads import check_cancelled
from ...operators._weight_maps import WeightMap
from ..blocks import Blocks, sample_inner, total_inner
from .shrinkage import TINY, Gains, gains_backward, learned_gains, soft_gains

Parameters: TypeAlias = dict[str, Array]
"""Arrays whose first axis runs over the layers, or has length one if the layers share them."""

MATRICES = ("weights", "feedback")


class Layer(NamedTuple):
    """What one layer computed, which its backward pass needs."""

    start: Array | None
    """The last estimate, extrapolated."""
    residual: Array
    correction: Array
    """``B.T v``."""
    recalled: Array | None
    """``F x``."""
    noisy: Array
    """The input of the shrinkage."""
    energies: Array
    noise_power: Array | None
    """The mean square of the correction, to which the learned shrinkage is relative."""
    gains: Gains
    divergence: Array | None
    estimate: Array


class _Upstream(NamedTuple):
    """The derivatives of the loss by a layer's outputs."""

    estimate: Array
    residual: Array | None = None
    divergence: Array | None = None
    noisy: Array | None = None


class Network:
    """A measurement operator with one state of the parameters, all on one device."""

    def __init__(self, operator: WeightMap, blocks: Blocks, parameters: Parameters) -> None:
        self.operator, self.blocks, self.parameters = operator, blocks, parameters
        self.n_layers = int(parameters["threshold"].shape[0])
        self._values = {name: self._unstack(name) for name in parameters}

    def layers(self, measurements: Array, depth: int | None = None) -> Iterator[Layer]:
        """Run the first ``depth`` layers, by default all."""
        layer = None
        for index in range(depth or self.n_layers):
            check_cancelled()
            layer = self._forward(self._of_layer(index), measurements, layer)
            yield layer

    def loss_and_gradient(
        self,
        measurements: Array,
        signals: Array,
        names: Collection[str],
        depth: int | None = None,
        early_weight: float = 0.0,
    ) -> tuple[Array, Parameters]:
        """Return the loss, and its gradient by the named parameters.

        The loss is half the squared error of layer ``depth``, by default the last, plus
        ``early_weight`` times that of each layer before it.
        """
        xp = namespace(signals)
        layers = list(self.layers(measurements, depth))
        error = layers[-1].estimate - signals
        loss, upstream, terms = total_inner(error, error), _Upstream(error), defaultdict(list)
        for index in reversed(range(len(layers))):
            previous = layers[index - 1] if index else None
            upstream, gradient = self._backward(
                self._of_layer(index), layers[index], previous, upstream, names
            )
            for name, term in gradient.items():
                terms[name, min(index, len(self._values[name]) - 1)].append(term)
            if previous is not None and early_weight:
                error = previous.estimate - signals
                loss = loss + early_weight * total_inner(error, error)
                error *= early_weight
                error += upstream.estimate
                upstream = upstream._replace(estimate=error)
        gradients = {}
        for name in names:
            zero = xp.zeros_like(self.parameters[name][0, ...])
            slots = range(len(self._values[name]))
            gradients[name] = xp.stack([sum(terms[name, slot], zero) for slot in slots])
        return 0.5 * loss, gradients

    def _unstack(self, name: str) -> list[Any]:
        stack = self.parameters[name]
        values = [stack[index, ...] for index in range(stack.shape[0])]
        if name not in MATRICES:
            return values
        as_map = self.operator.similar if name == "weights" else self.operator.on_inputs
        return [as_map(value) for value in values]

    def _of_layer(self, index: int) -> dict[str, Any]:
        return {name: values[min(index, len(values) - 1)] for name, values in self._values.items()}

    def _forward(self, own: dict[str, Any], measurements: Array, previous: Layer | None) -> Layer:
        xp, blocks = namespace(measurements), self.blocks
        start, residual, recalled = None, measurements, None
        if previous is not None:
            start = previous.estimate
            if "extrapolation" in own:
                reach = (own["extrapolation"] * previous.divergence)[:, None]
                start = previous.noisy * blocks.spread((1 + reach) * previous.gains.value - reach)
            residual = measurements - self.operator.forward(start)
            if "onsager" in own:
                memory = per_sample(own["onsager"] * previous.divergence, residual)
                residual += memory * previous.residual
        correction = own["weights"].adjoint(residual)
        noisy = own["step"] * correction
        if previous is not None:
            recalled = start
            if "feedback" in own:
                recalled = own["feedback"].forward(recalled)
            noisy += own["carry"] * recalled if "carry" in own else recalled
        energies = blocks.inner(noisy, noisy) + TINY
        n_entries, noise_power, divergence = _n_entries(noisy), None, None
        if "sharpness" in own:
            noise_power = sample_inner(correction, correction)[:, None] / n_entries + TINY
            gains = learned_gains(energies, noise_power * blocks.n_entries, own)
        else:
            gains = soft_gains(energies, own)
        if "onsager" in own or "extrapolation" in own:
            divergence = xp.sum(blocks.n_entries * gains.value + gains.slope, axis=1) / n_entries
        estimate = noisy * blocks.spread(gains.value)
        return Layer(
            start,
            residual,
            correction,
            recalled,
            noisy,
            energies,
            noise_power,
            gains,
            divergence,
            estimate,
        )

    def _backward(
        self,
        own: dict[str, Any],
        layer: Layer,
        previous: Layer | None,
        upstream: _Upstream,
        names: Collection[str],
    ) -> tuple[_Upstream, Parameters]:
        by_noisy, by_correction, gradient = self._shrinkage_backward(own, layer, upstream)
        gradient["step"] = total_inner(by_noisy, layer.correction)
        if "weights" in names:
            gradient["weights"] = own["weights"].gradient(layer.residual, by_correction)
        if previous is None:
            return upstream, gradient
        by_residual = own["weights"].forward(by_correction)
        if upstream.residual is not None:
            by_residual += upstream.residual
        if "carry" in own:
            gradient["carry"] = total_inner(by_noisy, layer.recalled)
            by_noisy *= own["carry"]
        if "feedback" in names:
            gradient["feedback"] = own["feedback"].gradient(by_noisy, layer.start)
        by_estimate = own["feedback"].adjoint(by_noisy) if "feedback" in own else by_noisy
        by_estimate -= self.operator.adjoint(by_residual)
        upstream = _Upstream(by_estimate)
        if "extrapolation" in own:
            by_reach = sample_inner(by_estimate, previous.estimate - previous.noisy)
            gradient["extrapolation"] = total_inner(by_reach, previous.divergence)
            through = (
                per_sample(own["extrapolation"] * previous.divergence, by_estimate) * by_estimate
            )
            upstream = _Upstream(
                by_estimate + through, None, own["extrapolation"] * by_reach, -through
            )
        if "onsager" in own:
            by_memory = sample_inner(by_residual, previous.residual)
            gradient["onsager"] = total_inner(by_memory, previous.divergence)
            memory = per_sample(own["onsager"] * previous.divergence, by_residual)
            by_divergence = own["onsager"] * by_memory
            if upstream.divergence is not None:
                by_divergence += upstream.divergence
            upstream = upstream._replace(residual=memory * by_residual, divergence=by_divergence)
        return upstream, gradient

    def _shrinkage_backward(
        self, own: dict[str, Any], layer: Layer, upstream: _Upstream
    ) -> tuple[Array, Array, Parameters]:
        """Return the derivatives by the noisy estimate, the correction and the gains' scalars."""
        xp, blocks = namespace(layer.noisy), self.blocks
        n_entries = _n_entries(layer.noisy)
        by_value, by_slope = blocks.inner(upstream.estimate, layer.noisy), 0.0
        if upstream.divergence is not None:
            by_slope = upstream.divergence[:, None] / n_entries
            by_value += by_slope * blocks.n_entries
        by_excess, gradient = gains_backward(layer.gains, own, by_value, by_slope)
        by_noisy = upstream.estimate * blocks.spread(layer.gains.value)
        by_noisy += layer.noisy * blocks.spread(by_excess / layer.energies)
        if upstream.noisy is not None:
            by_noisy += upstream.noisy
        by_correction = own["step"] * by_noisy
        if layer.noise_power is not None:
            by_level = xp.sum(by_excess, axis=1, keepdims=True) / (n_entries * layer.noise_power)
            by_correction -= by_level[:, :, None] * layer.correction
        return by_noisy, by_correction, gradient


def _n_entries(batch: Array) -> int:
    """Count the real numbers in a sample."""
    return batch.shape[1] * batch.shape[2] * (1 + is_complex(batch))
