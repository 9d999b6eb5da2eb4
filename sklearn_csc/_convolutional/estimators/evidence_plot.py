"""Drawing atoms beside the sample in which they fire. Red is positive and blue negative."""

from typing import Any

import numpy as np

from ..._base.axes import n_long_axes
from ..._runtime.arrays import divide
from .evidence import Evidence

_POSITIVE, _NEGATIVE = "C3", "C0"


def draw_evidence(ax: Any, found: list[Evidence]) -> None:
    """Draw a row for each atom of a series, or a column for each atom of an image or a volume."""
    if n_long_axes(found[0].atom.shape) == 1:
        for row, evidence in enumerate(found):
            _draw_row(ax, row, evidence)
        ticks = ax.get_xticks()
        ax.set_xticks(ticks[(ticks >= 0) & (ticks <= found[0].signal.size)])
        ax.set_yticks(-np.arange(len(found)), [_caption(each) for each in found], size=8)
        ax.set_xlabel("time point")
    else:
        for column, evidence in enumerate(found):
            _draw_column(ax, 1.1 * column, evidence)
        captions = [_caption(each).replace("_dict", "\ndict") for each in found]
        ax.set_xticks(1.1 * np.arange(len(found)) + 0.5, captions, size=8)
        ax.set(xlim=(0, 1.1 * len(found) - 0.1), ylim=(1, -0.55), yticks=[])
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)


def _draw_row(ax: Any, row: int, evidence: Evidence) -> None:
    atom, series, times = evidence.atom.ravel(), evidence.signal.ravel(), evidence.positions.max(1)
    series = series - (np.fmax.reduce(series) + np.fmin.reduce(series)) / 2
    curve, heights = 0.4 * _to_unit_peak(series) - row, _to_unit_peak(evidence.coefficients)
    box = np.linspace(-0.16, -0.04, len(atom)) * len(series)
    ax.plot(box[[0, -1]], [-row, -row], color="0.85", linewidth=0.5)
    ax.plot(box, 0.35 * _to_unit_peak(atom) - row, color="black", linewidth=1.2)
    ax.plot(curve, color="0.65", linewidth=1)
    ax.vlines(times, -row, 0.4 * heights - row, colors=_colours(heights), linewidth=1.2)
    if len(times):
        best, reach = np.abs(heights).argmax(), evidence.scale * (len(atom) // 2)
        span = np.arange(max(times[best] - reach, 0), min(times[best] + reach + 1, len(series)))
        ax.plot(span, curve[span], color=_colours(heights)[best], linewidth=3, alpha=0.45)


def _draw_column(ax: Any, left: float, evidence: Evidence) -> None:
    """Volumes are averaged over their first axis."""
    atom, image = (
        each.reshape(-1, *each.shape[-2:]).mean(axis=0) for each in (evidence.atom, evidence.signal)
    )
    box = (left + 0.28, left + 0.72, -0.08, -0.52)
    ax.imshow(_to_unit_peak(atom), cmap="RdBu_r", vmin=-1, vmax=1, extent=box)
    height, width = np.array(image.shape) / max(image.shape)
    ax.imshow(image, cmap="gray", extent=(left, left + width, height, 0), interpolation="nearest")
    down, across = (evidence.positions[:, -2:].T + 0.5) / max(image.shape)
    sizes = _to_unit_peak(evidence.coefficients)
    ax.scatter(left + across, down, 40 * np.abs(sizes), _colours(sizes), linewidths=0)


def _caption(evidence: Evidence) -> str:
    return f"{evidence.name}\n{evidence.contribution:+.2g}"


def _colours(values: np.ndarray) -> list[str]:
    return [_POSITIVE if value > 0 else _NEGATIVE for value in values]


def _to_unit_peak(values: np.ndarray) -> np.ndarray:
    return divide(values, np.fmax.reduce(np.abs(values), axis=None, initial=0))
