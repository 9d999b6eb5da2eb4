"""A patch-constrained problem laid out on a circular grid, as ADMM and PPXA need it."""

import math
from typing import NamedTuple

import numpy as np

from ...._runtime.arrays import Array, like, namespace
from ...model.codes import as_dense
from ...model.geometry import crop, fold_atoms, pad_end
from ...model.windows import Windows, extend, patch_windows
from ...objective.problems import PatchProblem


class PaddedGrid(NamedTuple):
    """Any boundary as a circular one, with a needle and a patch at every point of a grid."""

    signals: Array
    observed: Array
    """Zero in the margins as well as at missing entries."""
    atoms: Array
    patches: Windows
    has_patch: Array
    """``(1, 1, *grid)``: one where the patch is the problem's own, else zero."""
    code_lengths: tuple[int, ...]
    """The problem's needles fill this leading corner of the grid, and the others stay zero."""
    own: float
    """The weight of a needle's atoms in its own patch, on top of ``shared``."""
    shared: float

    @classmethod
    def of(cls, problem: PatchProblem) -> "PaddedGrid":
        signals, observed = problem.signals, problem.data_weights
        observed = namespace(signals).ones_like(signals) if observed is None else observed
        atoms = fold_atoms(problem.atoms, problem.spatial, problem.boundary)
        real = patch_windows(problem.spatial, atoms.shape[2:], problem.boundary)
        has_patch = like(np.ones((1, 1, *real.counts)), signals)
        leads = [m - 1 if problem.boundary == "full" else 0 for m in atoms.shape[2:]]
        for axis, (lead, length) in enumerate(zip(leads, problem.spatial, strict=True), start=2):
            signals, observed, has_patch = (
                extend(part, axis, lead, lead + length, circular=False)
                for part in (signals, observed, has_patch)
            )
        patches = patch_windows(signals.shape[2:], atoms.shape[2:], "circular")
        own = problem.theta * math.prod(real.widths)
        lengths = problem.code_shape[1:]
        return cls(signals, observed, atoms, patches, has_patch, lengths, own, 1 - problem.theta)

    @property
    def overlap(self) -> float:
        """The sum of squares that a unit atom adds to all patches, beyond ``own**2``."""
        return self.shared * (2 * self.own + self.shared * math.prod(self.patches.widths))

    @property
    def limits(self) -> Array:
        """``(n_samples, 1, *grid)``: the observed count of each patch, or zero for no patch."""
        counts = namespace(self.signals).sum(self.observed, axis=1, keepdims=True)
        return self.patches.sums(counts) * self.has_patch

    @property
    def has_needle(self) -> Array:
        return pad_end(like(np.ones(self.code_lengths), self.signals), self.patches.lengths)

    @staticmethod
    def inside(signals: Array, spatial: tuple[int, ...]) -> Array:
        """Cut the margins off signals on the grid."""
        return signals[(..., *(slice(-length, None) for length in spatial))]

    def on_grid(self, codes: Array) -> Array:
        """Return the problem's flat rows, which may be sparse, as dense codes on the grid."""
        shape = (-1, self.atoms.shape[0], *self.code_lengths)
        dense = namespace(self.atoms).reshape(as_dense(codes, self.atoms), shape)
        return pad_end(dense, self.patches.lengths)

    def flat_codes(self, codes: Array) -> Array:
        """Return codes on the grid as the problem's flat rows."""
        return namespace(codes).reshape(crop(codes, self.code_lengths), (codes.shape[0], -1))
