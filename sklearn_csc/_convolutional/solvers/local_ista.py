"""Global pursuit by thresholding patches: Algorithm 2 of Papyan, Sulam and Elad (2017).

Each position correlates its patch of the residual with the atoms, and thresholds its own few
coefficients. The patches that those stand for are then summed into the next residual. Only the
small matrix of atoms is ever multiplied. Momentum, which the paper leaves out, is local too.
"""

from ..._optim.fista import fista
from ..._optim.solution import Solution
from ..._runtime.arrays import Array, namespace
from ..model.geometry import fold_atoms
from ..model.stripes import Bands, footprints
from ..objective.problems import DenseData, Lasso, dense_start
from .bandwise import band_rows, map_bands
from .hard_thresholding import Soft


def local_ista(
    problem: Lasso,
    *,
    tol: float,
    max_iter: int,
    start: Array | None = None,
    n_threads: int = 1,
    rule: type[Soft] = Soft,
) -> Solution:
    """Solve to a relative duality gap of ``tol``, on the device of the signals."""
    xp, penalty = namespace(problem.signals), rule(problem)
    folded = fold_atoms(problem.atoms, problem.spatial, problem.boundary)
    atoms = xp.reshape(folded, (folded.shape[0], -1))
    patches = footprints(problem.spatial, folded.shape[2:], problem.boundary)
    bands = Bands(patches, band_rows(patches.counts, max(atoms.shape)))
    shrink, positive = penalty.shrink, problem.positive

    def synthesise(codes: Array) -> Array:
        return bands.slab(atoms.T @ xp.reshape(codes, (*codes.shape[:2], -1)))

    def code(residuals: Array, codes: Array, steps: Array, thresholds: Array) -> Array:
        correlations = xp.reshape(atoms @ bands.columns(residuals), codes.shape)
        return shrink(codes + steps * correlations, thresholds, positive)

    def descend(codes: Array, data: DenseData) -> Array:
        steps, parts = penalty.safe_steps(data), bands.split(codes)
        model = bands.join(map_bands(synthesise, n_threads, parts))
        residuals = bands.cut(data.weigh(data.signals - model))
        thresholds = bands.split(penalty.next_thresholds(codes, steps, data))
        parts = map_bands(code, n_threads, residuals, parts, bands.split(steps), thresholds)
        return xp.concat(parts, axis=2)

    codes, data = dense_start(problem, start), DenseData.of(problem)
    return fista(descend, penalty.certify, codes, data, tol=tol, max_iter=max_iter)
