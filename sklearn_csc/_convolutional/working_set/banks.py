"""Many small dictionaries, coded sixteen at a time by the bank kernels."""

import threading
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._runtime.threads import ThreadPool, check_cancelled
from ..model.polyphase import Pieces, cut_pieces
from ..model.views import Views, views_by_scale
from .kernels.bank_descent import N_ATOMS, WIDTH, Bank, Iterate
from .kernels.bank_pooling import N_TOTALS, Feed, code_and_pool
from .layout import aligned_zeros

STATISTICS = tuple(
    f"{sign}_{name}" for sign in ("pos", "neg") for name in ("max", "active", "mean")
)
_ROOT_OFFSET = np.float32(1e-4)
"""Gives the root a finite slope at zero, where it would otherwise magnify rounding."""
_MOST_PIECES = 256
"""In one call of the kernel, which cannot hear Ctrl-C."""

_Part: TypeAlias = tuple[np.ndarray, np.ndarray, Pieces]


class Dictionaries(NamedTuple):
    """Small dictionaries in order of scale. The first axis of every field runs over them."""

    atoms: np.ndarray
    """``(n, N_ATOMS, *atom_shape)``, of unit norm."""
    scales: np.ndarray
    views: np.ndarray
    """The index of the view that each codes."""
    channel_weights: np.ndarray
    """``(n, n_channels)``: how the view's channels are mixed into one signal."""
    alphas: np.ndarray
    windows: np.ndarray
    """``(n, N_ATOMS, n_axes, 2)``: where the mean is taken, in fractions of each axis."""


class Banks:
    """Dictionaries packed for the kernels. Signals are of unit size, and have no NaN margins."""

    def __init__(self, dictionaries: Dictionaries) -> None:
        self.scales, self.atom_shape = dictionaries.scales, dictionaries.atoms.shape[2:]
        self._packed: dict[int, list[tuple[slice, Feed, Bank]]] = {}
        for scale, first, count in zip(
            *np.unique(self.scales, return_index=True, return_counts=True), strict=True
        ):
            stop = first + count
            runs = (slice(i, min(i + WIDTH, stop)) for i in range(first, stop, WIDTH))
            self._packed[int(scale)] = [(run, *_pack(dictionaries, run)) for run in runs]

    def features(self, signals: np.ndarray, pool: ThreadPool) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(n_samples, dictionary, atom, statistic)``, and each sample's worst gap."""
        n_samples = len(signals)
        features = np.empty((n_samples, len(self.scales), N_ATOMS, len(STATISTICS)), np.float32)
        jobs, lock = self._jobs(signals), threading.Lock()

        def run_next(_: int) -> np.ndarray:
            with lock:  # Views are made as they are needed, while other threads code earlier ones.
                job = next(jobs, None)
            return np.zeros(n_samples) if job is None else _code_parts(features, *job)

        gaps = pool.map(run_next, range(sum(map(len, self._packed.values()))))
        return features, np.max(gaps, axis=0)

    def codes(self, signal: np.ndarray, index: int) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield, for each piece of one sample, what one dictionary coded and how.

        That is the flat piece, its ``(position, atom)`` code, and the flat index into the sample
        of each position, which is -1 for those that are not pooled.
        """
        views, pieces = next(
            each for each in self._by_scale(signal[None]) if each[0].scale == self.scales[index]
        )
        run, feed, bank = next(each for each in self._packed[views.scale] if index < each[0].stop)
        totals = np.zeros((1, N_ATOMS * N_TOTALS * WIDTH), np.float32)
        order, lane, state = np.argsort(pieces.corners), index - run.start, _make_room(pieces)
        for i in _starts(pieces, 1):
            rows, counted, piece = _select(views, pieces, i, 1)
            code_and_pool(rows, counted, piece, feed, bank, state, totals, np.zeros(1))
            code = state.code[lane::WIDTH].reshape(-1, N_ATOMS)
            centres = np.where(counted[0], piece.centres, -1)[0]
            yield state.signal[lane::WIDTH].copy(), code[order], centres[order]

    def _jobs(self, signals: np.ndarray) -> Iterator[tuple[list[_Part], slice, Feed, Bank]]:
        for views, pieces in self._by_scale(signals):
            parts = [_select(views, pieces, i, _MOST_PIECES) for i in _starts(pieces, _MOST_PIECES)]
            yield from ((parts, *packed) for packed in self._packed[views.scale])

    def _by_scale(self, signals: np.ndarray) -> Iterator[tuple[Views, Pieces]]:
        for views in views_by_scale(signals, self.scales[-1]):
            if views.scale in self._packed:
                yield views, cut_pieces(signals.shape[2:], self.atom_shape, views.scale)


def _code_parts(
    features: np.ndarray, parts: list[_Part], run: slice, feed: Feed, bank: Bank
) -> np.ndarray:
    """Fill in one bank's run of the features, and return each sample's worst gap."""
    views, _, pieces = parts[0]
    totals = np.zeros((len(views), N_ATOMS * N_TOTALS * WIDTH), np.float32)
    state, gaps = _make_room(pieces), np.zeros(len(views))
    for part in parts:
        check_cancelled()
        code_and_pool(*part, feed, bank, state, totals, gaps)
    features[:, run] = _statistics(totals)[:, : run.stop - run.start]
    return gaps


def _make_room(pieces: Pieces) -> Iterate:
    sizes = [pieces.sources.shape[1]] * 3 + [len(pieces.corners) * N_ATOMS] * 2 + [3]
    return Iterate(*(aligned_zeros(size * WIDTH, np.dtype(np.float32)) for size in sizes))


def _starts(pieces: Pieces, step: int) -> range:
    return range(0, len(pieces.sources), step)


def _select(views: Views, pieces: Pieces, first: int, count: int) -> _Part:
    """Return the kernel's first arguments, for a run of pieces."""
    chosen = slice(first, first + count)
    pieces = pieces._replace(sources=pieces.sources[chosen], places=pieces.places[chosen])
    centres, (n_samples, n_entries) = pieces.centres, views.seen.shape
    counted = views.seen.take(centres, axis=1) & (centres >= 0)
    return views.values.reshape(n_samples, -1, n_entries), counted, pieces


