"""Reading the user's array, and returning results in its shape, units and library."""

import math
from numbers import Integral
from typing import Any

import numpy as np

from .._base.axes import n_long_axes, read_atom_shape, refuse_unnamed_colours
from .._base.conversion import as_float_array
from .._optim.impulses import usual_range
from .._runtime.arrays import Array, like, to_host
from .._runtime.memory import require_memory

_ATOM_LENGTH = {1: 32, 2: 8, 3: 4}
_LARGEST_PATCH = 1024
_WORKING_COPIES = 24
_PEAK = 1e12
"""The largest entry of a scaled signal, whose squares single precision can still add up."""


class Sample:
    """The user's array as ``values``, channels first, and as ``signal``, centred and scaled."""

    def __init__(self, x: Any, channel_axis: int | None, allow_nan: bool = False) -> None:
        cure = "Fill them in with inpaint(x) first."
        self._input = as_float_array("x", x, allow_nan=allow_nan, nan_cure=cure)
        values, self._channel_axis = to_host(self._input), channel_axis
        _check_axes(values.shape, channel_axis)
        self.values = values[None] if channel_axis is None else np.moveaxis(values, channel_axis, 0)
        require_memory(_WORKING_COPIES * values.nbytes, f"Restoring x of shape {values.shape}")
        if np.isnan(self.values).all(axis=tuple(range(1, self.values.ndim))).any():
            raise ValueError("x, or a channel of it, holds only NaN. Pass some observed entries.")
        self._rescale()

    def hide(self, entries: np.ndarray) -> None:
        """Treat some entries as missing."""
        self.values = np.where(entries, np.nan, self.values)
        self._rescale()

    def _rescale(self) -> None:
        spatial = tuple(range(1, self.values.ndim))
        self._range = [end(self.values, spatial, keepdims=True) for end in (np.nanmin, np.nanmax)]
        low, high = (end[0] for end in usual_range(self.values[None]))
        self._centre = low / 2 + high / 2  # One wild entry must not cost the others their digits.
        reach = np.maximum(self._range[1] - self._centre, self._centre - self._range[0])
        self.scale = max(float(np.max(high - self._centre)), float(reach.max()) / _PEAK) or 1.0
        self.signal = np.ascontiguousarray((self.values - self._centre) / self.scale)

    def atom_shape(self, atom_shape: Any) -> tuple[int, ...]:
        spatial = self.signal.shape[1:]
        if self._channel_axis is None and not np.iterable(atom_shape):
            refuse_unnamed_colours("x is an array", spatial, "list every axis in atom_shape")
        if atom_shape is None:
            atom_shape = _ATOM_LENGTH[n_long_axes(spatial)]
        lengths = tuple(map(min, read_atom_shape(atom_shape, len(spatial)), spatial))
        if math.prod(lengths) > _LARGEST_PATCH:
            raise ValueError(
                f"atom_shape={atom_shape!r} has {math.prod(lengths):,} entries. Use at most "
                f"{_LARGEST_PATCH:,}."
            )
        return lengths

    def in_units(self, signal: np.ndarray) -> np.ndarray:
        return signal * self.scale + self._centre

    def in_range(self, signal: np.ndarray) -> np.ndarray:
        return np.clip(self.in_units(signal), *self._range)

    def beside_input(self, values: np.ndarray) -> Array:
        axis = self._channel_axis
        values = values[0] if axis is None else np.moveaxis(values, 0, axis)
        return like(np.ascontiguousarray(values), self._input)


def _check_axes(shape: tuple[int, ...], channel_axis: Any) -> None:
    is_axis = isinstance(channel_axis, Integral) and not isinstance(channel_axis, bool)
    if channel_axis is not None and not (is_axis and -len(shape) <= channel_axis < len(shape)):
        raise ValueError(
            f"channel_axis={channel_axis!r} is not an axis of x, which has shape {shape}. Use -1 "
            "for (height, width, channels), 0 for (channels, time), or None."
        )
    if not 1 <= len(shape) - is_axis <= 3 or 0 in shape:
        raise ValueError(
            f"x has shape {shape} with channel_axis={channel_axis}. Pass one signal, image or "
            "volume with no empty axis and no sample axis, and name any channels with channel_axis."
        )
