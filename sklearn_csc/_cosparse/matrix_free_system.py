"""Large problems: products with the operators, and preconditioned conjugate gradients."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from .._optim.conjugate_gradients import conjugate_gradients, inner
from .._runtime.arrays import Array, divide, like, namespace, zeros
from .._runtime.memory import batches
from ..operators._linear_map import LinearMap
from ..operators._real_form import as_complex, as_real
from ..operators._row_operator import RowOperator
from .analysis import Analysis
from .basis import NORM_MARGIN, Basis, ComplexFourierBasis, FourierBasis, basis_for
from .problem import Data, Settings, System

MAX_INNER_ITER = 2000
_MAX_GRAM_SIZE = 3000
_ROUGH_INVERSE_ITER = 3
_N_PROBES = 4
_POWER_ITERATIONS = 30
_PATIENCE = 150
"""The steps of conjugate gradients in which an operator must all but invert, for an exact fit."""


class MatrixFreeSystem(System):
    """What large systems share: least squares by conjugate gradients, preconditioned in a basis."""

    _projection_error = 1e-13

    def __init__(self, measurement: LinearMap, analysis: Analysis, basis: Basis) -> None:
        self._measurement, self.analysis, self.basis = measurement, analysis, basis

    @cached_property
    def in_single_precision(self) -> System:
        analysis = self.analysis
        reference = zeros((0,), analysis.reference, namespace(analysis.reference).float32)
        return self._similar(
            LinearMap(self._measurement.operator, reference),
            Analysis(analysis.source, reference, analysis.isotropic, analysis.n_parts),
        )

    @abstractmethod
    def _similar(self, measurement: LinearMap, analysis: Analysis) -> System:
        """Return a system of this kind, for the same operators in another precision."""

    def _filter(self, response: Array, signals: Array) -> Array:
        return self.basis.inverse(self.basis.forward(signals) * response)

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
        """Try constants and, unless the analysis sees all else, the unseen part of some noise."""
        xp, analysis = namespace(self.basis.bound), self.analysis
        noise, constants = analysis.probe(), analysis.free_constants
        if constants is not None:
            measured = self.measure(xp.concat([noise, constants]))
            least = float(xp.min(xp.linalg.svdvals(measured[1:, :])))
            if least <= 1e-7 * float(xp.linalg.vector_norm(measured[0, :])):
                return True
        if _sees_all_but_constants(analysis):
            return False
        alpha = zeros((1, 1), noise) + self.natural_alpha
        hessian = partial(self._hessian, 1.0, alpha)
        visible, _ = conjugate_gradients(
            hessian, self._preconditioner(alpha), hessian(noise), 1e-11, 100
        )
        rest = noise - visible
        size, response = (float(inner(rest, each)[0, 0]) for each in (rest, hessian(rest)))
        return size > 1e-6 and response <= 1e-14 * size * analysis.squared_norm


def _sees_all_but_constants(analysis: Analysis) -> bool:
    if analysis.grid is None:
        return False
    return bool(np.all(analysis.power_spectrum().ravel()[1:] > 1e-24 * analysis.squared_norm))


class FourierSystem(MatrixFreeSystem):
    """Fourier samples. For a real signal, each also gives its conjugate frequency.

    The coordinates are the real and imaginary parts of the known entries of the spectrum, or of
    its half for a real signal, scaled so that distances are those between the user's measurements.
    """

    stiffness = 1e6

    def __init__(self, measurement: LinearMap, analysis: Analysis, mask: np.ndarray) -> None:
        is_real = analysis.n_parts == 1
        basis = (FourierBasis if is_real else ComplexFourierBasis)(analysis, mask.shape)
        super().__init__(measurement, analysis, basis)
        self._mask, self.natural_alpha = mask, 1 / (analysis.squared_norm or 1)
        self.n_measurements, power, copies = 2 * int(mask.sum()), 1.0 * mask, np.ones(1)
        if is_real:
            mirrored = np.roll(np.flip(mask), 1, axis=tuple(range(mask.ndim)))
            self.n_measurements = int(np.count_nonzero(mask | mirrored))
            columns = np.arange(mask.shape[-1] // 2 + 1)
            power = ((power + mirrored) / 2)[..., columns]
            copies = np.where(2 * columns % mask.shape[-1], 2.0, 1.0)
        copies = np.broadcast_to(copies, power.shape).ravel()
        power, known = power.ravel(), np.flatnonzero(power)
        place = partial(like, reference=basis.bound)
        self.measurement_bound, self._known = place(power), place(known)
        self._sources = place(np.cumsum(power > 0) * (power > 0))
        self._gains = place(np.sqrt(power * copies)[known])
        self._copies = place(copies[known])
        self._null_response = divide(
            place((power == 0).astype(float)), basis.bound + 0 * self.measurement_bound
        )

    def _similar(self, measurement: LinearMap, analysis: Analysis) -> System:
        return FourierSystem(measurement, analysis, self._mask)

    def _gather(self, spectra: Array) -> Array:
        return as_real(namespace(spectra).take(spectra, self._known, axis=1) * self._gains)

    def _scatter(self, values: Array, factors: Array) -> Array:
        xp, known = namespace(values), as_complex(values) * factors
        return xp.take(xp.concat([0 * known[:, :1], known], axis=1), self._sources, axis=1)

    def reduce(self, measurements: Array, settings: Settings) -> Data:
        spectra = self.basis.forward(self._measurement.adjoint(measurements))
        power = self.measurement_bound
        spectra = spectra * divide(namespace(power).ones_like(power), power)
        rest = measurements - self._measurement.forward(self.basis.inverse(spectra))
        return Data(self._gather(spectra), inner(rest, rest))

    def measure(self, signals: Array) -> Array:
        return self._gather(self.basis.forward(signals))

    def measure_adjoint(self, values: Array) -> Array:
        return self.basis.inverse(self._scatter(values, self._gains / self._copies))

    def pseudo_inverse(self, values: Array) -> Array:
        return self.basis.inverse(self._scatter(values, 1 / self._gains))

    def descend(self, gradient: Array, values: Array, balance: Array) -> tuple[Array, Array]:
        spectra = self.basis.forward(gradient) + self._scatter(values, self._gains / self._copies)
        spectra *= 1 / (self.basis.bound + balance * self.measurement_bound)
        return self.basis.inverse(spectra), self._gather(spectra)

    def _preconditioner(self, alpha: Array | None) -> Callable[[Array], Array]:
        if alpha is None:
            return partial(self._filter, self._null_response)
        return partial(self._filter, 1 / (self.basis.bound + self.measurement_bound / alpha))

    def has_blind_spot(self) -> bool:
        xp = namespace(self.measurement_bound)
        unseen = (self.measurement_bound == 0) & (
            self.basis.bound <= 1e-24 * self.analysis.squared_norm
        )
        return bool(xp.any(unseen)) or super().has_blind_spot()


class GeneralSystem(MatrixFreeSystem):
    """Any measurement operator. Exact fits need its pseudo-inverse, found in one of three ways.

    Orthogonal rows, or nearly so, take a few steps of conjugate gradients. Otherwise a small Gram
    matrix is inverted once, and a large one leaves conjugate gradients to run their course.
    """

    stiffness = 1.0

    def __init__(self, measurement: LinearMap, analysis: Analysis, cutoff: float) -> None:
        super().__init__(measurement, analysis, basis_for(analysis))
        self._cutoff, self._projection_error = cutoff, 10 * cutoff
        self._n_values, self.n_measurements = measurement.shape[0], min(measurement.shape)

    def _similar(self, measurement: LinearMap, analysis: Analysis) -> System:
        return GeneralSystem(measurement, analysis, self._cutoff)

    @cached_property
    def _gain(self) -> float:
        return NORM_MARGIN * self._measurement.estimate_squared_norm() or 1.0

    @cached_property
    def natural_alpha(self) -> float:  # type: ignore[override]
        return self._gain / (self.analysis.squared_norm or 1)

    @cached_property
    def measurement_bound(self) -> Array:  # type: ignore[override]
        """The squared norm, or a diagonal in the basis if that is far tighter, as for a blur."""
        xp, basis, operator = namespace(self.basis.bound), self.basis, self._measurement.operator
        whole = zeros((1,), basis.bound) + self._gain
        is_known = isinstance(operator, RowOperator) and operator._squared_norm_bound()
        if self.analysis.grid is None or is_known:
            return whole
        noise = np.random.default_rng(0).normal(size=(_N_PROBES, self.analysis.shape[1]))
        probes = basis.forward(like(noise, whole))
        images = xp.abs(basis.forward(self._gram(basis.inverse(probes / xp.abs(probes)))))
        row_norms = xp.mean(images**2, axis=0) ** 0.5
        if float(xp.max(xp.abs(images - row_norms))) <= 1e-5 * self._gain:  # It is diagonal.
            return row_norms + 1e-3 * self._gain
        shape, vector = row_norms + 0.1 * self._gain, self.analysis.probe()
        for _ in range(_POWER_ITERATIONS):
            vector = self._filter(1 / shape, self._gram(vector / xp.linalg.vector_norm(vector)))
        bound = shape * (NORM_MARGIN * xp.linalg.vector_norm(vector))
        return bound if float(xp.mean(xp.log(bound / whole))) < -0.5 else whole

    def _gram(self, signals: Array) -> Array:
        return self.measure_adjoint(self.measure(signals))

    @cached_property
    def _mean_gain(self) -> float:
        values = self.measure(self.analysis.probe())
        return float(inner(values, values)[0, 0]) / self.analysis.shape[1]

    def reduce(self, measurements: Array, settings: Settings) -> Data:
        values = measurements
        if settings.is_exact or (settings.max_error > 0 and self._few_steps):
            values = self.measure(self.pseudo_inverse(measurements))
        return Data(values, inner(measurements - values, measurements - values))

    def measure(self, signals: Array) -> Array:
        return self._measurement.forward(signals)

    def measure_adjoint(self, values: Array) -> Array:
        return self._measurement.adjoint(values)

    def is_invertible(self) -> bool:
        if self._few_steps or self._n_values <= _MAX_GRAM_SIZE:
            return True
        values = self.measure(self.analysis.probe())
        return bool(self._iterate_pseudo_inverse(values, _PATIENCE, 1e-6)[1][0, 0])

    def pseudo_inverse(self, values: Array) -> Array:
        if self._inverse_gram is not None:
            return self.measure_adjoint(values @ self._inverse_gram)
        return self._iterate_pseudo_inverse(values, self._few_steps or MAX_INNER_ITER)[0]

    def rough_pseudo_inverse(self, values: Array) -> Array:
        n_steps = self._few_steps or _ROUGH_INVERSE_ITER
        return self._iterate_pseudo_inverse(values, n_steps)[0]

    def _iterate_pseudo_inverse(
        self, values: Array, max_iter: int, accuracy: float | None = None
    ) -> tuple[Array, Array]:
        back = self.measure_adjoint(values)
        return conjugate_gradients(
            self._gram, lambda rows: rows, back, accuracy or self._cutoff, max_iter
        )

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
        xp = namespace(self.basis.bound)
        identity = like(np.eye(self._n_values), self.basis.bound)
        parts = batches(self._n_values, 256 * self.analysis.shape[1])
        gram = xp.concat([self.measure(self.measure_adjoint(identity[part, :])) for part in parts])
        energies, axes = xp.linalg.eigh(gram)
        kept = xp.astype(energies > self._cutoff * energies[-1], energies.dtype)
        return (axes * divide(kept, energies)) @ axes.T

    def _preconditioner(self, alpha: Array | None) -> Callable[[Array], Array]:
        """Stand in for the measurements by a multiple of the identity."""
        shift = self._mean_gain / self.natural_alpha
        if alpha is not None:
            shift = 1 / (1 / shift + alpha / self._mean_gain)
            return partial(self._filter, 1 / (self.basis.bound + shift))
        response = 1 / (self.basis.bound + shift)
        return lambda rows: self._unseen(self._filter(response, self._unseen(rows)))

    def _unseen(self, signals: Array) -> Array:
        return signals - self.pseudo_inverse(self.measure(signals))
