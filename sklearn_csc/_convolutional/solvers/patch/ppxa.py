"""The patch-constrained problem by the parallel proximal algorithm, with a code for every patch.

A reference for small problems, as in Rey-Otero, Sulam and Elad, (26) to (32). Each patch takes the
proximal step of its own limit and of its share of the l1 norm, and the results are averaged.

Outside its stripe that step is a soft threshold. Inside, the paper runs FISTA within a bisection
on the limit's multiplier (with the wrong sign in (29)). FISTA on the step's dual, which is one
patch, reaches the same point with no bisection, and the duals then certify the answer.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._optim.shrinkage import soft_threshold
from ...._optim.solution import Solution, concatenate
from ...._optim.stopping import Certificate, iterate
from ...._runtime.arrays import Array, divide
from ...._runtime.memory import batches, require_memory
from ...._runtime.threads import ThreadPool
from ...model.geometry import pad_end
from ...model.patches import extract_patches
from ...model.stripes import extract_stripes, stripe_dictionary
from ...model.windows import Windows, stripe_windows
from ...objective.duality_gap import dense_start
from ...objective.problems import PatchProblem
from .duality_gap import FIRST_MARGIN, PatchTerms, dual_bound, gap_if_feasible
from .padded_grid import PaddedGrid
from .patch_models import WeightedModels

_CODE_ARRAYS = 8
_RELAXATION = 1.6
_INNER_STEPS = 10
_THRESHOLD = 0.1
"""The proximal steps' soft threshold, in units of the allowed error."""


class _Patches(NamedTuple):
    """One row for each patch."""

    stripes: np.ndarray
    thresholds: np.ndarray
    duals: np.ndarray
    targets: np.ndarray
    observed: np.ndarray
    radii: np.ndarray


class _State(NamedTuple):
    copies: np.ndarray
    duals: np.ndarray
    average: np.ndarray


def ppxa(
    problem: PatchProblem,
    *,
    tol: float,
    max_iter: int,
    start: Array | None = None,
    n_threads: int = 1,
) -> Solution:
    """Meet every limit with a relative duality gap of ``tol``, one sample at a time, in doubles."""
    n_points = max(math.prod(problem.spatial), math.prod(problem.code_shape[1:]))
    require_memory(
        8.0 * _CODE_ARRAYS * len(problem.atoms) * n_points**2,
        "solver='ppxa', which stores a whole code for every patch,",
        "Use solver='auto', which stores one.",
    )
    solutions = []
    with ThreadPool(n_threads) as pool:
        for row, sample in enumerate(problem.samples()):
            splitting = _Splitting(sample, tol, pool)
            state = splitting.start(
                dense_start(sample, None if start is None else start[row : row + 1])
            )
            found = iterate(splitting.step, splitting.certify, state, tol=tol, max_iter=max_iter)
            solutions.append(found._replace(estimate=found.estimate.astype(problem.signals.dtype)))
    return concatenate(solutions)


