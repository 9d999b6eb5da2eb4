"""Sparse coding of patches under orthonormal atoms.

This is the ``theta = 1`` end of the patch-constrained model. With orthonormal atoms each needle's
code is a shrinkage of its correlations, so even an l0 penalty, which unlike l1 does not dim what
it keeps, is solved exactly in one pass. The first atom is constant and is never shrunk, which
carries the low frequencies. Channels share their atoms, and should be decorrelated first.
"""

from typing import Any

import numpy as np

from .patches import Estimates, Patches

_TRAINING_PATCHES = 20_000
_PATCHES_IN_A_TASK = 2_000
_INERTIA = 1e-4


class PatchShrinkage:
    """The atoms for one signal, and the passes over its patches."""

    def __init__(self, patches: Patches, atoms: np.ndarray) -> None:
        self._patches, self._atoms = patches, atoms.reshape(len(atoms), -1).copy()

    def adapt(self, signal: np.ndarray, threshold: float, n_steps: int) -> None:
        """Rotate all atoms but the first towards sparser codes, by coding and Procrustes steps."""
        starts = self._patches.sample(-(-_TRAINING_PATCHES // len(signal)))
        examples = np.concatenate(self._patches.read(signal, starts)) @ self._atoms[1:].T
        rotation = np.eye(len(self._atoms) - 1, dtype=signal.dtype)
        # The inertia holds the atoms that no patch uses where they are.
        inertia = _INERTIA * len(examples) * threshold**2
        parts = np.array_split(examples, -(-len(examples) // _PATCHES_IN_A_TASK))

        def correlate(part: np.ndarray) -> np.ndarray:
            codes = part @ rotation.T
            codes *= np.abs(codes) > threshold
            return (codes.T @ part).astype(np.float64)

        for _ in range(n_steps if len(rotation) else 0):
            correlation = sum(self._patches.in_order(correlate, parts), inertia * rotation)
            left, _, right = np.linalg.svd(correlation)
            rotation = (left @ right).astype(signal.dtype)
        self._atoms[1:] = rotation @ self._atoms[1:]

    def shrink(
        self,
        signal: np.ndarray,
        threshold: float,
        starts: np.ndarray,
        at: Any,
        pilot: np.ndarray | None = None,
    ) -> np.ndarray:
        """Drop the coefficients under the threshold, and trust the sparser patches more.

        Returns the entries ``at`` an index of the average of the patches with those ``starts``.
        With a ``pilot``, each is scaled by the Wiener gain for noise of the threshold's size.
        """
        patches, atoms = self._patches, self._atoms

        def estimate(starts: np.ndarray) -> Estimates:
            codes = patches.read(signal, starts) @ atoms.T
            if pilot is None:
                gains = (np.abs(codes) > threshold).astype(codes.dtype)
            else:
                power = np.square(patches.read(pilot, starts) @ atoms.T)
                gains = power / (power + threshold**2)
            gains[..., 0] = 1
            codes *= gains
            return starts, codes @ atoms, 1 / np.einsum("cpk,cpk->cp", gains, gains)

        return patches.average(estimate, patches.batches(starts, len(signal)), signal, at)
