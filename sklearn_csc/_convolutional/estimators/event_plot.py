"""Drawing events over the sample in which they were found."""

from typing import Any

import numpy as np
import scipy.linalg

from ..._runtime.arrays import divide

_MOST_CHANNELS = 6
_MOST_LABELS = 10


def draw_on_series(
    ax: Any, series: np.ndarray, atom: np.ndarray, position: np.ndarray, rate: float | None
) -> None:
    """Mark events on a single channel, or above a stack of a few."""
    time, heights = np.arange(series.shape[1]) / (rate or 1), series[0, position]
    if len(series) > 1:
        # Pivoting takes the strongest channel, and then each time the one that adds most.
        order = scipy.linalg.qr(np.nan_to_num(series.T), mode="r", pivoting=True)[1]
        shown = np.sort(order[:_MOST_CHANNELS])
        scaled = divide(series[shown], np.abs(np.nan_to_num(series[shown])).max())
        series, heights = scaled - np.arange(len(shown))[:, None], np.full(len(position), 1.1)
        ax.vlines(time[position], -len(shown), 1.1, [f"C{k % 10}" for k in atom], linewidth=0.5)
        ax.set(ylabel="channel", yticks=-np.arange(len(shown)), yticklabels=shown)
    ax.plot(time, series.T, color="0.3", linewidth=0.7)
    ax.set_xlabel("time point" if rate is None else "time (s)")
    ax.margins(x=0)
    _mark(ax, atom, time[position], np.nan_to_num(heights))


def draw_on_image(ax: Any, image: np.ndarray, atom: np.ndarray, position: np.ndarray) -> None:
    """Mark events on the mean of the channels, and over the first axis of a volume."""
    layers = np.ma.masked_invalid(image.reshape(-1, *image.shape[-2:]))
    ax.imshow(layers.mean(axis=0), cmap="gray")
    ax.set(xticks=[], yticks=[])
    _mark(ax, atom, position[:, -1], position[:, -2])


def _mark(ax: Any, atom: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    for k in (atoms := np.unique(atom)):
        ax.scatter(x[atom == k], y[atom == k], 24, f"C{k % 10}", label=f"atom {k}", zorder=3)
    if 0 < len(atoms) <= _MOST_LABELS:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
