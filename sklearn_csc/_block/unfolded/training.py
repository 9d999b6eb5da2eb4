"""Training an unfolded network, jointly or layer by layer, keeping its best validated state.

The scalars are positive and move on a logarithmic scale, and gradients are divided by the recent
loss, so that no rate depends on the data or on how small the error has become.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..._optim.adam import Adam
from ..._runtime.arrays import Array, like, namespace, per_sample, to_host
from ..._runtime.progress import ProgressBar
from ...operators._weight_maps import WeightMap
from ..blocks import Blocks, chunks, root_mean_square, total_inner
from .network import MATRICES, Network, Parameters
from .shrinkage import TINY

_EARLY_WEIGHTS = {"soft": 0.02, "learned": 0.001}
"""The weight of the earlier layers' errors in joint training. Without it they swing wildly. The
learned shrinkage ends so far below its first layers that their errors must count for less."""
_MATRIX_RATE = 0.02
"""The matrices' share of the learning rate, for entries of size one."""
_CROWDED_SHARE = 0.02
"""The share of recombined signals that get half as many active blocks again."""
_LOSS_DECAY = 0.95
_BATCH_BLOCKS = 2048
_WARM_UP_STEPS = 10
_STEPS_PER_CHECK = 25
_PATIENCE = 16
_COOL_DOWN_STEPS = 100


class Pairs(NamedTuple):
    """Measurements and their signals, as ``(n_samples, n_vectors, length)``."""

    measurements: Array
    signals: Array


class Schedule(NamedTuple):
    """How to train, as ``UnfoldedBISTA`` documents it."""

    layerwise: bool
    max_iter: int
    tol: float
    learning_rate: float
    batch_size: int | None
    validation_fraction: float


