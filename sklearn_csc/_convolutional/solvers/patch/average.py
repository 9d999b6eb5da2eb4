"""The signal that a patch-constrained code stands for: the average of its patches' models."""

import math

import numpy as np
import scipy.sparse

from ...._runtime.arrays import Array, like
from ...model.geometry import code_lengths
from ...model.windows import extend, patch_windows
from ...working_set.synthesis import reconstruct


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
