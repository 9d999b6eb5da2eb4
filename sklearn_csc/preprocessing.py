"""Transformers that prepare data for sparse coding. They keep the shape of ``X``, and its NaN."""

from typing import Any, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags

from ._base.arguments import check_flag, check_number
from ._base.axes import channels_back, read_samples, refuse_unnamed_colours
from ._base.estimator import Estimator, atomic
from ._convolutional.model.smoothing import local_mean, normalize_contrast
from ._runtime.arrays import Array, like, namespace
from ._runtime.memory import batches, require_copies

__all__ = ["HighPassFilter", "LocalContrastNormalizer"]


class _LocalFilter(OneToOneFeatureMixin, TransformerMixin, Estimator):
    """Base of the filters with a Gaussian window."""

    def __init__(
        self,
        sigma: float = 3.0,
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
        self._read(X, "fit")
        if self.channel_axis is None and self.signal_shape is None:
            refuse_unnamed_colours(
                "X has samples", self.sample_shape_, "give that shape as signal_shape"
            )
        return self

    def transform(self, X: Any) -> Array:
        """Return the filtered samples, in the shape of ``X``."""
        data, signals = self._read(X, "transform")
        require_copies(2, "X", data)
        xp, n_samples = namespace(signals), signals.shape[0]
        parts = batches(n_samples, 200 * np.prod(signals.shape[1:]), budget=2**27)
        filtered = xp.concat([self._filter(signals[part, ...]) for part in parts], axis=0)
        return like(xp.reshape(channels_back(filtered, self.channel_axis), data.shape), data)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def _filter(self, signals: Array) -> Array:
        raise NotImplementedError

    def _read(self, X: Any, method: str) -> tuple[Array, Array]:
        check_number("sigma", self.sigma, above=0, at_most=1e6)
        check_number("truncate", self.truncate, above=0, at_most=10)
        check_flag("allow_nan", self.allow_nan)
        data = self._check_data(X, method, whole_shape=True)
        return data, read_samples(self._to_device(data), self.channel_axis, self.signal_shape)


_PARAMETERS = """
    Parameters
    ----------
    sigma : float, default=3.0
        The standard deviation of the Gaussian window along each spatial axis, in entries. It is
        averaged over the entries that are inside the sample and observed.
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
    __doc__ = f"""Subtract the local mean, so that atoms are not spent on trends and shading.

    The low frequencies are ``X - transform(X)``.
    {_PARAMETERS}"""

    def _filter(self, signals: Array) -> Array:
        return signals - local_mean(signals, self.sigma, self.truncate)


class LocalContrastNormalizer(_LocalFilter):
    __doc__ = f"""Subtract the local mean and divide by the local standard deviation.

    The divisor is shared by the channels, and is at least its median over the sample, so that
    the noise in flat regions is not blown up. The result does not depend on the data's units.
    {_PARAMETERS}"""

    def _filter(self, signals: Array) -> Array:
        return normalize_contrast(signals, self.sigma, self.truncate)