class Trainer:
    """Training and validation pairs, and the best parameters seen so far."""

    def __init__(
        self,
        operator: WeightMap,
        blocks: Blocks,
        training: Pairs,
        validation: Pairs,
        start: Parameters,
        schedule: Schedule,
        rng: np.random.Generator,
        bar: ProgressBar,
    ) -> None:
        self._operator, self._blocks, self._training = operator, blocks, training
        self._validation, self._schedule, self._rng, self._bar = validation, schedule, rng, bar
        self._scalars = [name for name in start if name not in MATRICES]
        self._depth = self._n_layers = int(start["threshold"].shape[0])
        self._batch_size = schedule.batch_size or max(
            _fewest_pairs(operator, training), _BATCH_BLOCKS // blocks.count
        )
        self.n_iter, self.overflowed = 0, False
        self.best = start
        self._best_error = float(self.errors(start)[-1])
        self.curve = [self._best_error]

    def errors(self, parameters: Parameters) -> np.ndarray:
        """Return the relative squared error of each layer on the validation pairs."""
        xp, network = namespace(self._validation.signals), self._network(parameters)
        totals = 0.0
        for measurements, signals in self._chunks(self._validation):
            layers = network.layers(measurements, self._depth)
            misses = chain([signals], (layer.estimate - signals for layer in layers))
            totals = totals + xp.stack([total_inner(miss, miss) for miss in misses])
        energy, *errors = to_host(totals).astype(np.float64) + TINY
        return np.nan_to_num(np.array(errors) / energy, nan=np.inf, posinf=np.inf)

    def consider(self, parameters: Parameters) -> None:
        """Validate a state, and keep it if it is the best so far."""
        error = float(self.errors(parameters)[-1])
        self.curve.append(error)
        if error < self._best_error:
            self.best, self._best_error = parameters, error
            self._bar.update(0, f"NMSE {10 * math.log10(error):.2f} dB")

    def train_jointly(self, matrices: Sequence[str]) -> None:
        """Train the scalars of all layers at once, and then, gently, the matrices with them."""
        rate = self._schedule.learning_rate
        early_weight = _EARLY_WEIGHTS["learned" if "sharpness" in self.best else "soft"]
        self._descend(self._rates(self._scalars, rate), early_weight)
        if matrices:
            self._descend(self._rates([*self._scalars, *matrices], rate / 10), early_weight)

    def train_layerwise(self, matrices: Sequence[str]) -> None:
        """Follow the paper's Algorithm 1, but on our schedule. Shared parts train throughout."""
        start, start_error = self.best, self._best_error
        rate = self._schedule.learning_rate / 2
        for layer in range(self._n_layers):
            self._depth = layer + 1
            self._best_error = float(self.errors(self.best)[-1])
            self._descend(self._rates([*self._scalars, *matrices], rate, n_frozen=layer), 0.0)
        if start_error <= self._best_error:
            self.best, self._best_error = start, start_error

    def _descend(self, rates: Parameters, early_weight: float) -> None:
        """Run Adam, and note in one place any floating-point errors, which NumPy would repeat."""
        errors: set[str] = set()
        n_checks = len(self.curve)
        with np.errstate(call=lambda kind, _: errors.add(kind), all="call", under="ignore"):
            self._run_adam(rates, early_weight)
        self.overflowed |= bool(errors) or not np.isfinite(self.curve[n_checks:]).all()

    def _run_adam(self, rates: Parameters, early_weight: float) -> None:
        """Move the parameters that have rates, starting from the best state."""
        parameters, adam, typical_loss = self.best, Adam(), None
        batches = self._batches(with_real=not rates.keys().isdisjoint(MATRICES))
        for fade, is_checked in self._fades():
            loss, gradients = self._gradients(parameters, next(batches), list(rates), early_weight)
            previous = loss if typical_loss is None else typical_loss
            typical_loss = _LOSS_DECAY * previous + (1 - _LOSS_DECAY) * loss
            directions = adam.directions({name: gradients[name] / typical_loss for name in rates})
            parameters = parameters | {
                name: _shifted(name, parameters[name], -fade * rates[name] * direction)
                for name, direction in directions.items()
            }
            self.n_iter += 1
            self._bar.update()
            if is_checked:
                self.consider(parameters)

    def _fades(self) -> Iterator[tuple[float, bool]]:
        """Yield each step's share of the full rate, and whether to validate after it.

        The rate falls along a cosine. Once validation stalls it falls to zero within a few steps,
        since much of the gain comes only as the steps' noise dies down.
        """
        max_iter, tol = self._schedule.max_iter, self._schedule.tol
        step, last_step, records = 0, max_iter, [self._best_error]
        while (step := step + 1) <= last_step:
            fade = (
                min(1, step / _WARM_UP_STEPS) * math.cos(math.pi / 2 * (step - 1) / max_iter) ** 2
            )
            if last_step < max_iter:
                fade *= ((last_step - step + 1) / _COOL_DOWN_STEPS) ** 2
            is_checked = step % _STEPS_PER_CHECK == 0 or step == last_step
            yield fade, is_checked
            if is_checked:
                records.append(self._best_error)
                if len(records) > _PATIENCE and records[-1] > (1 - tol) * records[-1 - _PATIENCE]:
                    last_step = min(last_step, step + _COOL_DOWN_STEPS)

    def _gradients(
        self, parameters: Parameters, pairs: Pairs, names: Sequence[str], early_weight: float
    ) -> tuple[Array, Parameters]:
        """Return the loss, and its gradient by the matrices and by the scalars' logarithms."""
        network = self._network(parameters)
        total, totals = TINY, dict.fromkeys(names, 0.0)
        for chunk in self._chunks(pairs):
            loss, gradients = network.loss_and_gradient(*chunk, names, self._depth, early_weight)
            total = total + loss
            totals = {name: totals[name] + gradients[name] for name in names}
        return total, {
            name: value if name in MATRICES else value * parameters[name]
            for name, value in totals.items()
        }

    def _rates(self, names: Sequence[str], rate: float, n_frozen: int = 0) -> Parameters:
        """Give the scalars ``rate``, each matrix a rate to its scale, and frozen layers none."""
        rates = {}
        for name in names:
            stack = self.best[name]
            matrix_rate = _MATRIX_RATE * self._schedule.learning_rate * root_mean_square(stack)
            by_layer = np.full(stack.shape[0], matrix_rate if name in MATRICES else rate)
            by_layer[: min(n_frozen, len(by_layer) - 1)] = 0
            rates[name] = per_sample(like(by_layer, stack), stack)
        return rates

    def _batches(self, with_real: bool) -> Iterator[Pairs]:
        """Yield recombined batches. Matrices get real ones too, to learn how blocks go together."""
        real = self._shuffled_batches()
        while True:
            yield self._recombined(next(real), next(real))
            if with_real:
                yield next(real)

    def _shuffled_batches(self) -> Iterator[Pairs]:
        xp, n_pairs = namespace(self._training.signals), self._training.signals.shape[0]
        size = min(self._batch_size, n_pairs)
        while True:
            order = like(self._rng.permutation(n_pairs), self._training.signals)
            for stop in range(size, n_pairs + 1, size):
                chosen = order[stop - size : stop]
                yield Pairs(*(xp.take(part, chosen, axis=0) for part in self._training))

    def _recombined(self, first: Pairs, second: Pairs) -> Pairs:
        """Take each block from one of two signals at random, and keep the first one's noise.

        Training pairs lack the rare signals with many active blocks, and long steps that suit the
        rest blow up on those. So a few signals also keep all of the first one's blocks.
        """
        n_pairs = first.signals.shape[0]
        added = self._rng.random((n_pairs, self._blocks.count)) < 0.5
        removed = added & (self._rng.random((n_pairs, 1)) >= _CROWDED_SHARE)
        add, remove = (
            self._blocks.spread(like(1.0 * mask, first.signals)) for mask in (added, removed)
        )
        change = add * second.signals - remove * first.signals
        return Pairs(first.measurements + self._operator.forward(change), first.signals + change)

    def _chunks(self, pairs: Pairs) -> list[Pairs]:
        parts = chunks(pairs.measurements, self._blocks.n_columns, n_layers=self._n_layers)
        return [Pairs(pairs.measurements[part, ...], pairs.signals[part, ...]) for part in parts]

    def _network(self, parameters: Parameters) -> Network:
        return Network(self._operator, self._blocks, parameters)


def _fewest_pairs(operator: WeightMap, training: Pairs) -> int:
    """Return four, or for a large matrix just enough to keep its products efficient."""
    is_costly = operator.coefficients.ndim == 2 and math.prod(operator.shape) >= 2**18
    return min(4, max(1, 32 // training.signals.shape[1])) if is_costly else 4


def _shifted(name: str, value: Array, move: Array) -> Array:
    return value + move if name in MATRICES else value * namespace(move).exp(move)
