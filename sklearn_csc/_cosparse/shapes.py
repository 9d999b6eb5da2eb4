"""Reconciling the shapes of a cosparse problem's operators, signals and data."""

import math
from typing import Any

from .._base.arguments import check_channel_axis, check_shape
from .._base.axes import refuse_unnamed_colours
from ..operators import FiniteDifference
from ..operators._adjoint_check import check_adjoint
from ..operators._linear_map import Operator
from ..operators._stack import check_analysis, stacked
from .analysis import check_same_signals
from .channels import Channels


def resolve_layout(
    measurement: Operator | None,
    analysis: Any,
    signal_shape: Any,
    sample_shape: tuple[int, ...],
    channel_axis: Any,
) -> tuple[Operator | list[Operator], tuple[int, ...]]:
    """Return the checked analysis, and the shape of a signal with its channels."""
    if analysis is not None:
        analysis = check_analysis(analysis)
        for part in analysis if isinstance(analysis, list) else [analysis]:
            check_adjoint("analysis", part)
    samples, grid = Channels(sample_shape, None), signal_shape
    if channel_axis is not None:
        samples, grid = _read_channels(measurement, signal_shape, sample_shape, channel_axis)
    elif measurement is None and analysis is None and signal_shape is None:
        refuse_unnamed_colours("X has samples", sample_shape, "pass it as signal_shape")
    operator, grid = _resolve_analysis(measurement, stacked(analysis), grid, samples.grid)
    return operator if analysis is None else analysis, samples.with_grid(grid).shape


def layouts(
    sample_shape: tuple[int, ...], signal_shape: tuple[int, ...], channel_axis: int | None
) -> tuple[Channels, Channels]:
    """Return the layouts of a fitted estimator's samples and of its signals."""
    if channel_axis is None:
        return Channels(sample_shape, None), Channels(signal_shape, None)
    samples = Channels(sample_shape if len(sample_shape) > 1 else signal_shape, channel_axis)
    return samples, Channels(signal_shape, samples.place_among(len(signal_shape) - 1))


def _read_channels(
    measurement: Operator | None, signal_shape: Any, sample_shape: tuple[int, ...], axis: Any
) -> tuple[Channels, tuple[int, ...] | None]:
    """Return the layout of the samples, and one channel's grid if ``signal_shape`` gives it."""
    shape = None if signal_shape is None else check_shape("signal_shape", signal_shape, max_axes=4)
    is_flat = len(sample_shape) == 1
    if is_flat and shape is not None and math.prod(shape) == sample_shape[0]:
        sample_shape = shape
    check_channel_axis(axis, 1 + len(sample_shape))
    if len(sample_shape) == 1:
        raise ValueError(
            f"X has samples of shape {sample_shape}, which with channel_axis={axis} leaves no "
            "other axis. Pass X[None] for a single sample, or signal_shape for flat rows."
        )
    samples = Channels(sample_shape, axis)
    n_features = _count_features(measurement, samples.grid)
    if shape is None or len(shape) == 1:
        return samples, shape
    signals = Channels(shape, samples.place_among(len(shape) - 1))
    has_channels = (
        signals.n_channels == samples.n_channels and math.prod(signals.grid) == n_features
    )
    return samples, signals.grid if has_channels else shape


def _resolve_analysis(
    measurement: Operator | None,
    analysis: Operator | None,
    signal_shape: Any,
    sample_shape: tuple[int, ...],
) -> tuple[Operator, tuple[int, ...]]:
    """Return the analysis operator, checked or else by default, and the shape of a signal."""
    n_features = _count_features(measurement, sample_shape)
    source = f"samples of X have shape {sample_shape}"
    if measurement is not None:
        source = f"measurement has shape {tuple(measurement.shape)}"
    if analysis is not None:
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
    if (grid := getattr(analysis, "signal_shape", shape)) != shape and len(shape) > 1:
        raise ValueError(
            f"signal_shape={shape} conflicts with analysis, whose grid is "
            f"{grid}. Leave signal_shape as None."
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
            f"{sample_shape}. Pass one row of {measurement.shape[0]} measurements for each sample, "
            "and name any channels with channel_axis."
        )
    return int(measurement.shape[1])


def _grid_of(operator: Operator | None) -> tuple[int, ...] | None:
    """Return the shape of an operator's input: ``signal_shape`` here, and ``dims`` in PyLops."""
    grid = getattr(operator, "signal_shape", None) or getattr(operator, "dims", None)
    return grid if isinstance(grid, tuple) and 1 < len(grid) <= 3 else None
