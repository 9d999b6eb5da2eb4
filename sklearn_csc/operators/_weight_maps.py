"""Linear maps that are given by trainable coefficients: a whole matrix, or one cyclic kernel.

Both kinds act on the last axis of an array and have the same methods, so that a network keeps
the structure of its measurement operator without knowing which one it is. Coefficients and
arrays are both real or both complex.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from .._runtime.arrays import Array, is_complex, like, namespace
from .._runtime.memory import require_memory
from ._row_operator import conjugate, fft_of


class Spectrum(NamedTuple):
    """The singular values of a map on the host, and filtering in its left singular basis."""

    values: np.ndarray
    shares: np.ndarray
    """The fraction of the input space that belongs to each value."""
    filter: Callable[[Array, np.ndarray], Array]
    """Multiply each singular component of some outputs by a gain."""


class MatrixMap:
    """Multiplication by the matrix ``coefficients``."""

    def __init__(self, coefficients: Array) -> None:
        self.coefficients = coefficients
        self.shape = (int(coefficients.shape[0]), int(coefficients.shape[1]))

    @cached_property
    def _conjugate(self) -> Array:
        return conjugate(self.coefficients)

    def similar(self, coefficients: Array) -> Self:
        """Return a map of the same kind with other coefficients."""
        return type(self)(coefficients)

    def on_inputs(self, coefficients: Array) -> Self:
        """Return a map of the same kind from this one's inputs to themselves."""
        return type(self)(coefficients)

    def identity(self) -> np.ndarray:
        """Return the coefficients that make ``on_inputs`` the identity."""
        return np.eye(self.shape[1])

    def forward(self, inputs: Array) -> Array:
        return on_rows(lambda rows: rows @ self.coefficients.T, inputs)

    def adjoint(self, outputs: Array) -> Array:
        return on_rows(lambda rows: rows @ self._conjugate, outputs)

    def gradient(self, outputs: Array, inputs: Array) -> Array:
        """Differentiate the inner product of ``outputs`` and ``forward(inputs)``."""
        return _rows(outputs).T @ conjugate(_rows(inputs))

    def map_columns(self, function: Callable[[Array], Array]) -> Self:
        """Return the map followed by ``function``, which is a filter of its spectrum."""
        return self.similar(function(self.coefficients.T).T)

    def dense(self) -> Array:
        return self.coefficients

    def spectrum(self) -> Spectrum:
        basis, values, _ = np.linalg.svd(self.coefficients, full_matrices=False)

        def filter(outputs: Array, gains: np.ndarray) -> Array:
            analysis = MatrixMap(like(basis.conj().T, outputs))
            return analysis.adjoint(analysis.forward(outputs) * like(gains, outputs))

        return Spectrum(values, np.full(len(values), 1 / self.shape[1]), filter)


class CyclicMap:
    """The top left corner, of a given shape, of the circulant matrix of ``coefficients``."""

    def __init__(self, coefficients: Array, shape: tuple[int, int]) -> None:
        self.coefficients = coefficients
        self.shape = shape
        self._period = int(coefficients.shape[0])
        fft = fft_of(coefficients)
        self._fft, self._inverse_fft = (
            (fft.fft, fft.ifft) if is_complex(coefficients) else (fft.rfft, fft.irfft)
        )
        self._response = self._transform(coefficients)

    def similar(self, coefficients: Array) -> Self:
        """Return a map of the same kind with other coefficients."""
        return type(self)(coefficients, self.shape)

    def on_inputs(self, coefficients: Array) -> Self:
        """Return a map of the same kind from this one's inputs to themselves."""
        return type(self)(coefficients, (self.shape[1], self.shape[1]))

    def identity(self) -> np.ndarray:
        """Return the coefficients that make ``on_inputs`` the identity."""
        return np.eye(1, self._period)[0]

    def forward(self, inputs: Array) -> Array:
        return self._filter(inputs, self._response)[..., : self.shape[0]]

    def adjoint(self, outputs: Array) -> Array:
        return self._filter(outputs, namespace(outputs).conj(self._response))[..., : self.shape[1]]

    def gradient(self, outputs: Array, inputs: Array) -> Array:
        """Differentiate the inner product of ``outputs`` and ``forward(inputs)``."""
        xp = namespace(inputs)
        products = self._transform(outputs) * xp.conj(self._transform(inputs))
        return self._inverse_fft(xp.sum(_rows(products), axis=0), n=self._period)

    def map_columns(self, function: Callable[[Array], Array]) -> Self:
        """Return the map followed by ``function``, which is a filter of its spectrum."""
        return self.similar(function(self.coefficients))

    def dense(self) -> Array:
        n_rows, n_columns = self.shape
        require_memory(
            24.0 * n_rows * n_columns, f"A convolution of shape {self.shape} as a matrix"
        )
        lags = (np.arange(n_rows)[:, None] - np.arange(n_columns)) % self._period
        xp = namespace(self.coefficients)
        entries = xp.take(self.coefficients, like(lags.ravel(), self.coefficients))
        return xp.reshape(entries, self.shape)

    def spectrum(self) -> Spectrum:
        """Return the spectrum of the whole circulant matrix, which bounds the corner's."""
        is_paired = 2 * np.arange(len(self._response)) % self._period > 0
        is_paired &= not is_complex(self.coefficients)

        def filter(outputs: Array, gains: np.ndarray) -> Array:
            on_device = self.similar(like(self.coefficients, outputs))
            return on_device._filter(outputs, like(gains, outputs))

        return Spectrum(np.abs(self._response), (1 + is_paired) / self._period, filter)

    def _transform(self, values: Array) -> Array:
        return self._fft(values, n=self._period)

    def _filter(self, values: Array, response: Array) -> Array:
        transformed = self._transform(values)
        transformed *= response
        return self._inverse_fft(transformed, n=self._period)


WeightMap: TypeAlias = MatrixMap | CyclicMap


def moved(weights: WeightMap, reference: Array) -> WeightMap:
    """Return a map with the device and precision of ``reference``."""
    return weights.similar(like(weights.coefficients, reference))


def on_rows(product: Callable[[Array], Array], batch: Array) -> Array:
    """Apply a function of a matrix of rows along the last axis of ``batch``, in one call."""
    return namespace(batch).reshape(product(_rows(batch)), (*batch.shape[:-1], -1))


def _rows(batch: Array) -> Array:
    return namespace(batch).reshape(batch, (-1, batch.shape[-1]))