class _Splitting:
    def __init__(self, problem: PatchProblem, tol: float, pool: ThreadPool) -> None:
        padded = PaddedGrid.of(problem)
        self.padded, self.tol, self.pool, self.margin = padded, tol, pool, FIRST_MARGIN
        grid, n_atoms, kept = (
            padded.patches.lengths,
            len(padded.atoms),
            padded.has_patch.ravel() > 0,
        )
        self.shape = (1, n_atoms, *grid)
        stripes = stripe_windows(grid, padded.atoms.shape[2:], "circular")
        self.members = extract_stripes(
            np.arange(math.prod(self.shape)).reshape(self.shape), stripes
        )[0].T[kept]
        self.dictionary, scale = _weighted_dictionary(problem, padded, stripes)
        self.step_size = divide(np.array(1.0), np.linalg.norm(self.dictionary, 2) ** 2)
        self.targets, self.observed = (
            extract_patches(part, padded.patches)[0].T[kept]
            for part in (padded.signals, padded.observed)
        )
        self.limits = self.observed.sum(axis=1, keepdims=True)
        self.thresholds = np.broadcast_to(
            np.where(padded.has_needle, _THRESHOLD / scale, np.inf), self.shape
        ).ravel()

    def start(self, codes: np.ndarray) -> _State:
        average = pad_end(codes, self.shape[2:]).reshape(1, -1).astype(np.float64)
        copies = np.repeat(average[:, None], len(self.members), axis=1)
        return _State(copies, np.zeros((1, *self.targets.shape)), average)

    def step(self, state: _State) -> _State:
        copies, radii = state.copies[0], np.sqrt(self.limits * (1 - self.margin))
        stripes = np.take_along_axis(copies, self.members, axis=1)
        whole = (
            stripes,
            self.thresholds[self.members],
            state.duals[0],
            self.targets,
            self.observed,
            radii,
        )
        tasks = [
            _Patches(*(part[rows] for part in whole))
            for rows in batches(len(copies), 1, self.pool.n_threads)
        ]
        results = self.pool.map(partial(_proximal_steps, self.dictionary, self.step_size), tasks)
        stripes, duals = map(np.concatenate, zip(*results, strict=True))
        proposals = soft_threshold(copies, self.thresholds)
        np.put_along_axis(proposals, self.members, stripes, axis=1)
        average = proposals.mean(axis=0)
        copies = copies + _RELAXATION * (2 * average - copies.mean(axis=0) - proposals)
        return _State(copies[None], duals[None], average[None])

    def certify(self, state: _State) -> Certificate:
        code, duals = state.average[0], state.duals[0]
        errors = self.observed * (self.targets - code[self.members] @ self.dictionary.T)
        correlations = np.bincount(
            self.members.ravel(), (duals @ self.dictionary).ravel(), code.size
        )
        figures = (
            np.abs(code).sum(),
            divide((errors**2).sum(axis=1, keepdims=True), self.limits).max(),
            np.vdot(duals, self.targets),
            np.sqrt((duals**2).sum(axis=1, keepdims=True) * self.limits).sum(),
            np.abs(correlations[np.isfinite(self.thresholds)]).max(),
        )
        terms = PatchTerms(*np.reshape(figures, (-1, 1)))
        bound, (self.margin,) = dual_bound(terms, self.padded.signals, self.tol)
        codes = self.padded.flat_codes(code.reshape(self.shape))
        return Certificate(codes, terms.size, gap_if_feasible(terms, bound))


def _weighted_dictionary(
    problem: PatchProblem, padded: PaddedGrid, stripes: Windows
) -> tuple[np.ndarray, float]:
    """Return the map from a stripe to its patch's model, and the typical size of its weights."""
    n_taps = math.prod(padded.patches.widths)
    if problem.stripe_weights is not None:
        models = WeightedModels(problem.in_double())
        places = (
            lead - np.arange(n) for lead, n in zip(stripes.leads, stripes.widths, strict=True)
        )
        rows = models.kernels.swapaxes(0, 1)[(slice(None), slice(None), *np.ix_(*places))]
        return rows.reshape(len(rows), -1), math.sqrt(models.energy.max() / n_taps) or 1.0
    weights = np.full((len(padded.atoms), *stripes.widths), padded.shared)
    np.moveaxis(weights, 0, -1)[stripes.leads] += padded.own
    dictionary = stripe_dictionary(padded.atoms.astype(np.float64), stripes) * weights.ravel()
    return dictionary, math.hypot(padded.own / math.sqrt(n_taps), padded.shared)


def _proximal_steps(
    dictionary: np.ndarray, step_size: np.ndarray, patches: _Patches
) -> tuple[np.ndarray, np.ndarray]:
    """Return the new stripes and duals, going on from the last duals."""
    duals = lookahead = patches.duals
    for n_step in range(_INNER_STEPS):
        stripes = soft_threshold(patches.stripes + lookahead @ dictionary, patches.thresholds)
        moved = lookahead + step_size * patches.observed * (
            patches.targets - stripes @ dictionary.T
        )
        norms = np.sqrt((moved**2).sum(axis=1, keepdims=True))
        previous, duals = (
            duals,
            moved * divide(np.maximum(norms - step_size * patches.radii, 0), norms),
        )
        lookahead = duals + n_step / (n_step + 3) * (duals - previous)
    return soft_threshold(patches.stripes + duals @ dictionary, patches.thresholds), duals
