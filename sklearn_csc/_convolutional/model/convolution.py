"""The convolutional dictionary on dense codes, by FFT, on any array namespace."""

from collections.abc import Sequence
from functools import cached_property

import scipy.fft

from ..._runtime.arrays import Array, device_of, divide, is_host, namespace, per_sample, sample_sum
from ..._runtime.memory import batches
from .geometry import code_lengths, crop, fold_atoms, pad_end

_MOST_MATRICES = 2**16
"""In one call of an eigensolver: CuPy's refuses a batch whose workspace is too large."""


class Convolution:
    """The map from codes to signals, and its adjoint.

    Every boundary is a circular convolution on ``grid``, of which signals and codes each fill
    the leading corner.
    """

    def __init__(
        self, atoms: Array, spatial: Sequence[int], boundary: str, n_threads: int = 1
    ) -> None:
        self.xp = xp = namespace(atoms)
        self._fft = scipy.fft if is_host(atoms) else xp.fft
        self._options = {"workers": n_threads} if is_host(atoms) else {}
        self.spatial, self.atom_shape = tuple(spatial), tuple(atoms.shape[2:])
        self.code_lengths = code_lengths(spatial, atoms.shape[2:], boundary)
        self.code_shape = (atoms.shape[0], *self.code_lengths)
        self.axes = tuple(range(-len(spatial), 0))
        self.grid = self.spatial
        if boundary != "circular":
            longer = map(max, spatial, self.code_lengths)
            self.grid = tuple(scipy.fft.next_fast_len(n, real=True) for n in longer)
        self.lead = tuple(m - 1 if boundary == "full" else 0 for m in atoms.shape[2:])
        """How far an atom's first sample lies before its code entry."""
        folded = fold_atoms(atoms, spatial, boundary)
        self.energy = sample_sum(folded**2)
        placed = xp.roll(pad_end(folded, self.grid), tuple(-m for m in self.lead), axis=self.axes)
        self.spectra = self.to_spectrum(placed)

    def apply(self, codes: Array) -> Array:
        """Sum each code map convolved with its atom."""
        return crop(self.from_spectrum(self.mix(self.to_spectrum(codes))), self.spatial)

    def adjoint(self, signals: Array) -> Array:
        """Correlate signals with every atom."""
        return crop(self.from_spectrum(self.unmix(self.to_spectrum(signals))), self.code_lengths)

    def atom_adjoint(self, code_spectra: Array, signals: Array) -> Array:
        """Correlate signals with their codes: the adjoint of the model as a map of the atoms."""
        xp, spectra, conjugates = self.xp, self.to_spectrum(signals), self.xp.conj(code_spectra)
        channels = [
            xp.sum(conjugates * spectra[:, c : c + 1, ...], axis=0) for c in range(spectra.shape[1])
        ]
        lags = self.from_spectrum(xp.stack(channels, axis=1))
        for axis, length, lead, period in zip(
            self.axes, self.atom_shape, self.lead, self.grid, strict=True
        ):
            lags = xp.take(
                lags, (xp.arange(length, device=device_of(lags)) - lead) % period, axis=axis
            )
        return lags

    def to_spectrum(self, array: Array) -> Array:
        """Transform the spatial axes, padded with zeros to the grid."""
        return self._fft.rfftn(array, s=self.grid, axes=self.axes, **self._options)

    def from_spectrum(self, spectrum: Array) -> Array:
        """Transform back to the whole grid."""
        return self._fft.irfftn(spectrum, s=self.grid, axes=self.axes, **self._options)

    def mix(self, code_spectra: Array) -> Array:
        """``apply`` in the Fourier domain."""
        channels = [
            self.xp.sum(code_spectra * self.spectra[:, channel, ...], axis=1)
            for channel in range(self.spectra.shape[1])
        ]
        return self.xp.stack(channels, axis=1)

    def unmix(self, signal_spectra: Array) -> Array:
        """``adjoint`` in the Fourier domain."""
        total = signal_spectra[:, :1, ...] * self._conjugates[:, 0, ...]
        for channel in range(1, self.spectra.shape[1]):
            total += (
                signal_spectra[:, channel : channel + 1, ...] * self._conjugates[:, channel, ...]
            )
        return total

    def channel_gram(self, atom_scales: Array) -> Array:
        """Return ``D diag(atom_scales) D*`` at each frequency, as ``(*frequencies, C, C)``."""
        xp, order = self.xp, (*range(2, self.spectra.ndim), 1, 0)
        scaled = xp.permute_dims(self.spectra * per_sample(atom_scales, self.spectra), order)
        return scaled @ xp.matrix_transpose(xp.permute_dims(self._conjugates, order))

    def channel_eigensystem(self, atom_scales: Array) -> tuple[Array, Array | None]:
        """Return the eigenvalues and eigenvectors of `channel_gram`; no vectors for one channel."""
        xp, gram = self.xp, self.channel_gram(atom_scales)
        if gram.shape[-1] == 1:
            return xp.abs(gram[..., 0]), None
        values, vectors = zip(*map(xp.linalg.eigh, _stacks(gram)), strict=True)
        return (
            xp.reshape(xp.abs(xp.concat(values)), gram.shape[:-1]),
            xp.reshape(xp.concat(vectors), gram.shape),
        )

    def safe_steps(self) -> Array:
        """Return a gradient step for each atom, ``(n_atoms, 1, ...)``, whatever their norms."""
        xp = self.xp
        scales = divide(xp.ones_like(self.energy), self.energy)
        gram = self.channel_gram(scales)
        eigenvalues = xp.abs if gram.shape[-1] == 1 else xp.linalg.eigvalsh
        largest = xp.max(xp.concat([eigenvalues(stack) for stack in _stacks(gram)]))
        return xp.reshape(divide(scales, largest), (-1,) + (1,) * len(self.spatial))

    @cached_property
    def _conjugates(self) -> Array:
        return self.xp.conj(self.spectra)


def _stacks(matrices: Array) -> list[Array]:
    flat = namespace(matrices).reshape(matrices, (-1, *matrices.shape[-2:]))
    return [flat[part, ...] for part in batches(flat.shape[0], 1, budget=_MOST_MATRICES)]
