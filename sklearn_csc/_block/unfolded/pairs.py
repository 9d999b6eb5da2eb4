"""Completing the training data of an unfolded network: the operator, or else the signals."""

import warnings

import numpy as np

from ..._runtime.arrays import Array, is_complex, like, namespace, to_host
from ...operators._linear_map import Operator
from ...operators._weight_maps import WeightMap
from ..analytic_weights import precision_of, significant_spectrum
from ..blocks import in_double
from ..simulation import draw_pairs, standard_normal
from .prior import MAX_ENTRIES, Prior, estimate_prior
from .training import Pairs


def least_squares_operator(pairs: Pairs) -> np.ndarray:
    """Return the matrix that best maps the signals to the measurements."""
    measurements, signals = (in_double(to_host(part).reshape(-1, part.shape[2])) for part in pairs)
    cutoff = max(10 * precision_of(pairs.signals), max(signals.shape) * np.finfo(float).eps)
    transposed, _, rank, _ = np.linalg.lstsq(signals, measurements, rcond=cutoff)
    if rank < signals.shape[1]:
        warnings.warn(
            f"The signals in y span only {rank} of their {signals.shape[1]} dimensions, so they "
            "do not determine the operator. Pass measurement, or more training pairs.",
            stacklevel=4,
        )
    return np.ascontiguousarray(transposed.T)


def fit_prior(
    operator: WeightMap,
    precision: float,
    measurements: Array,
    block_size: int,
    sparsity: float | None,
    noise_std: float | None,
    rng: np.random.Generator,
) -> Prior:
    """Estimate what is not stated of the signals' distribution, from some of the measurements."""
    xp, (n_samples, n_vectors, _) = namespace(measurements), measurements.shape
    n_chosen = max(4, MAX_ENTRIES // (n_vectors * operator.shape[1]))
    is_heard = to_host(xp.any(measurements != 0, axis=(1, 2)))
    order = rng.permutation(n_samples)
    first_heard = int(np.argmax(is_heard[order]))
    chosen = np.roll(order, -first_heard)[:n_chosen]
    some = in_double(to_host(xp.take(measurements, like(chosen, measurements), axis=0)))
    spectrum = significant_spectrum(operator, precision)
    return estimate_prior(operator, spectrum, block_size, some, sparsity, noise_std)


def simulate_pairs(
    operator: Operator,
    prior: Prior,
    n_pairs: int,
    block_size: int,
    reference: Array,
    rng: np.random.Generator,
) -> Pairs:
    """Draw training pairs with the vectors, device and precision of the ``reference`` batch."""
    drawn = draw_pairs(
        n_pairs,
        operator,
        block_size,
        reference.shape[1],
        prior.sparsity,
        rng,
        is_complex(reference),
    )
    measurements, signals = (prior.signal_std * part for part in drawn)
    if not signals.any():
        raise ValueError(
            f"No block is active in n_simulated={n_pairs} signals at sparsity={prior.sparsity:g}. "
            "Raise either."
        )
    measurements += prior.noise_std * standard_normal(
        measurements.shape, rng, is_complex(reference)
    )
    return Pairs(like(measurements, reference), like(signals, reference))
