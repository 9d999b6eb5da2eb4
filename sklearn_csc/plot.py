"""Pictures of atoms, codes, events and convergence. They need matplotlib, the extra ``plot``."""

import math
from typing import Any

import numpy as np

from ._base.arguments import check_channel_axis, check_number
from ._base.axes import channels_first, read_samples
from ._base.conversion import as_float_array
from ._convolutional.estimators.base import ConvolutionalEstimator, Encoding
from ._convolutional.estimators.code_io import read_codes
from ._convolutional.estimators.event_plot import draw_on_image, draw_on_series
from ._convolutional.estimators.events import Events
from ._convolutional.estimators.evidence import find_evidence
from ._convolutional.estimators.evidence_plot import draw_evidence
from ._convolutional.learning.constraints import outer_products, rank_one_factors
from ._convolutional.model.codes import as_csr
from ._runtime.arrays import divide, per_sample, sample_max, to_host

__all__ = ["plot_activations", "plot_atoms", "plot_convergence", "plot_events", "plot_evidence"]


def plot_atoms(
    atoms: Any, *, channel_axis: int | None = None, n_columns: int | None = None, ax: Any = None
) -> Any:
    """Draw atoms in a grid, row by row, each scaled to its own peak.

    Waveforms get a line for each channel. If they all have rank one, each is drawn instead as its
    pattern over the channels, in bars, beside its one waveform. Images with three channels are
    drawn in colour; other channels, and the slices of volumes, stand side by side.

    Parameters
    ----------
    atoms : fitted convolutional estimator, or array-like of shape (n_components, *atom)
    channel_axis : int, optional
        The channel axis of an array of atoms.
    n_columns : int, optional
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    check_number("n_columns", n_columns, at_least=1, integer=True, optional=True)
    if isinstance(atoms, ConvolutionalEstimator):
        atoms._check_fitted()
        atoms, channel_axis = atoms.components_, atoms.channel_axis
    atoms = to_host(as_float_array("atoms", atoms))
    if channel_axis is not None:
        check_channel_axis(channel_axis, atoms.ndim)
    if not 2 <= atoms.ndim - (channel_axis is not None) <= 4 or atoms.size == 0:
        raise ValueError(
            f"atoms has shape {atoms.shape}. Pass (n_components, *atom), with one to three "
            "spatial axes."
        )
    atoms = channels_first(atoms, channel_axis)
    atoms = divide(atoms, per_sample(sample_max(np.abs(atoms)), atoms))
    ax = _axes(ax)
    draw = _draw_waveforms if atoms.ndim == 3 else _draw_mosaic
    if atoms.ndim == 3 and atoms.shape[1] > 1:
        is_rank_one = np.allclose(outer_products(*rank_one_factors(atoms)), atoms, atol=1e-4)
        draw = _draw_factors if is_rank_one else draw
    draw(ax, atoms, min(n_columns or math.ceil(math.sqrt(len(atoms))), len(atoms)))
    ax.set_axis_off()
    return ax


def plot_activations(encoding: Encoding, sample: int = 0, *, ax: Any = None) -> Any:
    """Draw where one sample's atoms are active.

    In 1-D each atom gets a row of stems, on a common scale. Otherwise the magnitudes are summed
    over the atoms, and over the first axis of a volume. Positions are those of the code.

    Parameters
    ----------
    encoding : Encoding
        The result of an estimator's ``encode``.
    sample : int, default=0
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    if not isinstance(encoding, Encoding):
        raise TypeError(f"encoding is a {type(encoding).__name__}. Pass the result of encode(X).")
    check_number("sample", sample, at_least=0, below=encoding.codes.shape[0], integer=True)
    flat, _ = read_codes(encoding.codes, None, encoding.code_shape)
    code = as_csr(flat[sample : sample + 1, :])
    atom, *position = np.unravel_index(code.indices, encoding.code_shape)
    ax, (n_atoms, *lengths) = _axes(ax), encoding.code_shape
    if len(lengths) == 1:
        heights = 0.9 * divide(code.data, np.abs(code.data).max(initial=0))
        ax.hlines(range(n_atoms), 0, lengths[0], color="0.85", linewidth=0.5)
        ax.vlines(position[0], atom, atom - heights, colors=[f"C{k % 10}" for k in atom])
        ax.set(
            xlabel="position",
            ylabel="atom",
            ylim=(n_atoms, -1),
            yticks=range(0, n_atoms, 1 + n_atoms // 17),
        )
    else:
        magnitudes = np.zeros(lengths[-2:])
        np.add.at(magnitudes, (position[-2], position[-1]), np.abs(code.data))
        ax.imshow(
            magnitudes,
            cmap="gray_r",
            vmin=0,
            vmax=np.quantile(np.abs(code.data), 0.95) if code.nnz else 1,
        )
        ax.set(xticks=[], yticks=[])
    return ax


def plot_events(
    events: Events,
    X: Any,
    sample: int = 0,
    *,
    sampling_rate: float | None = None,
    channel_axis: int | None = None,
    ax: Any = None,
) -> Any:
    """Draw one sample with its events, in a colour for each atom.

    Of a series with many channels, six strong and unlike ones are stacked. An image is averaged
    over its channels, and a volume over its first axis too.

    Parameters
    ----------
    events : Events
        The result of an estimator's ``find_events``.
    X : array-like of shape (n_samples, *spatial), with any channel axis
        The data in which they were found, or the same before filtering.
    sample : int, default=0
    sampling_rate : float, optional
        The time points in a second, to draw a series against seconds.
    channel_axis : int, optional
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    if not isinstance(events, Events):
        raise TypeError(f"events is a {type(events).__name__}. Pass the result of find_events(X).")
    check_number("sampling_rate", sampling_rate, above=0, optional=True)
    signals = read_samples(to_host(as_float_array("X", X, allow_nan=True)), channel_axis)
    check_number("sample", sample, at_least=0, below=len(signals), integer=True)
    chosen, spatial = events.sample == sample, signals.shape[2:]
    atom, position = events.atom[chosen], np.c_[events.position][chosen]
    if position.shape[1] != len(spatial) or (position >= spatial).any():
        raise ValueError(
            f"The events do not lie within X, whose samples span {spatial} with channel_axis="
            f"{channel_axis}. Pass the X and the channel_axis with which they were found."
        )
    ax, long_axes = _axes(ax), np.flatnonzero(np.greater(spatial, 1))
    if len(long_axes) > 1:
        draw_on_image(ax, signals[sample], atom, position)
    else:
        series = signals[sample].reshape(signals.shape[1], -1)
        draw_on_series(ax, series, atom, position.sum(axis=1), sampling_rate)
    return ax


def plot_convergence(learner: Any, *, ax: Any = None, **line_options: Any) -> Any:
    """Draw a fitted learner's objective against the passes over the data.

    Parameters
    ----------
    learner : fitted ConvDictionaryLearning
    ax : matplotlib Axes, optional
    **line_options
        Passed to ``Axes.plot``.

    Returns
    -------
    matplotlib Axes
    """
    if not hasattr(learner, "objective_history_"):
        raise TypeError(
            f"learner={learner!r} has no objective_history_. Pass a fitted ConvDictionaryLearning."
        )
    history, ax = to_host(learner.objective_history_), _axes(ax)
    ax.plot(np.arange(1, len(history) + 1), history, **line_options)
    ax.set(xlabel="pass over the data", ylabel="objective")
    return ax


def plot_evidence(
    model: Any, X: Any, sample: int = 0, *, label: Any = None, n_atoms: int = 6, ax: Any = None
) -> Any:
    """Draw the atoms that a linear model relies on most, and where they fire in one sample.

    Atoms are ranked by the norm of their features' weights. Beside each, the sample is drawn in
    grey, with the atom's positive coefficients in red and its negative ones in blue. In a series,
    the stretch under the largest one is marked. Of several channels, the one that the atom weighs
    most is drawn. The number under an atom's name is what it adds to the label's score.

    Parameters
    ----------
    model : fitted Pipeline, or a fitted search over one
        It holds `ConvolutionalFeatures`, then any scalers or feature selectors, and a linear model.
    X : array-like
        Samples, as the model's ``predict`` takes them.
    sample : int, default=0
    label : optional
        The class to explain, by default the predicted one. For a regressor, the target's index.
    n_atoms : int, default=6
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    label, found = find_evidence(model, X, sample, label, n_atoms)
    ax = _axes(ax)
    draw_evidence(ax, found)
    ax.set_title(f"Evidence for {'the prediction' if label is None else f'label {label}'}")
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None:
        if not hasattr(ax, "imshow"):
            raise TypeError(f"ax is a {type(ax).__name__}. Pass one matplotlib Axes, or None.")
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install the extra sklearn_csc[plot].") from error
    return plt.subplots(layout="constrained")[1]


def _draw_waveforms(ax: Any, atoms: np.ndarray, n_columns: int) -> None:
    time = np.linspace(0, 0.88, atoms.shape[-1])
    for index, atom in enumerate(atoms):
        row, column = divmod(index, n_columns)
        ax.plot(column + time[[0, -1]], [-row, -row], color="0.85", linewidth=0.5)
        for channel, waveform in enumerate(atom):
            colour = f"C{(index if len(atom) == 1 else channel) % 10}"
            ax.plot(column + time, 0.42 * waveform - row, color=colour, linewidth=1.2)
        ax.text(column, 0.42 - row, str(index), color="0.4", va="top")


def _draw_factors(ax: Any, atoms: np.ndarray, n_columns: int) -> None:
    edges, time = np.linspace(0.05, 0.35, atoms.shape[1] + 1), np.linspace(0.4, 0.9, atoms.shape[2])
    for index, (pattern, waveform) in enumerate(zip(*rank_one_factors(atoms), strict=True)):
        row, column = divmod(index, n_columns)
        pattern, waveform = (
            0.42 * divide(f, np.abs(f).max()) - row for f in (pattern, waveform[0])
        )
        ax.plot(column + np.array([edges[0], time[-1]]), [-row, -row], color="0.85", linewidth=0.5)
        ax.stairs(pattern, column + edges, baseline=-row, fill=True, color="0.45")
        ax.plot(column + time, waveform, color=f"C{index % 10}", linewidth=1.2)
        ax.text(column, 0.42 - row, str(index), color="0.4", va="top")


def _draw_mosaic(ax: Any, atoms: np.ndarray, n_columns: int) -> None:
    n_atoms, height, width = len(atoms), *atoms.shape[-2:]
    colours = atoms if atoms.shape[1] == 3 else np.repeat(atoms[:, None], 3, axis=1)
    tiles = (
        colours.reshape(n_atoms, 3, -1, height, width)
        .transpose(0, 3, 2, 4, 1)
        .reshape(n_atoms, height, -1, 3)
    )
    n_rows = -(-n_atoms // n_columns)
    blanks = (0, n_rows * n_columns - n_atoms)
    framed = np.pad(0.5 + 0.5 * tiles, [blanks, (0, 1), (0, 1), (0, 0)], constant_values=1)
    grid = framed.reshape(n_rows, n_columns, *framed.shape[1:]).swapaxes(1, 2)
    ax.imshow(grid.reshape(n_rows * (height + 1), -1, 3)[:-1, :-1], interpolation="nearest")
