"""Orthogonal matching pursuit on the global convolutional dictionary, on the CPU.

Each step adds the atom that correlates most with the residual, and refits all coefficients by
least squares. Both halves touch only the new atom's neighbourhood: see the two greedy kernels.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from ...._optim.solution import Solution, Status
from ...._runtime.arrays import divide, per_sample, sample_sum
from ...._runtime.memory import require_memory
from ...._runtime.threads import check_cancelled
from ...model.codes import index_type
from ...model.placement import Placement
from ...objective.problems import GreedyProblem
from .coherence import coherence_table, first_bounds
from .fit_kernel import (
    BLOCK,
    LINK,
    MEMBER,
    PROGRESS,
    Limits,
    Signal,
    Support,
    pursue,
    squared_error,
)
from .search_kernel import TILE_LENGTH, Grid, Search

_TILE_SHAPES = {1: (1, 1, TILE_LENGTH), 2: (1, 6, 6), 3: (3, 3, 4)}
_ENTRIES_PER_ATOM = 10
_FIRST_MEMBERS = 1024
_MOST_LINKS = 2**31 - 1
_FAINT = 1e-18
"""The part of an atom's norm under which the taps of its tail are lost in rounding."""


def omp(problem: GreedyProblem, *, normalize: bool = False, **_: object) -> Solution:
    """Code each sample within its limits; codes are CSR. Data weights must not exceed one.

    With ``normalize`` atoms compete at unit norm, and the codes are scaled back.
    """
    if normalize:
        scales = divide(1.0, np.sqrt(sample_sum(np.square(problem.atoms, dtype=np.float64))))
        solution = omp(problem.replace(atoms=problem.atoms * per_sample(scales, problem.atoms)))
        codes = solution.estimate
        codes.data *= scales[codes.indices // math.prod(problem.code_shape[1:])]
        return solution
    grid = _make_grid(problem)
    supports, errors, statuses = zip(
        *(_code_sample(problem, row, grid) for row in range(len(problem.signals))), strict=True
    )
    codes = _as_rows(supports, grid, problem.signals.dtype)
    sizes, no_gaps = np.diff(codes.indptr).astype(np.int64), np.full(len(errors), np.nan)
    return Solution(codes, np.array(errors) / 2, no_gaps, sizes, np.array(statuses))


def _code_sample(problem: GreedyProblem, row: int, grid: Grid) -> tuple[np.ndarray, float, Status]:
    """Return the members of the support, the squared error, and why the pursuit stopped."""
    signal = _make_signal(problem, row)
    search, limits = _make_search(grid, signal), _make_limits(problem, grid, signal)
    support = _make_support(grid, len(search.stale), limits)
    progress = support.progress[0]
    progress["error"] = initial = squared_error(signal)
    while progress["size"] < limits.size and progress["error"] > limits.error:
        check_cancelled()
        support = _with_room(support)
        pursue(grid, search, support, signal, limits)
        if progress["exhausted"]:
            break
        if progress["error"] <= limits.error:  # The running figure drifts by rounding.
            progress["error"] = squared_error(signal)
    error, size = squared_error(signal), int(progress["size"])
    rounding = np.finfo(problem.signals.dtype).eps * initial
    met = problem.max_error is None
    met = met or size == problem.n_nonzeros or error <= max(limits.error, rounding)
    return support.members[:size].copy(), error, Status.CONVERGED if met else Status.INFEASIBLE


def _make_grid(problem: GreedyProblem) -> Grid:
    placement, n_axes = (
        Placement(problem.atoms, problem.spatial, problem.boundary),
        len(problem.spatial),
    )
    missing, windows = (1,) * (3 - n_axes), placement.windows
    norms = np.linalg.norm(placement.atoms, axis=1)
    rows = np.abs(placement.atoms).reshape(len(norms), -1, windows.widths[-1]).max(axis=1)
    audible = rows > _FAINT * norms[:, None]
    grid = Grid(
        placement.atoms,
        windows.widths[-1],
        windows.widths[-1] - np.argmax(audible[:, ::-1], axis=1),
        norms,
        float(norms.max()),
        placement.corners,
        placement.offsets,
        placement.source,
        placement.n_entries,
        np.array(missing + windows.counts),
        np.array(missing + windows.widths) - 1,
        np.array(_TILE_SHAPES[n_axes]),
        windows.circular,
        np.empty((0, 0)),
    )
    return grid._replace(coherence=coherence_table(grid)) if n_axes == 1 else grid


def _make_signal(problem: GreedyProblem, row: int) -> Signal:
    size = problem.signals[row].size
    n_blocks = size // BLOCK + 1
    residual, weights, canvas = np.zeros((3, n_blocks * BLOCK))
    weights[:size] = 1 if problem.data_weights is None else problem.data_weights[row].ravel()
    np.multiply(problem.signals[row].ravel(), weights[:size], out=residual[:size])
    return Signal(residual, weights, canvas, np.zeros(n_blocks, bool), np.empty(n_blocks, np.int64))


def _make_search(grid: Grid, signal: Signal) -> Search:
    n_tiles = math.prod(-(-grid.lengths // grid.tile_shape))
    stripe_size = math.prod(2 * grid.reach + 1)
    return Search(
        np.full(2 * n_tiles, np.inf),
        np.ones(n_tiles, bool),
        np.zeros((n_tiles, 2), np.int64),
        np.zeros(len(grid.corners), bool),
        first_bounds(grid, signal.residual) if grid.coherence.size else np.empty((0, 0)),
        np.zeros(n_tiles),
        np.zeros(len(grid.offsets) + TILE_LENGTH),
        np.empty(stripe_size, np.int64),
        np.empty(stripe_size, np.int64),
    )


def _make_limits(problem: GreedyProblem, grid: Grid, signal: Signal) -> Limits:
    size, eps = int(np.count_nonzero(signal.weights)), float(np.finfo(problem.signals.dtype).eps)
    if (problem.n_nonzeros, problem.max_error, problem.max_per_stripe) == (None, None, None):
        size = max(1, size // _ENTRIES_PER_ATOM)
    return Limits(
        int(min(size, problem.n_nonzeros or size)),
        -math.inf if problem.max_error is None else float(problem.max_error),
        int(min(problem.max_per_stripe or 0, size)),
        correlation=eps**0.8 * float(np.abs(signal.residual).max() * grid.largest_norm),
        weight=min(10 * eps, 1e-9),
    )


def _make_support(grid: Grid, n_tiles: int, limits: Limits) -> Support:
    n_members = min(limits.size + 2, _FIRST_MEMBERS)
    n_links = 16 * n_members
    return Support(
        np.zeros(n_members, MEMBER),
        np.empty((2, n_members), np.int64),
        np.empty(n_links),
        np.empty(n_links, np.int32),
        np.empty(n_links, LINK),
        np.full(n_tiles, -1),
        np.zeros(len(grid.corners) if limits.per_stripe else 0, np.int64),
        np.zeros(1, PROGRESS),
    )


def _with_room(support: Support) -> Support:
    size = support.progress[0]["size"]
    if size + 1 == len(support.members):
        members = _doubled(support.members)
        support = support._replace(members=members, lists=np.empty((2, len(members)), np.int64))
    if support.members[size]["column"] + size < len(support.values):
        return support
    n_links = 2 * len(support.values)
    require_memory(
        30.0 * n_links if n_links <= _MOST_LINKS else math.inf,
        f"The least-squares fit of more than {size:,} overlapping atoms",
        "Lower n_nonzero_coefs, raise max_error, set max_per_stripe, or use "
        "ConvolutionalSparseCoder.",
    )
    return support._replace(
        values=_doubled(support.values), rows=_doubled(support.rows), links=_doubled(support.links)
    )


def _doubled(array: np.ndarray) -> np.ndarray:
    longer = np.zeros(2 * len(array), array.dtype)
    longer[: len(array)] = array
    return longer


def _as_rows(supports: Sequence[np.ndarray], grid: Grid, dtype: np.dtype) -> scipy.sparse.csr_array:
    members, width = np.concatenate(supports), len(grid.atoms) * len(grid.corners)
    columns = members["atom"] * len(grid.corners) + members["position"]
    starts = np.cumsum([0, *map(len, supports)], dtype=index_type(width, len(members)))
    codes = scipy.sparse.csr_array(
        (members["value"].astype(dtype), columns.astype(starts.dtype), starts),
        (len(supports), width),
    )
    codes.sort_indices()
    return codes
