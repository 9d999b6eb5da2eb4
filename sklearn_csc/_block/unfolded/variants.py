"""The paper's six networks: what each trains, where it starts, and the units it is trained in.

Training sees signals of unit power and a whitened operator, whose analytic weights are simply
its normalised blocks. That makes it blind to the data's units and to the operator's conditioning.
"""

import math
from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from ..._runtime.arrays import Array, contiguous, is_complex, like, namespace, per_sample, zeros
from ..._runtime.progress import ProgressBar
from ...operators._weight_maps import WeightMap, moved
from ..analytic_weights import normalise_blocks, significant_spectrum, whitening
from ..blocks import Blocks, root_mean_square
from .network import Parameters
from .support_refit import RefitPlan, plan_refit
from .training import Pairs, Schedule, Trainer

_MAX_VALIDATION_PAIRS = 1000
_MAX_VALIDATION_ENTRIES = 2**19
_LARGE = 2**17
"""A matrix with this many entries trains in single precision, which halves the time."""


class Variant(NamedTuple):
    """The matrices that a network trains, and the parameters that its layers share."""

    trained: tuple[str, ...]
    shared: tuple[str, ...]


VARIANTS = {
    "analytic": Variant((), ("weights",)),  # (30)
    "amp": Variant((), ("weights",)),  # Section 5.2
    "coupled": Variant(("weights",), ("weights",)),  # (17)
    "coupled_untied": Variant(("weights",), ()),  # (19)
    "tied": Variant(("weights", "feedback"), ("weights", "feedback", "step", "carry")),  # (16)
    "untied": Variant(("weights", "feedback"), ()),  # (18)
}


class Architecture(NamedTuple):
    """The choice of a network."""

    variant: str
    shrinkage: str
    n_layers: int
    block_size: int


class Trained(NamedTuple):
    """A network for signals divided by ``signal_scale``, with its relative validation errors."""

    parameters: Parameters
    signal_scale: float
    plan: RefitPlan
    layer_errors: np.ndarray
    curve: np.ndarray
    """The error at each check, from the start on."""
    n_iter: int
    overflowed: bool


def train_network(
    operator: WeightMap,
    precision: float,
    pairs: Pairs,
    architecture: Architecture,
    schedule: Schedule,
    rng: np.random.Generator,
    verbose: int,
) -> Trained:
    """Train a network for a double precision ``operator`` on the host, on the pairs' device."""
    reference, scale = pairs.signals, root_mean_square(pairs.signals)
    measurements, signals = (contiguous(part) / scale for part in pairs)
    noise = root_mean_square(measurements - moved(operator, reference).forward(signals))
    spectrum = significant_spectrum(operator, precision)
    # The ridge of a Wiener filter: the paper's weights without noise, and stable ones with it.
    ridge = max(noise, 100 * precision * float(spectrum.values.max())) ** 2
    whiten = whitening(spectrum, ridge)
    white = operator.map_columns(whiten)
    powers = spectrum.values**2 / (spectrum.values**2 + ridge)
    redundancy = float(powers.max() / (powers @ spectrum.shares))

    if operator.coefficients.size >= _LARGE:
        xp = namespace(signals)
        reference = zeros((0,), signals, xp.complex64 if is_complex(signals) else xp.float32)
    white_pairs = Pairs(*(like(part, reference) for part in (whiten(measurements), signals)))
    training, validation = _split(white_pairs, schedule.validation_fraction, rng)
    blocks = Blocks(operator.shape[1], architecture.block_size, signals.shape[1], reference)
    weights = moved(normalise_blocks(white, architecture.block_size), reference)
    block_norm = root_mean_square(blocks.norms(weights.adjoint(training.measurements)))
    first, *others = starts(architecture, weights, redundancy, block_norm or 1.0)

    matrices = VARIANTS[architecture.variant].trained
    with ProgressBar(None, "training", verbose) as bar:
        white = moved(white, reference)
        trainer = Trainer(white, blocks, training, validation, first, schedule, rng, bar)
        if schedule.layerwise:
            trainer.train_layerwise(matrices)
        else:
            with np.errstate(over="ignore", invalid="ignore"):  # A bold start may just lose.
                for start in others:
                    trainer.consider(start)
            trainer.train_jointly(matrices)
        errors = trainer.errors(trainer.best)

    rank = round(operator.shape[1] * float(spectrum.shares @ (spectrum.values > 0)))
    return Trained(
        _for_raw_measurements(
            {name: like(value, signals) for name, value in trainer.best.items()}, white, whiten
        ),
        scale,
        plan_refit(rank, blocks, signals, noise),
        errors,
        np.array(trainer.curve),
        trainer.n_iter,
        trainer.overflowed,
    )


