"""The linear map from codes to the models of all patches, on a `PaddedGrid` and any device.

Codes are ``(n_samples, n_atoms, *grid)``, and patches are the columns of a matrix, as in
`model.patches`. Solvers under theta have faster ways, and use none of this.
"""

import math

from ...._runtime.arrays import Array, device_of, namespace, sample_sum
from ...._runtime.memory import require_memory
from ...model.convolution import Convolution
from ...model.geometry import crop, fold_atoms, pad_end
from ...model.patches import extract_patches, overlap_add
from ...model.windows import extend, patch_windows
from ...objective.problems import PatchProblem
from .padded_grid import PaddedGrid

_WORKING_COPIES = 8
_SPECTRAL_COPIES = 5


def patch_bytes(problem: PatchProblem) -> float:
    """Return a sample's working memory. Its patches outweigh its codes if atoms are few."""
    n_atoms, *patch_shape = problem.atoms.shape
    n_points = math.prod(map(max, problem.spatial, problem.code_shape[1:]))
    item_bytes = namespace(problem.signals).finfo(problem.signals.dtype).bits / 8
    return item_bytes * _WORKING_COPIES * n_points * (n_atoms + math.prod(patch_shape))


def patch_models(problem: PatchProblem) -> "BlendedModels | WeightedModels":
    return BlendedModels(problem) if problem.stripe_weights is None else WeightedModels(problem)


class BlendedModels:
    """The blend by theta, (34) of Rey-Otero, Sulam and Elad."""

    def __init__(self, problem: PatchProblem) -> None:
        self.padded = padded = PaddedGrid.of(problem)
        self.xp, self._atom_shape = namespace(padded.atoms), problem.atoms.shape[2:]
        self.energy = (padded.own**2 + padded.overlap) * sample_sum(padded.atoms**2)
        """The sum of squares that a unit coefficient of each atom adds to all patches."""

    def apply(self, codes: Array) -> Array:
        xp, atoms = self.xp, self.padded.atoms
        needles = xp.reshape(codes, (*codes.shape[:2], -1))
        return self._blend(xp.reshape(atoms, (atoms.shape[0], -1)).T @ needles)

    def atom_adjoint(self, codes: Array, patches: Array) -> Array:
        """The adjoint of `apply` as a map of the atoms."""
        xp, needles = self.xp, self.xp.reshape(codes, (*codes.shape[:2], -1))
        sums = xp.sum(needles @ xp.matrix_transpose(self._blend(patches)), axis=0)
        sums = xp.reshape(sums, self.padded.atoms.shape)
        for axis, length in enumerate(self._atom_shape, start=2):  # Unfolds long circular atoms.
            taps = xp.arange(length, device=device_of(sums))
            sums = xp.take(sums, taps % sums.shape[axis], axis=axis)
        return sums

    def _blend(self, slices: Array) -> Array:
        padded = self.padded
        signals = padded.shared * overlap_add(slices, padded.patches)
        return padded.own * slices + extract_patches(signals, padded.patches)


class WeightedModels:
    """General weights, (33) of the paper: a convolution with a channel for each tap of a patch."""

    def __init__(self, problem: PatchProblem) -> None:
        self.padded = padded = PaddedGrid.of(problem)
        self.xp = xp = namespace(padded.atoms)
        atoms, grid = problem.atoms, padded.patches.lengths
        n_atoms, size = atoms.shape[0], math.prod(atoms.shape[1:])
        require_memory(
            xp.finfo(atoms.dtype).bits
            / 8
            * _SPECTRAL_COPIES
            * math.prod(grid)
            * n_atoms
            * (size + n_atoms),
            "stripe_weights, which need the spectrum of every atom at every tap of a patch,",
            "Use smaller samples, or theta in their place.",
        )
        self._leads = leads = tuple(length - 1 for length in atoms.shape[2:])
        self._axes = tuple(range(-len(leads), 0))
        self._weights = xp.flip(problem.stripe_weights, axis=self._axes)[:, None, ...]
        for axis, lead, width in zip(self._axes, leads, padded.patches.widths, strict=True):
            atoms = extend(atoms, axis, lead, 2 * lead + width, circular=False)
        self._shifts = patch_windows(atoms.shape[2:], padded.patches.widths, "valid")
        shifted = extract_patches(atoms, self._shifts)
        kernels = xp.reshape(shifted, (*shifted.shape[:2], *self._shifts.counts)) * self._weights
        kernels = pad_end(fold_atoms(kernels, grid, "circular"), grid)
        self.kernels = xp.roll(kernels, tuple(-lead for lead in leads), axis=self._axes)
        """``(n_atoms, patch size, *grid)``: what each atom at the origin adds to each patch."""
        self.convolution = Convolution(self.kernels, grid, "circular")
        self.energy = self.convolution.energy

    def apply(self, codes: Array) -> Array:
        patches = self.convolution.apply(codes)
        return self.xp.reshape(patches, (*patches.shape[:2], -1))

    def atom_adjoint(self, codes: Array, patches: Array) -> Array:
        xp, convolution = self.xp, self.convolution
        lags = convolution.atom_adjoint(convolution.to_spectrum(codes), self.as_maps(patches))
        for axis, lead in zip(self._axes, self._leads, strict=True):
            wanted = xp.arange(-lead, lead + 1, device=device_of(lags))
            lags = xp.take(lags, wanted % lags.shape[axis], axis=axis)
        lags = xp.reshape(lags * self._weights, (*lags.shape[:2], math.prod(self._shifts.counts)))
        sums = overlap_add(lags, self._shifts)
        sums = xp.roll(sums, tuple(-lead for lead in self._leads), axis=self._axes)
        return crop(sums, tuple(lead + 1 for lead in self._leads))

    def as_maps(self, columns: Array) -> Array:
        return self.xp.reshape(columns, (*columns.shape[:2], *self.padded.patches.lengths))
