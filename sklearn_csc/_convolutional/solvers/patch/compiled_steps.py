"""`LocalSteps` for NumPy arrays: laying the state out in blocks, and sharing them among threads."""

import math
from itertools import pairwise

import numpy as np

from ...._runtime.threads import ThreadPool, check_cancelled
from ...._runtime.vectors import lanes, register_bytes
from ...model.geometry import crop, pad_end
from ...model.stripes import Bands
from ...working_set.layout import aligned_zeros
from . import local_kernel
from .local_kernel import ROWS_AT_ONCE, Plan, Sample, visit
from .local_steps import RELAXATION, NeedleTerms, State
from .padded_grid import PaddedGrid

_BAND_WORK = 1.5e7
"""The multiply-adds of a step that make a task worth handing to a thread."""
_MOST_BANDS = 32


class CompiledSteps:
    """Has the methods of `LocalSteps`.

    Blocks are grouped in bands, which follow from the shapes alone. A band's patches reach only
    into the next, so even and odd bands add theirs to separate signals, and need no locks.
    """

    def __init__(
        self, padded: PaddedGrid, inverse: np.ndarray, stiffness: float, pool: ThreadPool
    ) -> None:
        self._padded, self._pool, self._dtype = padded, pool, padded.signals.dtype
        patches, atoms = padded.patches, padded.atoms.reshape(len(padded.atoms), -1)
        self._margins = Bands(patches, patches.counts[0])
        self._extent = tuple(n + m - 1 for n, m in zip(patches.counts, patches.widths, strict=True))
        self._shape = (padded.atoms.shape[1], *self._extent)
        taps = crop(np.arange(math.prod(self._shape)).reshape(self._shape), patches.widths)
        reach, n_registers = int(taps[0].max()), 4 if register_bytes() == 64 else 2
        self._width = width = n_registers * register_bytes() // self._dtype.itemsize
        self._n_blocks = n_blocks = -(-(math.prod(self._extent) - reach) // width)
        corrections = inverse @ atoms
        solve = np.hstack([inverse, stiffness * padded.own * corrections])
        matrices = (
            np.pad(matrix, [(0, -len(matrix) % ROWS_AT_ONCE), (0, 0)]).astype(self._dtype, "C")
            for matrix in (atoms, atoms.T, solve, corrections)
        )
        self._plan = Plan._make(
            (
                *matrices,
                taps.flatten(),
                self._on_lanes(np.ones(patches.counts)),
                self._on_lanes(padded.has_needle),
                float(padded.own),
                float(padded.shared),
                RELAXATION,
                lanes(width),
            )
        )
        self._block_work = width * (inverse.size + 2 * atoms.size + 30 * sum(atoms.shape))
        n_bands = min(int(n_blocks * self._block_work / _BAND_WORK), _MOST_BANDS)
        n_bands = min(n_bands, n_blocks // (reach // width + 1))
        n_bands = max(1, n_bands - n_bands % 2)
        self._edges = [n_blocks * band // n_bands for band in range(n_bands + 1)]

    def lay_out(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        n_samples, n_atoms = codes.shape[:2]
        blocks = self._zeros(n_samples, self._n_blocks, n_atoms, self._width)
        if codes.any():
            blocks.swapaxes(1, 2)[...] = self._on_lanes(codes).reshape(blocks.swapaxes(1, 2).shape)
        return (
            self._flat(self._padded.observed),
            self._on_lanes(self._padded.limits),
            blocks.reshape(n_samples, self._n_blocks, -1),
            self._zeros(n_samples, self._n_blocks, len(self._plan.offsets) * self._width),
        )

    def flat_codes(self, sparse: np.ndarray) -> np.ndarray:
        n_samples, n_atoms = len(sparse), len(self._padded.atoms)
        blocks = sparse.reshape(n_samples, self._n_blocks, n_atoms, self._width).swapaxes(1, 2)
        size = math.prod(self._extent)
        maps = pad_end(blocks.reshape(n_samples, n_atoms, -1)[..., :size], (size,))
        return self._padded.flat_codes(maps.reshape(n_samples, n_atoms, *self._extent))

    def split(self, state: State) -> State:
        codes, errors = (self._zeros(*each.shape) for each in (state.codes, state.errors))
        rows = tuple(each.reshape(len(each), 1, -1) for each in (codes, errors))
        self._visit(local_kernel.SPLIT, state, outputs=rows)
        return state._replace(codes=codes, errors=errors)

    def synthesise(self, pair: State) -> tuple[np.ndarray, np.ndarray]:
        return self._add_up(local_kernel.SYNTHESISE, pair)

    def set_errors(self, state: State, shift: np.ndarray) -> None:
        self._visit(local_kernel.SET_ERRORS, state, inputs=(shift, shift))

    def begin(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        return self._add_up(local_kernel.BEGIN, state)

    def finish(self, state: State, correction: np.ndarray, shift: np.ndarray) -> None:
        self._visit(local_kernel.FINISH, state, inputs=(correction, shift))

    def measure(
        self, pair: State, shift: np.ndarray, others: np.ndarray, level: np.ndarray
    ) -> NeedleTerms:
        terms = np.empty((len(level), 1, 4 * pair.limits.shape[2]), self._dtype)
        self._visit(local_kernel.MEASURE, pair, (others, shift), (terms, terms), level)
        return NeedleTerms(*np.split(terms, 4, axis=2))

    def scale_duals(self, state: State, factor: np.ndarray) -> None:
        self._visit(local_kernel.SCALE_DUALS, state, factors=factor)

    def _add_up(self, step: int, state: State) -> tuple[np.ndarray, np.ndarray]:
        n_samples, length = state.observed.shape
        sums = np.zeros((2, n_samples, 2, length), self._dtype)
        self._visit(step, state, outputs=tuple(sums))
        both = (sums[:, :, 0] + sums[:, :, 1])[..., : -self._width]
        both = self._margins.join([both.reshape(-1, *self._shape)])
        return both[:n_samples], both[n_samples:]

    def _visit(
        self,
        step: int,
        state: State,
        inputs: tuple[np.ndarray, ...] = (),
        outputs: tuple[np.ndarray, ...] = (),
        factors: np.ndarray | None = None,
    ) -> None:
        """Outputs have an axis after the samples', whose entries the bands take in turn."""
        n_samples, bands = len(state.codes), list(pairwise(self._edges))
        unused = np.empty((n_samples, 1, 0), self._dtype)
        first, second = map(self._flat, inputs) if inputs else (unused[:, 0], unused[:, 0])
        factors = state.margin if factors is None else factors
        n_rows = self._plan.solve.shape[1] + ROWS_AT_ONCE

        def run(tasks: np.ndarray) -> None:
            scratch = self._zeros(3, n_rows * self._width)
            for task in tasks.tolist():
                check_cancelled()
                i, band = divmod(task, len(bands))
                scalars = (each.item(i) for each in (state.threshold, state.margin, factors))
                arrays = (state.observed, state.limits[:, 0], state.codes, state.errors)
                targets = (each[i, band % each.shape[1]] for each in outputs or (unused, unused))
                rows = (each[i] for each in (*arrays, first, second))
                sample = Sample._make((*scalars, *rows, *targets))
                visit(step, *bands[band], self._plan, sample, scratch)

        tasks = np.arange(n_samples * len(bands))
        n_shares = len(tasks) if len(bands) > 1 and self._pool.n_threads > 1 else 1
        self._pool.map(run, tasks.reshape(n_shares, -1))

    def _flat(self, signals: np.ndarray) -> np.ndarray:
        """Fill in the margins, and leave room for the last block to read beyond them."""
        flat = np.zeros((len(signals), math.prod(self._shape) + self._width), self._dtype)
        flat[:, : -self._width] = self._margins.cut(signals)[0].reshape(len(signals), -1)
        return flat

    def _on_lanes(self, maps: np.ndarray) -> np.ndarray:
        """Flatten the grid's axes to one entry for each lane of each block."""
        flat = pad_end(maps, self._extent).reshape(*maps.shape[: -len(self._extent)], -1)
        n_lanes = self._n_blocks * self._width
        return np.array(pad_end(flat[..., :n_lanes], (n_lanes,)), self._dtype, order="C")

    def _zeros(self, *shape: int) -> np.ndarray:
        return aligned_zeros(math.prod(shape), self._dtype).reshape(shape)
