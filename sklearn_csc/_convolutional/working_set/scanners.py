"""Two ways to correlate residuals with every atom: directly, or by FFT for large atoms."""

from typing import TypeAlias

import numpy as np
import scipy.fft

from ..._runtime.vectors import lanes, register_bytes
from .kernels.scan import (
    GROUP,
    STRETCH,
    Findings,
    Ridge,
    Sieve,
    Taps,
    Thresholds,
    scan,
    scan_correlations,
)
from .layout import SLACK, Layout, list_indices

# Measured costs for each position, in the direct way's multiply-adds.
_TRANSFORM_COST = 160
_PRODUCT_COST = 35
_CALL_COST_IN_POSITIONS = 2000
_MOST_SPECTRA_BYTES = 2**27


class _Direct:
    def __init__(
        self, layout: Layout, edges: np.ndarray, atoms: np.ndarray, supports: np.ndarray | None
    ) -> None:
        self.layout, self.edges, self.n_atoms = layout, edges, len(atoms)
        order = np.arange(len(atoms))
        if supports is not None:  # A group costs as much as all of its atoms reach.
            order = np.argsort(supports.reshape(len(atoms), -1).sum(axis=1), kind="stable")
        groups = (
            np.append(order, [order[-1]] * (-len(atoms) % GROUP)).astype(int).reshape(-1, GROUP)
        )
        values = (
            atoms.reshape(len(atoms), -1)[groups].swapaxes(1, 2).astype(layout.dtype, order="C")
        )
        used = None if supports is None else list_indices(supports[groups].any(axis=1))
        self.taps = Taps(values, layout.tap_offsets, _wide_lanes(layout.dtype), groups, used)

    def __call__(
        self,
        residuals: np.ndarray,
        thresholds: Thresholds,
        sieve: Sieve,
        findings: Findings,
        ridge: Ridge | None,
        cells: np.ndarray,
    ) -> None:
        scratch = np.empty((2, STRETCH), residuals.dtype)
        if ridge is not None:
            ridge = ridge._replace(room=np.zeros((self.n_atoms, STRETCH), residuals.dtype))
        where = (cells, self.edges, residuals, self.layout.base)
        scan(*where, self.taps, thresholds, sieve, findings, scratch, ridge)


class _Spectral:
    """Overlap-save on the flat buffer, where an atom of any shape is one long filter."""

    def __init__(self, layout: Layout, edges: np.ndarray, atoms: np.ndarray, size: int) -> None:
        self.layout, self.edges, self.size = layout, edges, size
        filters = np.zeros((len(atoms), layout.n_channels, layout.reach), layout.dtype)
        offsets = layout.tap_offsets[: atoms[0, 0].size]
        filters[..., offsets] = atoms.reshape(*atoms.shape[:2], -1)
        self.spectra = scipy.fft.rfft(filters, size).conj().swapaxes(0, 1).copy()

    def __call__(
        self,
        residuals: np.ndarray,
        thresholds: Thresholds,
        sieve: Sieve,
        findings: Findings,
        ridge: Ridge | None,
        cells: np.ndarray,
    ) -> None:
        layout, step = self.layout, self.size - _margin(self.layout)
        scratch, wide = np.empty((2, STRETCH), residuals.dtype), _wide_lanes(layout.dtype)
        for cell in cells.tolist():
            sample, tile = divmod(cell, len(self.edges) - 1)
            channels = residuals[sample].reshape(layout.n_channels, -1)[:, layout.base :]
            for first in range(self.edges[tile], end := int(self.edges[tile + 1]), step):
                block = scipy.fft.rfft(channels[:, first : first + self.size], self.size)
                products = self.spectra[0] * block[0]
                for spectra, spectrum in zip(self.spectra[1:], block[1:], strict=True):
                    products += spectra * spectrum
                correlations = scipy.fft.irfft(products, self.size, overwrite_x=True)
                stop = min(first + step, end)
                if ridge is not None:
                    _subtract_ridge(correlations, ridge, cell, first, stop)
                scan_correlations(
                    cell,
                    sample,
                    first,
                    stop,
                    correlations,
                    wide,
                    thresholds,
                    sieve,
                    findings,
                    scratch,
                )


def _subtract_ridge(
    correlations: np.ndarray, ridge: Ridge, cell: int, first: int, stop: int
) -> None:
    entries, start = ridge.entries, ridge.entries.start[cell]
    at = slice(
        *start + np.searchsorted(entries.position[start : entries.stop[cell]], [first, stop])
    )
    correlations[entries.atom[at], entries.position[at] - first] -= ridge.slopes[at]


Scanner: TypeAlias = _Direct | _Spectral


def make_scanner(
    layout: Layout, edges: np.ndarray, atoms: np.ndarray, supports: np.ndarray | None
) -> Scanner:
    """Return the cheaper way to scan the tiles with atoms that are divided by their penalties."""
    longest = int(np.diff(edges).max())
    margin = _margin(layout)
    n_blocks = -(-longest // max(7 * margin, 8192))
    size = scipy.fft.next_fast_len(-(-longest // n_blocks) + margin, real=True)
    per_atom = (
        _TRANSFORM_COST * (1 + layout.n_channels / len(atoms)) + _PRODUCT_COST * layout.n_channels
    )
    spectral_cost = per_atom * (size + _CALL_COST_IN_POSITIONS) * n_blocks / longest
    spectra_bytes = size * len(atoms) * layout.n_channels * layout.dtype.itemsize
    direct_cost = atoms[0].size if supports is None else supports.sum() / len(atoms)
    if spectral_cost < direct_cost and spectra_bytes <= _MOST_SPECTRA_BYTES:
        return _Spectral(layout, edges, atoms, size)
    return _Direct(layout, edges, atoms, supports)


def _margin(layout: Layout) -> int:
    """The end of a block, where correlations wrap round and wide loads overrun."""
    return max(layout.reach, SLACK)


def _wide_lanes(dtype: np.dtype) -> tuple[bool, ...]:
    """Make the four sums fill half of the vector registers."""
    return lanes({64: 256, 32: 64, 16: 32}[register_bytes()] // dtype.itemsize)
