"""The signal that a patch-constrained code stands for: the average of its patches' models."""

import math

import numpy as np
import scipy.sparse

from ...._optim.stopping import take_samples
from ...._runtime.arrays import Array, divide, like, namespace, zeros
from ...._runtime.memory import batches
from ...model.geometry import code_lengths
from ...model.patches import overlap_add
from ...model.windows import extend, patch_windows
from ...objective.problems import PatchProblem, Problem
from ...working_set.synthesis import reconstruct
from .patch_models import WeightedModels, patch_bytes


def patch_average(
    codes: Array, atoms: Array, spatial: tuple[int, ...], boundary: str, theta: float
) -> Array:
    """Return ``D z``, corrected near the borders for the patches that are not there."""
    model = reconstruct(codes, atoms, spatial, boundary)
    if theta == 0 or boundary == "circular":
        return model
    patches = patch_windows(spatial, atoms.shape[2:], boundary)
    has_patch = np.ones((atoms.shape[0], *patches.counts))
    gain = theta * math.prod(patches.widths) / patches.spread(has_patch[0])
    for axis, length in enumerate(code_lengths(spatial, atoms.shape[2:], boundary), start=1):
        lead = atoms.shape[axis + 1] - 1 if boundary == "full" else 0
        has_patch = extend(has_patch > 0, axis, lead, length, circular=False)
    if scipy.sparse.issparse(codes):
        codes = codes.copy()
        codes.data *= has_patch.ravel()[codes.indices]
    else:
        codes = codes * like(has_patch.ravel(), codes, codes.dtype)
    return (1 - theta) * model + like(gain, model) * reconstruct(codes, atoms, spatial, boundary)


def weighted_average(
    codes: Array, atoms: Array, spatial: tuple[int, ...], boundary: str, stripe_weights: Array
) -> Array:
    """Return the average of the patches' models under general weights."""
    xp, weights = namespace(atoms), like(stripe_weights, atoms)
    blank = Problem(zeros((1, atoms.shape[1], *spatial), atoms), atoms, boundary)
    problem = blank.recast(PatchProblem, patch_error=1.0, theta=0.0, stripe_weights=weights)
    models, averages = WeightedModels(problem), []
    padded = models.padded
    has_patch, counts = xp.reshape(padded.has_patch, (-1,)), padded.patches.spread(padded.has_patch)
    for samples in batches(codes.shape[0], patch_bytes(problem)):
        patches = models.apply(padded.on_grid(take_samples(codes, samples)))
        averages.append(divide(overlap_add(has_patch * patches, padded.patches), counts))
    return padded.inside(xp.concat(averages), spatial)