def _statistics(totals: np.ndarray) -> np.ndarray:
    """Turn totals into fourth roots of the statistics, as ``(sample, lane, atom, statistic)``."""
    totals = totals.reshape(len(totals), N_ATOMS, N_TOTALS, WIDTH)
    found, sizes = totals[:, :, :6], np.maximum(totals[:, :, 6:], 1)
    found[:, :, 1::3] /= sizes[:, :, :1]
    found[:, :, 2::3] /= sizes[:, :, 1:]
    roots = np.sqrt(np.sqrt(found + _ROOT_OFFSET)) - np.sqrt(np.sqrt(_ROOT_OFFSET))
    return roots.transpose(0, 3, 1, 2)


def _pack(dictionaries: Dictionaries, run: slice) -> tuple[Feed, Bank]:
    """Put a run of dictionaries in the lanes. Spare lanes repeat the last one."""
    lanes = np.minimum(np.arange(WIDTH) + run.start, run.stop - 1)
    atoms, _, views, mixing, alphas, windows = (field[lanes] for field in dictionaries)
    atoms = atoms.reshape(WIDTH, N_ATOMS, -1).astype(np.float32)
    n_terms = np.count_nonzero(mixing, axis=1).max()
    channels = np.argsort(mixing == 0, axis=1, kind="stable")[:, :n_terms]
    rows = np.array((views[:, None] * mixing.shape[1] + channels).T, np.int64, order="C")
    weights = np.array(np.take_along_axis(mixing, channels, 1).T, np.float32, order="C")
    bank = Bank(_lanes_last(atoms.mT), _lanes_last(atoms @ atoms.mT), _lanes_last(alphas))
    return Feed(rows, weights, _lanes_last(windows)), bank


def _lanes_last(values: np.ndarray) -> np.ndarray:
    flat = aligned_zeros(values.size, np.dtype(np.float32))
    flat.reshape(-1, WIDTH)[...] = values.reshape(WIDTH, -1).T
    return flat
