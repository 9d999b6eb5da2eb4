"""Global pursuit by thresholding patches: Algorithm 2 of Papyan, Sulam and Elad, Part II.

Each position correlates its patch of the residual with the atoms, and thresholds its own few
coefficients. The patches that those stand for are then summed into the next residual. Only the
small matrix of atoms is ever multiplied. Momentum, which the paper leaves out, is local too.
"""

from ..._optim.fista import fista
from ..._optim.solution import Solution
from ..._runtime.arrays import Array, namespace
from ..._runtime.threads import ThreadPool
from ..model.geometry import fold_atoms
from ..model.stripes import Bands, band_rows, footprints
from ..objective.duality_gap import DenseData, dense_start
from ..objective.penalty import SeparablePenalty
from ..objective.problems import PenalizedProblem
from .proximal_gradient import ProximalGradient


def local_ista(
    problem: PenalizedProblem[SeparablePenalty],
    *,
    tol: float,
    max_iter: int,
    start: Array | None = None,
    n_threads: int = 1,
    make_rule: type[ProximalGradient] = ProximalGradient,
) -> Solution:
    """Solve to a relative duality gap of ``tol``, on the device of the signals."""
    xp, rule = namespace(problem.signals), make_rule(problem)
    folded = fold_atoms(problem.atoms, problem.spatial, problem.boundary)
    atoms = xp.reshape(folded, (folded.shape[0], -1))
    patches = footprints(problem.spatial, folded.shape[2:], problem.boundary)
    bands = Bands(patches, band_rows(patches.counts, max(atoms.shape)))

    def synthesise(codes: Array) -> Array:
        return bands.slab(atoms.T @ xp.reshape(codes, (*codes.shape[:2], -1)))

    def move(gradients: Array, codes: Array, steps: Array) -> Array:
        return codes + steps * xp.reshape(atoms @ bands.columns(gradients), codes.shape)

    def descend(codes: Array, data: DenseData) -> Array:
        steps, parts = rule.safe_steps(data), bands.split(codes)
        residuals = data.signals - bands.join(pool.map(synthesise, parts))
        gradients = bands.cut(problem.loss.gradient(residuals, data.weights))
        moved = xp.concat(pool.map(move, gradients, parts, bands.split(steps)), axis=2)
        return problem.penalty.prox(moved, steps * rule.next_alphas(codes, steps, data))

    codes, data = dense_start(problem, start), DenseData.of(problem)
    with ThreadPool(n_threads) as pool:
        return fista(descend, rule.certify, codes, data, tol=tol, max_iter=max_iter)
