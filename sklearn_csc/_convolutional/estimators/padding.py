"""Cutting away the NaN that pads series and images to one size."""

from collections.abc import Iterator

import numpy as np

from ..._runtime.arrays import namespace
from ..model.extents import observed_extents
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
    for samples, extent in observed_extents(problem.signals):
        lengths = code_lengths(
            [part.stop - part.start for part in extent], problem.atoms.shape[2:], problem.boundary
        )
        if min(lengths) > 0:
            yield samples, problem.select(samples).crop(extent)
