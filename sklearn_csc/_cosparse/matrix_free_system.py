"""Large problems: products with the operators, and preconditioned conjugate gradients."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from .._optim.conjugate_gradients import conjugate_gradients, inner
from .._runtime.arrays import Array, divide, is_complex, like, namespace, zeros
from .._runtime.memory import batches
from ..operators._linear_map import LinearMap
from .analysis import Analysis
from .dense_system import as_real
from .problem import Data, Settings, System

MAX_INNER_ITER = 2000
_NORM_MARGIN = 1.1
_MAX_GRAM_SIZE = 3000
_ROUGH_INVERSE_ITER = 20


class MatrixFreeSystem(System):
    """What large systems share: the analysis Gram matrix is bounded by a circular convolution."""

    _projection_error = 1e-13

    def __init__(self, analysis: Analysis, grid: tuple[int, ...] | None, gain: float) -> None:
        self.analysis, self.grid = analysis, grid
        self.natural_alpha = (gain or 1) / (analysis.squared_norm or 1)
        bound = np.array([_NORM_MARGIN * analysis.squared_norm])
        if grid is not None and grid == analysis.grid:
            bound = analysis.operator._power_spectrum().ravel()
        self._bound = like(bound, analysis.probe())

    def _spectra(self, signals: Array) -> Array:
        if self.grid is None:
            return signals
        xp, axes = namespace(signals), tuple(range(1, len(self.grid) + 1))
        spectra = xp.fft.rfftn(xp.reshape(signals, (-1, *self.grid)), axes=axes, norm="ortho")
        return xp.reshape(spectra, (signals.shape[0], -1))

    def _signals(self, spectra: Array) -> Array:
        if self.grid is None:
            return spectra
        xp, axes = namespace(spectra), tuple(range(1, len(self.grid) + 1))
        halves = xp.reshape(spectra, (spectra.shape[0], *self.grid[:-1], -1))
        signals = xp.fft.irfftn(halves, s=self.grid, axes=axes, norm="ortho")
        return xp.reshape(signals, (-1, math.prod(self.grid)))

    def _filter(self, response: Array, signals: Array) -> Array:
        return self._signals(self._spectra(signals) * response)

    @abstractmethod
    def _preconditioner(self, alpha: Array | None) -> Callable[[Array], Array]:
        """Approximate the inverse Hessian; for an exact fit, within the null space."""

    def _hessian(self, weights: Array, alpha: Array | None, signals: Array) -> Array:
        image = self.analysis.adjoint(weights * self.analysis.forward(signals))
        if alpha is None:
            return image
        return image + self.measure_adjoint(self.measure(signals) / alpha)

    def least_squares(
        self, weights: Array, alpha: Array | None, values: Array, start: Array, accuracy: float
    ) -> tuple[Array, Array]:
        descent = -self._hessian(weights, None, start)
        if alpha is not None:
            descent += self.measure_adjoint((values - self.measure(start)) / alpha)
        hessian, precondition = partial(self._hessian, weights, alpha), self._preconditioner(alpha)
        noise = (
            self._projection_error / (self.analysis.squared_norm or 1) ** 0.5
            if alpha is None
            else 0.0
        )
        change, solved = conjugate_gradients(
            hessian, precondition, descent, accuracy, MAX_INNER_ITER, noise
        )
        return start + change, solved

    def has_blind_spot(self) -> bool:
        """Try a constant, and what is left of noise after its visible part is solved for."""
        noise = self.analysis.probe()
        alpha = zeros((1, 1), noise) + self.natural_alpha
        hessian = partial(self._hessian, 1.0, alpha)
        visible, _ = conjugate_gradients(
            hessian, self._preconditioner(alpha), hessian(noise), 1e-11, 100
        )
        for candidate in (noise - visible, namespace(noise).ones_like(noise)):
            size = float(inner(candidate, candidate)[0, 0])
            response = float(inner(candidate, hessian(candidate))[0, 0])
            if size > 1e-6 and response <= 1e-14 * size * self.analysis.squared_norm:
                return True
        return False


class FourierSystem(MatrixFreeSystem):
    """Fourier samples of a real signal, each of which also gives its conjugate frequency.

    The coordinates are the real and imaginary parts of the known entries of the half spectrum,
    scaled so that distances are those between the user's measurements.
    """

    stiffness = 1e6

    def __init__(self, measurement: LinearMap, analysis: Analysis, mask: np.ndarray) -> None:
        super().__init__(analysis, mask.shape, 1.0)
        self._measurement = measurement
        mirrored = np.roll(np.flip(mask), 1, axis=tuple(range(mask.ndim)))
        self.n_measurements = int(np.count_nonzero(mask | mirrored))
        columns = np.arange(mask.shape[-1] // 2 + 1)
        power = ((mask.astype(float) + mirrored) / 2)[..., columns]
        copies = np.broadcast_to(np.where(2 * columns % mask.shape[-1], 2, 1), power.shape).ravel()
        power, known = power.ravel(), np.flatnonzero(power)
        place = partial(like, reference=self._bound)
        self._power, self._known = place(power), place(known)
        self._sources = place(np.cumsum(power > 0) * (power > 0))
        self._gains = place(np.sqrt(power * copies)[known])
        self._copies = place(copies[known].astype(float))
        self._null_response = divide(
            place((power == 0).astype(float)), self._bound + 0 * self._power
        )

    def _gather(self, spectra: Array) -> Array:
        return as_real(namespace(spectra).take(spectra, self._known, axis=1) * self._gains, True)

    def _scatter(self, values: Array, factors: Array) -> Array:
        xp, half = namespace(values), values.shape[1] // 2
        values = xp.astype(values, xp.complex128)
        known = (values[:, :half] + 1j * values[:, half:]) * factors
        return xp.take(xp.concat([0 * known[:, :1], known], axis=1), self._sources, axis=1)

    def reduce(self, measurements: Array, settings: Settings) -> Data:
        xp = namespace(measurements)
        back = self._measurement.adjoint(measurements)
        spectra = self._spectra(xp.real(back) if is_complex(back) else back)
        spectra = spectra * divide(xp.ones_like(self._power), self._power)
        rest = xp.abs(measurements - self._measurement.forward(self._signals(spectra)))
        return Data(self._gather(spectra), inner(rest, rest))

    def measure(self, signals: Array) -> Array:
        return self._gather(self._spectra(signals))

    def measure_adjoint(self, values: Array) -> Array:
        return self._signals(self._scatter(values, self._gains / self._copies))

    def pseudo_inverse(self, values: Array) -> Array:
        return self._signals(self._scatter(values, 1 / self._gains))

    def descend(self, gradient: Array, values: Array, balance: Array) -> tuple[Array, Array]:
        spectra = self._spectra(gradient) + self._scatter(values, self._gains / self._copies)
        spectra *= 1 / (self._bound + balance * self._power)
        return self._signals(spectra), self._gather(spectra)

    def _preconditioner(self, alpha: Array | None) -> Callable[[Array], Array]:
        if alpha is None:
            return partial(self._filter, self._null_response)
        return partial(self._filter, 1 / (self._bound + self._power / alpha))

    def has_blind_spot(self) -> bool:
        xp = namespace(self._power)
        unseen = (self._power == 0) & (self._bound <= 1e-24 * self.analysis.squared_norm)
        return bool(xp.any(unseen)) or super().has_blind_spot()


class GeneralSystem(MatrixFreeSystem):
    """Any measurement operator. Exact fits need its pseudo-inverse, found in one of three ways.

    Orthogonal rows, or nearly so, take a few steps of conjugate gradients. Otherwise a small Gram
    matrix is inverted once, and a large one leaves conjugate gradients to run their course.
    """

    stiffness = 1.0

    def __init__(self, measurement: LinearMap, analysis: Analysis, cutoff: float) -> None:
        self._measurement, self._cutoff = measurement, cutoff
        self._projection_error = 10 * cutoff
        self._gain = _NORM_MARGIN * measurement.estimate_squared_norm()
        super().__init__(analysis, analysis.grid, self._gain)
        self._n_values = measurement.shape[0] * (2 if measurement.is_complex else 1)
        self.n_measurements = min(self._n_values, measurement.shape[1])
        values = self.measure(analysis.probe())
        self._mean_gain = float(inner(values, values)[0, 0]) / measurement.shape[1]

    def reduce(self, measurements: Array, settings: Settings) -> Data:
        real = as_real(measurements, self._measurement.is_complex)
        values = real
        if settings.is_exact or (settings.max_error > 0 and self._inverts_cheaply()):
            values = self.measure(self.pseudo_inverse(real))
        return Data(values, inner(real - values, real - values))

    def measure(self, signals: Array) -> Array:
        return as_real(self._measurement.forward(signals), self._measurement.is_complex)

    def measure_adjoint(self, values: Array) -> Array:
        if not self._measurement.is_complex:
            return self._measurement.adjoint(values)
        xp, half = namespace(values), values.shape[1] // 2
        values = xp.astype(values, xp.complex128)
        return xp.real(self._measurement.adjoint(values[:, :half] + 1j * values[:, half:]))

    def pseudo_inverse(self, values: Array) -> Array:
        if self._inverse_gram is not None:
            return self.measure_adjoint(values @ self._inverse_gram)
        return self._iterate_pseudo_inverse(values, self._few_steps or MAX_INNER_ITER)[0]

    def rough_pseudo_inverse(self, values: Array) -> Array:
        if self._inverts_cheaply():
            return self.pseudo_inverse(values)
        return self._iterate_pseudo_inverse(values, _ROUGH_INVERSE_ITER)[0]

    def _inverts_cheaply(self) -> bool:
        return self._few_steps is not None or self._inverse_gram is not None

    def _iterate_pseudo_inverse(self, values: Array, max_iter: int) -> tuple[Array, Array]:
        def gram(signals: Array) -> Array:
            return self.measure_adjoint(self.measure(signals))

        back = self.measure_adjoint(values)
        return conjugate_gradients(gram, lambda rows: rows, back, self._cutoff, max_iter)

    @cached_property
    def _few_steps(self) -> int | None:
        values = self.measure(self.analysis.probe())
        return next(
            (n for n in (1, 2, 4) if bool(self._iterate_pseudo_inverse(values, n)[1][0, 0])), None
        )

    @cached_property
    def _inverse_gram(self) -> Array | None:
        if self._few_steps or self._n_values > _MAX_GRAM_SIZE:
            return None
        xp = namespace(self._bound)
        identity = like(np.eye(self._n_values), self._bound)
        parts = batches(self._n_values, 256 * self.analysis.shape[1])
        gram = xp.concat([self.measure(self.measure_adjoint(identity[part, :])) for part in parts])
        energies, axes = xp.linalg.eigh(gram)
        kept = xp.astype(energies > self._cutoff * energies[-1], energies.dtype)
        return (axes * divide(kept, energies)) @ axes.T

    def descend(self, gradient: Array, values: Array, balance: Array) -> tuple[Array, Array]:
        response = 1 / (self._bound + balance * self._gain)
        step = self._filter(response, gradient + self.measure_adjoint(values))
        return step, self.measure(step)

    def _preconditioner(self, alpha: Array | None) -> Callable[[Array], Array]:
        """Stand in for the measurements by a multiple of the identity."""
        shift = self._mean_gain / self.natural_alpha
        if alpha is not None:
            shift = 1 / (1 / shift + alpha / self._mean_gain)
            return partial(self._filter, 1 / (self._bound + shift))
        response = 1 / (self._bound + shift)
        return lambda rows: self._unseen(self._filter(response, self._unseen(rows)))

    def _unseen(self, signals: Array) -> Array:
        return signals - self.pseudo_inverse(self.measure(signals))
