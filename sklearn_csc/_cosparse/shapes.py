"""Reconciling the shapes of a cosparse problem's operators, signals and data."""

import math
from typing import Any

from .._base.arguments import check_shape
from ..operators import FiniteDifference
from ..operators._linear_map import Operator, check_operator
from .analysis import check_same_signals


def resolve_analysis(
    measurement: Operator | None, analysis: Any, signal_shape: Any, sample_shape: tuple[int, ...]
) -> tuple[Operator, tuple[int, ...]]:
    """Return the checked analysis operator and the shape of a signal."""
    n_features = _count_features(measurement, sample_shape)
    source = f"samples of X have shape {sample_shape}"
    if measurement is not None:
        source = f"measurement has shape {tuple(measurement.shape)}"
    if analysis is not None:
        analysis = check_operator("analysis", analysis)
        if measurement is not None:
            check_same_signals(measurement, analysis)
        elif analysis.shape[1] != n_features:
            raise ValueError(
                f"analysis has shape {tuple(analysis.shape)} and {source}. With measurement=None, "
                "give analysis one column for each entry of a sample."
            )
    if signal_shape is None:
        unmeasured = sample_shape if measurement is None else (n_features,)
        signal_shape = _grid_of(analysis) or _grid_of(measurement) or unmeasured
    shape = check_shape("signal_shape", signal_shape)
    if math.prod(shape) != n_features:
        raise ValueError(
            f"signal_shape={shape} has {math.prod(shape)} entries, but {source}. Pass a shape "
            f"with {n_features} entries."
        )
    if getattr(analysis, "signal_shape", shape) != shape and len(shape) > 1:
        raise ValueError(
            f"signal_shape={shape} conflicts with analysis, whose grid is "
            f"{analysis.signal_shape}. Leave signal_shape as None."
        )
    if analysis is None:  # A lone entry is its own neighbour, so that there is a row.
        analysis = FiniteDifference(shape, boundary="valid" if n_features > 1 else "circular")
    return analysis, shape


def _count_features(measurement: Operator | None, sample_shape: tuple[int, ...]) -> int:
    if measurement is None:
        return math.prod(sample_shape)
    if measurement.shape[0] != math.prod(sample_shape):
        raise ValueError(
            f"measurement has shape {tuple(measurement.shape)} and samples of X have shape "
            f"{sample_shape}. Pass one row of {measurement.shape[0]} measurements for each sample."
        )
    return int(measurement.shape[1])


def _grid_of(operator: Operator | None) -> tuple[int, ...] | None:
    """Return the shape of an operator's input: ``signal_shape`` here, and ``dims`` in PyLops."""
    grid = getattr(operator, "signal_shape", None) or getattr(operator, "dims", None)
    return grid if isinstance(grid, tuple) and 1 < len(grid) <= 3 else None
