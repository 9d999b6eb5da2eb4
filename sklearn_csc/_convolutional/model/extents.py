"""The part of each sample that is left when its margins of NaN are cut away."""

from collections import defaultdict

import numpy as np

from ..._runtime.arrays import Array, namespace, to_host


def observed_extents(signals: Array) -> list[tuple[np.ndarray, list[slice]]]:
    """Group samples by the box that holds their observed entries. Empty samples are left out."""
    xp, groups = namespace(signals), defaultdict(list)
    observed = to_host(xp.any(~xp.isnan(signals), axis=1))
    if observed.all():
        return [(np.arange(len(observed)), [slice(0, n) for n in observed.shape[1:]])]
    for sample, seen in enumerate(observed):
        if seen.any():
            groups[_extent(seen)].append(sample)
    return [
        (np.array(members), [slice(*ends) for ends in extent]) for extent, members in groups.items()
    ]


def _extent(seen: np.ndarray) -> tuple[tuple[int, int], ...]:
    axes = set(range(seen.ndim))
    along = (np.flatnonzero(seen.any(axis=tuple(axes - {axis}))) for axis in range(seen.ndim))
    return tuple((int(index[0]), int(index[-1]) + 1) for index in along)
