"""Transformers that prepare data for sparse coding. They keep the shape of ``X``, and its NaN."""

from typing import Any, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags

from ._base.arguments import check_flag, check_number
from ._base.axes import channels_back, read_samples, refuse_unnamed_colours
from ._base.conversion import is_sequence_of_arrays
from ._base.estimator import Estimator, atomic
from ._convolutional.model.smoothing import Sigma, local_mean, normalize_contrast
from ._runtime.arrays import Array, like, namespace
from ._runtime.memory import batches, require_copies

__all__ = ["HighPassFilter", "LocalContrastNormalizer"]


class _LocalFilter(OneToOneFeatureMixin, TransformerMixin, Estimator):
    """Base of the filters with a Gaussian window."""

    def __init__(
        self,
        sigma: Any = 3.0,
        *,
        truncate: float = 4.0,
        channel_axis: int | None = None,
        signal_shape: Any = None,
        allow_nan: bool = False,
        device: str | None = None,
    ) -> None:
        self.sigma = sigma
        self.truncate = truncate
        self.channel_axis = channel_axis
        self.signal_shape = signal_shape
        self.allow_nan = allow_nan
        self.device = device

    @atomic
    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the arguments and record the shape of ``X``; nothing is learned."""
        self._sigma(self._read(X, "fit")[1])
        if self.channel_axis is None and self.signal_shape is None:
            refuse_unnamed_colours(
                "X has samples", self.sample_shape_, "give that shape as signal_shape"
            )
        return self

    def transform(self, X: Any) -> Array:
        """Return the filtered samples, in the shape of ``X``, which may have any spatial size."""
        data, signals = self._read(X, "transform")
        require_copies(2, "X", data)
        xp, n_samples = namespace(signals), signals.shape[0]
        parts = batches(n_samples, 200 * np.prod(signals.shape[1:]), budget=2**27)
        sigma = self._sigma(signals)
        filtered = xp.concat([self._filter(signals[part, ...], sigma) for part in parts], axis=0)
        return like(xp.reshape(channels_back(filtered, self.channel_axis), data.shape), data)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def _filter(self, signals: Array, sigma: Sigma) -> Array:
        raise NotImplementedError

    def _read(self, X: Any, method: str) -> tuple[Array, Array]:
        check_number("truncate", self.truncate, above=0, at_most=10)
        check_flag("allow_nan", self.allow_nan)
        any_size = method != "fit" and self._has_other_size(X)
        data = self._check_data(X, method, any_width=any_size, whole_shape=True)
        if any_size and not self._needs_other_size(tuple(data.shape[1:]), is_sequence_of_arrays(X)):
            data = self._check_data(X, method, whole_shape=True)
        placed = self._to_device(data)
        return data, read_samples(placed, self.channel_axis, self.signal_shape, any_size)

    def _needs_other_size(self, shape: tuple[int, ...], is_list: bool) -> bool:
        """Rule out other axes or channels, and a list that can be padded to the fitted shape."""
        fitted, axis = (0, *self.sample_shape_), self.channel_axis
        shape = (0, *shape)
        if len(shape) != len(fitted) or shape == fitted:
            return False
        if axis is not None and self.signal_shape is None and shape[axis] != fitted[axis]:
            return False
        return not (is_list and self.allow_nan and np.less_equal(shape, fitted).all())

    def _sigma(self, signals: Array) -> Sigma:
        """Check and return the window's widths."""
        if isinstance(self.sigma, str) or not np.iterable(self.sigma):
            check_number("sigma", self.sigma, above=0, at_most=1e6)
            return float(self.sigma)
        widths, spatial = tuple(self.sigma), tuple(signals.shape[2:])
        for width in widths:
            check_number("sigma", width, at_least=0, at_most=1e6)
        if len(widths) != len(spatial) or not any(widths):
            raise ValueError(
                f"sigma={self.sigma!r} does not suit samples that span {spatial}. Give one number, "
                "or one for each spatial axis, not all zero; leave out any channel axis."
            )
        return tuple(map(float, widths))


_PARAMETERS = """
    Parameters
    ----------
    sigma : float or tuple of float, default=3.0
        The standard deviation of the Gaussian window, in entries: one for all spatial axes, or one
        for each, where zero leaves an axis alone. The window is averaged over the entries that are
        inside the sample and observed.
    truncate : float, default=4.0
        The window's radius, in standard deviations.
    channel_axis : int, optional
        The axis of ``X`` that holds channels, which are not mixed.
    signal_shape : tuple of int, optional
        Read flat rows as samples of this shape.
    allow_nan : bool, default=False
        Treat NaN as a missing entry, which stays NaN.
    device : {"cpu", "cuda"}, optional
        Do the work there and bring the results back.
    """


class HighPassFilter(_LocalFilter):
    __doc__ = f"""Subtract the local mean, so that atoms need not model trends and shading.

    The low frequencies are ``X - transform(X)``. For a series with ``rate`` time points a second,
    ``sigma=0.19 * rate / f`` halves the amplitude at ``f`` hertz.
    {_PARAMETERS}"""

    def _filter(self, signals: Array, sigma: Sigma) -> Array:
        return signals - local_mean(signals, sigma, self.truncate)


class LocalContrastNormalizer(_LocalFilter):
    __doc__ = f"""Subtract the local mean and divide by the local standard deviation.

    The divisor is shared by the channels, and is at least its median over the sample, so that
    the noise in flat regions is not blown up. The result does not depend on the data's units.
    {_PARAMETERS}"""

    def _filter(self, signals: Array, sigma: Sigma) -> Array:
        return normalize_contrast(signals, sigma, self.truncate)
