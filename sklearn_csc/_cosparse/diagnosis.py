"""Noticing answers that solve the problem posed and are useless all the same."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

from .._optim.conjugate_gradients import inner
from .._optim.noise import white_noise
from .._runtime.arrays import Array, divide, like, namespace
from ..operators._linear_map import LinearMap, Operator, is_complex_operator
from ..operators._real_form import as_complex
from .analysis import Analysis
from .problem import Data, Settings, System

_NOISE_CURE = (
    "Pass alpha='auto', which weighs the fit against the noise, or set alpha or max_error yourself."
)


def check_exact_fit(system: System, rows: Array, settings: Settings) -> None:
    """Refuse an exact fit that would take very long, or return nothing but magnified noise."""
    finding = None
    if not system.is_invertible():
        finding = "measurement is large and ill-conditioned, as a blur or undersampled coils are"
    else:
        data = system.reduce(rows, settings)
        excess = _magnification(system, system.pseudo_inverse(data.values), data.values)
        if float(namespace(excess).max(excess)) > 30:
            finding = "measurement is ill-conditioned, and would magnify the noise in X many times"
    if finding:
        raise ValueError(
            "With alpha=None and max_error=None the measurements are fitted exactly. That is "
            f"hopeless here: {finding}. {_NOISE_CURE} alpha=0 insists on the exact fit."
        )


class Doubts(NamedTuple):
    """How many answers look wrong, for each reason."""

    n_noisy: int = 0
    n_complex: int = 0


def diagnose(
    system: System,
    measurement: Operator | None,
    settings: Settings,
    measurements: Array,
    data: Data,
    signals: Array,
) -> Doubts:
    """Look at the answers to a batch of the user's measurements."""
    xp, doubts = namespace(signals), Doubts()
    if settings.is_exact:
        doubts = Doubts(int(xp.count_nonzero(_is_mostly_noise(system, data, signals))))
    if measurement is None or system.analysis.n_parts == 2 or not is_complex_operator(measurement):
        return doubts
    flags = _has_phase(system.analysis, measurement, like(measurements, signals), signals)
    return doubts._replace(n_complex=int(xp.count_nonzero(flags)))


def warn_of(doubts: Sequence[Doubts]) -> None:
    """Warn once for each reason."""
    n_noisy, n_complex = map(sum, zip(Doubts(), *doubts, strict=True))
    if n_noisy:
        warnings.warn(
            f"{n_noisy} signal(s) look like magnified noise: the measurements were fitted exactly, "
            f"and measurement is ill-conditioned. {_NOISE_CURE}",
            stacklevel=4,
        )
    if n_complex:
        warnings.warn(
            f"No real signal explains the measurements of {n_complex} sample(s): they call for an "
            "imaginary part, as MRI images with phase do. Pass complex_signal=True, and check "
            "that the k-space is in the same order as the mask.",
            stacklevel=4,
        )


def _is_mostly_noise(system: System, data: Data, signals: Array) -> Array:
    """Mark the exact fits that an ill-conditioned operator has filled with magnified noise.

    Such a signal is far larger than its measurements suggest, or as rough as white noise.
    """
    xp, analysis = namespace(signals), system.analysis
    noise = like(white_noise((data.values.shape[1],))[:1], signals)
    is_ill_conditioned = _magnification(system, system.pseudo_inverse(noise), noise) > 5
    is_noise = _magnification(system, signals, data.values) > 10
    if analysis.grid is not None:
        centred = signals - xp.mean(signals, axis=1, keepdims=True)
        is_noise |= _roughness(analysis, centred) > 0.75 * _roughness(analysis, analysis.probe())
    return is_ill_conditioned & is_noise


def _magnification(system: System, signals: Array, values: Array) -> Array:
    """Return the size of signals over that of their measurements, relative to a white signal's."""
    white = system.analysis.probe()
    measured = system.measure(white)
    gain = inner(measured, measured) / inner(white, white)
    return (gain * divide(inner(signals, signals), inner(values, values))) ** 0.5


def _roughness(analysis: Analysis, signals: Array) -> Array:
    coefficients = analysis.forward(signals)
    return divide(inner(coefficients, coefficients), inner(signals, signals))


def _has_phase(analysis: Analysis, measurement: Operator, rows: Array, signals: Array) -> Array:
    """Mark the real signals whose complex measurements call for an imaginary part.

    The back-projected residual is then mostly imaginary. Noise does that too, so it must also hold
    a large share of the data, or be far smoother than noise would be.
    """
    xp, linear = namespace(signals), LinearMap(measurement, signals)
    back = linear.adjoint(rows - linear.forward(signals))
    real, imaginary = xp.real(back), xp.imag(back)
    whole = xp.abs(linear.adjoint(rows))
    share = divide(inner(imaginary, imaginary) - 2 * inner(real, real), inner(whole, whole))
    if analysis.grid is None:
        return share > 0.1
    noise = as_complex(like(white_noise((2 * rows.shape[1],))[:1], signals))
    of_noise = _roughness(analysis, xp.imag(linear.adjoint(noise)))
    return (share > 0.1) | ((share > 1e-3) & (_roughness(analysis, imaginary) < 0.4 * of_noise))