def _for_raw_measurements(
    parameters: Parameters, operator: WeightMap, whiten: Callable[[Array], Array]
) -> Parameters:
    """Fold the whitening into the weights, and ``carry`` into the feedback."""
    folded, stack = dict(parameters), parameters["weights"]
    maps = (operator.similar(stack[index, ...]) for index in range(stack.shape[0]))
    folded["weights"] = namespace(stack).stack(
        [each.map_columns(whiten).coefficients for each in maps]
    )
    if "carry" in folded:
        folded["feedback"] = per_sample(folded.pop("carry"), stack) * folded["feedback"]
    return folded


def _split(pairs: Pairs, fraction: float, rng: np.random.Generator) -> tuple[Pairs, Pairs]:
    """Hold some pairs out at random. With none, training validates itself."""
    xp, order = namespace(pairs.signals), rng.permutation(pairs.signals.shape[0])
    most = int(
        np.clip(
            _MAX_VALIDATION_ENTRIES // math.prod(pairs.signals.shape[1:]), 16, _MAX_VALIDATION_PAIRS
        )
    )
    n_validation = min(round(fraction * len(order)), len(order) - 1, most)

    def select(samples: np.ndarray) -> Pairs:
        return Pairs(*(xp.take(part, like(samples, part), axis=0) for part in pairs))

    training = select(order[n_validation:])
    validation = select(order[:n_validation]) if n_validation else training
    return training, validation if root_mean_square(validation.signals) else training


def starts(
    architecture: Architecture, weights: WeightMap, redundancy: float, block_norm: float
) -> Iterator[Parameters]:
    """Yield BISTA's safe step with a threshold at the data's scale, then bolder choices.

    The thresholds lie below the typical block's norm: above all norms there is no gradient.
    """
    xp, variant = namespace(weights.coefficients), VARIANTS[architecture.variant]
    n_layers = architecture.n_layers

    def stacked(name: str, value: Array) -> Array:
        return xp.stack(
            [like(value, weights.coefficients)] * (1 if name in variant.shared else n_layers)
        )

    matrices = {"weights": stacked("weights", weights.coefficients)}
    if "feedback" in variant.trained:
        matrices["feedback"] = stacked(
            "feedback", like(weights.identity(), weights.coefficients, weights.coefficients.dtype)
        )
    choices = list(product((1.0, 0.6, 0.25), (0.5, 0.25, 0.9)))
    if architecture.shrinkage == "learned":
        choices += [(0.0, 0.5), (0.0, 0.6)]  # Orthogonal AMP.
    for power, fraction in choices:
        step = redundancy**-power
        scalars = {"step": step}
        thresholds = fraction * step * block_norm * np.geomspace(1, 0.5, n_layers)
        if architecture.shrinkage == "learned":
            scalars |= {"sharpness": 4.0, "gain": 1.0, "extrapolation": 0.3 if power else 1.0}
            thresholds = np.full(n_layers, 2 * fraction * step)
        if architecture.variant == "amp":
            scalars["onsager"] = step * redundancy if power else 0.1
        if "feedback" in variant.trained:
            scalars["carry"] = 1.0
        start = {name: stacked(name, value) for name, value in scalars.items()}
        yield start | matrices | {"threshold": like(thresholds, weights.coefficients)}
