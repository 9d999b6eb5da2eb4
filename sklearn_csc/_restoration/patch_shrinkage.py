"""Sparse coding of every patch under orthonormal atoms, and averaging of the results.

This is the ``theta = 1`` end of the patch-constrained model. With orthonormal atoms each needle's
code is a shrinkage of its correlations, so even an l0 penalty, which unlike l1 does not dim what
it keeps, is solved exactly in one pass. The first atom is constant and is never shrunk, which
carries the low frequencies. Channels are decorrelated, and then share their atoms.
"""

import math

import numpy as np

from .._convolutional.model.stripes import Bands
from .._convolutional.model.windows import patch_windows
from .._runtime.threads import ThreadPool, check_cancelled

_BAND_ENTRIES = 2**18
_TRAINING_PATCHES = 20_000
_INERTIA = 1e-4


class PatchShrinkage:
    """The atoms for one signal, and the passes over its patches."""

    def __init__(self, signal: np.ndarray, atoms: np.ndarray, pool: ThreadPool) -> None:
        self._shape, self._pool = atoms.shape[1:], pool
        self._atoms = atoms.reshape(len(atoms), -1).astype(signal.dtype)
        flat = signal.reshape(len(signal), -1)
        self._colours = np.linalg.eigh(np.atleast_2d(np.cov(flat, bias=True)))[1].astype(flat.dtype)
        padded = [n + 2 * (m - 1) for n, m in zip(signal.shape[1:], self._shape, strict=True)]
        patches = patch_windows(padded, self._shape, "valid")
        row = len(signal) * len(atoms) * math.prod(patches.counts[1:])
        self._bands = Bands(patches, -(-_BAND_ENTRIES // row))

    def adapt(self, signal: np.ndarray, threshold: float, n_steps: int) -> None:
        """Rotate all atoms but the first towards sparser codes, by coding and Procrustes steps."""
        axes = tuple(range(2, signal.ndim + 1))
        patches = np.lib.stride_tricks.sliding_window_view(self._pad(signal), self._shape, axes)
        places = patches.shape[: signal.ndim + 1]
        chosen = np.random.default_rng(0).choice(
            math.prod(places), min(math.prod(places), _TRAINING_PATCHES), replace=False
        )
        examples = patches[np.unravel_index(chosen, places)].reshape(len(chosen), -1)
        examples, identity = examples @ self._atoms[1:].T, np.eye(len(self._atoms) - 1)
        rotation = identity.astype(signal.dtype)
        for _ in range(n_steps if len(identity) else 0):
            check_cancelled()
            codes = examples @ rotation.T
            codes *= np.abs(codes) > threshold
            pull = (codes.T @ examples).astype(np.float64)
            # The inertia holds the atoms that no patch uses where they are.
            left, _, right = np.linalg.svd(pull + _INERTIA * len(chosen) * threshold**2 * rotation)
            rotation = (left @ right).astype(signal.dtype)
        self._atoms[1:] = rotation @ self._atoms[1:]

    def shrink(
        self, signal: np.ndarray, threshold: float, pilot: np.ndarray | None = None
    ) -> np.ndarray:
        """Drop the coefficients under the threshold, and trust the sparser patches more.

        With a ``pilot``, scale each by the Wiener gain for noise of the threshold's size instead.
        """
        bands, slabs = self._bands, self._bands.cut(self._pad(signal))
        guides = None if pilot is None else bands.cut(self._pad(pilot))
        sums, trusts = list(slabs), list(slabs)

        def visit(band: int) -> None:
            codes = self._atoms @ bands.columns(slabs[band])
            if guides is None:
                gains = (np.abs(codes) > threshold).astype(codes.dtype)
            else:
                power = np.square(self._atoms @ bands.columns(guides[band]))
                gains = power / (power + threshold**2)
            gains[:, 0] = 1
            trusts[band] = 1 / np.einsum("ckp,ckp->cp", gains, gains)[:, None]
            gains *= trusts[band]
            codes *= gains
            sums[band] = bands.slab(self._atoms.T @ codes)

        self._pool.map(visit, range(len(slabs)))
        trust = np.concatenate(trusts, axis=2).reshape(len(signal), 1, *bands.windows.counts)
        average = bands.join(sums) / bands.windows.spread(trust)
        inside = (
            slice(m - 1, m - 1 + n) for n, m in zip(signal.shape[1:], self._shape, strict=True)
        )
        return np.tensordot(self._colours, average[:, 0][(..., *inside)], 1)

    def _pad(self, signal: np.ndarray) -> np.ndarray:
        """Return the decorrelated channels as mirrored samples of one channel."""
        margins = [(0, 0), *((m - 1, m - 1) for m in self._shape)]
        return np.pad(np.tensordot(self._colours.T, signal, 1), margins, "symmetric")[:, None]
