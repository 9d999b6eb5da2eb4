"""Cutting away the NaN that pads series and images to one size."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ..._runtime.arrays import namespace, to_host
from ..model.geometry import code_lengths
from ..objective.problems import Problem


def without_padding(problem: Problem) -> Iterator[tuple[np.ndarray, Problem]]:
    """Yield groups of samples with one observed extent, each with its problem cropped to that.

    Samples that leave no room for any atom are left out.
    """
    xp = namespace(problem.signals)
    if not bool(xp.isnan(xp.sum(problem.signals))):
        yield np.arange(problem.signals.shape[0]), problem
        return
    groups = defaultdict(list)
    for sample, seen in enumerate(to_host(xp.any(~xp.isnan(problem.signals), axis=1))):
        if seen.any():
            groups[_extent(seen)].append(sample)
    for extent, members in groups.items():
        lengths = code_lengths(
            [stop - start for start, stop in extent], problem.atoms.shape[2:], problem.boundary
        )
        if min(lengths) > 0:
            samples = np.array(members)
            yield samples, problem.select(samples).crop([slice(*ends) for ends in extent])


def _extent(seen: np.ndarray) -> tuple[tuple[int, int], ...]:
    axes = set(range(seen.ndim))
    along = (np.flatnonzero(seen.any(axis=tuple(axes - {axis}))) for axis in range(seen.ndim))
    return tuple((int(index[0]), int(index[-1]) + 1) for index in along)
