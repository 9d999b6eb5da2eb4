"""Estimating the sparsity, amplitude and noise behind measurements whose signals are unknown.

The model has independent blocks that are zero or Gaussian, and white noise. Its parameters are
found by expectation maximisation, with the posterior of vector approximate message passing
(Fletcher and Schniter, 2017), which alternates a Wiener filter and a block denoiser.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..._runtime.threads import check_cancelled
from ...operators._weight_maps import CyclicMap, Spectrum, WeightMap
from ..blocks import Blocks, root_mean_square

MAX_ENTRIES = 2**17
"""Three numbers need no more signal entries than this."""

_N_ITER = 80
_DAMPING = 0.7
_FLOOR = 1e-12


class Prior(NamedTuple):
    """How signals and measurements are drawn."""

    sparsity: float
    """The probability that a block is active."""
    signal_std: float
    """The standard deviation of the active entries."""
    noise_std: float


class _Belief(NamedTuple):
    """Signals, and for each sample the variance of their error."""

    mean: np.ndarray
    variance: np.ndarray


def estimate_prior(
    operator: WeightMap,
    spectrum: Spectrum,
    block_size: int,
    measurements: np.ndarray,
    sparsity: float | None,
    noise_std: float | None,
) -> Prior:
    """Estimate what is not stated, on the host. The measurements must not be all zero."""
    n_columns = operator.shape[1]
    if isinstance(operator, CyclicMap):  # The Wiener filter is exact for the whole circulant.
        operator = CyclicMap(operator.coefficients, (operator.shape[0],) * 2)
    padding = operator.shape[1] / n_columns
    blocks = Blocks(operator.shape[1], block_size, measurements.shape[1], measurements)
    scale, n_rows = root_mean_square(measurements), operator.shape[0]
    gain = float(np.sqrt(spectrum.shares @ spectrum.values**2 * blocks.n_columns / n_rows))
    operator = operator.similar(operator.coefficients / gain)
    spectrum = spectrum._replace(values=spectrum.values / gain)
    measurements = measurements / scale

    noise = 0.03 if noise_std is None else (noise_std / scale) ** 2
    occupancy = float(spectrum.shares @ (spectrum.values > 0))
    active = 0.3 * occupancy if sparsity is None else sparsity / padding
    power = max(1 - noise, 0.01) / active
    shape = (*measurements.shape[:2], blocks.n_columns)
    belief = _Belief(np.zeros(shape, measurements.dtype), np.full((shape[0], 1, 1), active * power))
    for _ in range(_N_ITER if sparsity is None or noise_std is None else 0):
        check_cancelled()
        noisy, misfit = _wiener_filter(operator, spectrum, measurements, belief, max(noise, _FLOOR))
        denoised, share, power = _denoise(blocks, noisy, active, power)
        belief = _Belief(
            *(
                _DAMPING * new + (1 - _DAMPING) * old
                for new, old in zip(denoised, belief, strict=True)
            )
        )
        active = share if sparsity is None else active
        noise = min(misfit, 1.0) if noise_std is None else noise
    signal_std = scale / gain * (max(1 - noise, 0.01) / active) ** 0.5
    return Prior(min(active * padding, 1.0), signal_std, scale * noise**0.5)


def _wiener_filter(
    operator: WeightMap, spectrum: Spectrum, measurements: np.ndarray, belief: _Belief, noise: float
) -> tuple[_Belief, float]:
    """Return what the measurements add to a belief, and the expected squared misfit."""
    residual = measurements - operator.forward(belief.mean)
    # With coherent columns a belief grows overconfident, and would diverge. The residual tells.
    observed = np.mean(np.abs(residual) ** 2, axis=(1, 2), keepdims=True) - noise
    belief = belief._replace(variance=np.maximum(belief.variance, observed))
    gains = 1 / (spectrum.values**2 + noise / belief.variance) * (spectrum.values > 0)
    resolved = ((gains * spectrum.values**2) @ spectrum.shares)[..., None].clip(_FLOOR, 1 - 1e-9)
    update = operator.adjoint(spectrum.filter(residual, gains))
    misfit = np.mean(np.abs(residual - operator.forward(update)) ** 2)
    misfit += noise * resolved.mean() * operator.shape[1] / operator.shape[0]
    variance = np.maximum(belief.variance * (1 / resolved - 1), _FLOOR)
    return _Belief(belief.mean + update / resolved, variance), float(misfit)


def _denoise(
    blocks: Blocks, noisy: _Belief, active: float, power: float
) -> tuple[_Belief, float, float]:
    """Return what the prior adds to a belief, the active share, and the active entries' power."""
    n_parts = 1 + np.iscomplexobj(noisy.mean)
    variance, sizes = noisy.variance[:, 0], blocks.n_entries / n_parts
    energies, shrink = blocks.inner(noisy.mean, noisy.mean), power / (power + variance)
    evidence = n_parts / 2 * (energies * shrink / variance - sizes * np.log1p(power / variance))
    chance = expit(logit(active) + evidence)
    moments = shrink**2 * energies + sizes * shrink * variance
    spread = np.sum(chance * moments - (chance * shrink) ** 2 * energies, axis=1, keepdims=True)
    slope = (spread / sizes.sum() / variance).clip(1e-9, 0.99)[..., None]
    mean = noisy.mean * (blocks.spread(chance * shrink) - slope) / (1 - slope)
    belief = _Belief(mean, np.maximum(noisy.variance * slope / (1 - slope), _FLOOR))
    power = float(np.sum(chance * moments) / (np.sum(chance * sizes) + _FLOOR)) + _FLOOR
    return belief, float(np.clip(chance.mean(), 1 / (chance.size + 1), 1)), power
