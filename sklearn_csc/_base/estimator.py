"""What all estimators share: input checks, devices, safe fits and convergence warnings."""

import copy
import operator
from collections.abc import Callable
from functools import wraps
from typing import Any, Self, TypeVar, cast

import array_api_compat
import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, OneToOneFeatureMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._runtime.arrays import Array, device_of, is_gpu_sparse, namespace, on_gpu_of, to_host
from .._runtime.devices import to_device
from .arguments import check_option
from .axes import warn_of_single_points
from .conversion import as_float_array, check_magnitude, is_sequence_of_arrays
from .frozen import FrozenArguments
from .gpu import METHODS, on_gpu_of_input
from .stored import Stored

Fit = TypeVar("Fit", bound=Callable[..., Any])

_SHORTEST_SERIES = 8
"""A matrix with fewer columns, if they are not those of ``fit``, is taken for a table."""


def atomic(fit: Fit) -> Fit:
    """Fit on the GPU of ``X``, if any, and restore the estimator if that fails or is interrupted.

    The method must rebind its fitted attributes and never write into them.
    """

    @wraps(fit)
    def guarded(self: BaseEstimator, *args: Any, **kwargs: Any) -> Any:
        before = dict(vars(self))
        try:
            with on_gpu_of(args[0] if args else kwargs.get("X")):
                return fit(self, *args, **kwargs)
        except BaseException:
            self.__dict__ = before
            raise

    return cast(Fit, guarded)


def check_input_features(estimator: BaseEstimator, input_features: Any) -> None:
    """Check that ``estimator`` is fitted, on columns with these names if any are given."""
    check_is_fitted(estimator)
    if input_features is not None:
        OneToOneFeatureMixin.get_feature_names_out(estimator, input_features)


class Estimator(Stored, FrozenArguments):
    """Base of every estimator in the package.

    Fitted arrays live where the training data lived. ``device="cuda"`` moves only the work:
    call `_to_device` on the checked input, and bring results back with ``like(result, X)``.
    """

    _home: str
    """The name of the library and device of the training data."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        for name in METHODS:
            if cls.__module__.startswith("sklearn_csc.") and callable(vars(cls).get(name)):
                setattr(cls, name, on_gpu_of_input(vars(cls)[name]))
        super().__init_subclass__(**kwargs)

    def to_cpu(self) -> Self:
        """Return a copy that holds NumPy arrays and runs on the CPU, to store or use there."""
        moved = copy.copy(self)
        moved.__dict__ = _on_host(vars(self))
        if getattr(moved, "device", None) is not None:
            moved.device = None
        if hasattr(moved, "_home"):
            moved._home = _home_of(np.empty(0))
        return moved

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.array_api_support = True
        # scikit-learn holds whatever predicts from sparse input to one number for each sample.
        tags.input_tags.sparse = not hasattr(self, "predict")
        tags.input_tags.allow_nan = self._allows_nan()
        if tags.transformer_tags is not None:
            tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _allows_nan(self) -> bool:
        return getattr(self, "allow_nan", False) is True

    def _check_data(
        self,
        X: Any,
        method: str,
        *,
        allow_complex: bool = False,
        any_width: bool = False,
        whole_shape: bool = False,
    ) -> Array:
        """Return ``X`` as a batch of float samples; ``method="fit"`` records its features.

        The width is compared with the training data's unless ``any_width``, and with
        ``whole_shape`` the other axes too.
        """
        if method == "fit":
            self._start_fit()
        else:
            self._check_fitted()
            if hasattr(X, "columns") and not any_width:  # Wrong names come before wrong values.
                validate_data(self, X, reset=False, skip_check_array=True)
        if scipy.sparse.issparse(X) and not self.__sklearn_tags__().input_tags.sparse:
            raise TypeError(
                f"X is sparse, which {type(self).__name__} does not support: its samples are "
                "dense signals. Pass X.toarray()."
            )
        cure = "Fill in those entries, or drop those samples."
        if hasattr(self, "allow_nan"):
            cure = "Pass allow_nan=True to treat them as missing."
        complex_cure = {}
        if hasattr(self, "complex_signal"):
            complex_cure["complex_cure"] = "Pass complex_signal=True to recover complex signals."
        allow_nan = self._allows_nan()
        data = as_float_array(
            "X", X, allow_nan=allow_nan, allow_complex=allow_complex, nan_cure=cure, **complex_cure
        )
        _check_is_batch(tuple(data.shape))
        check_magnitude("X", data, may_fade=method != "fit")
        if method == "fit":
            self._home = _home_of(data)
        else:
            self._check_home(data, method)
        is_new_shape = method == "fit" or (any_width and method != "inverse_transform")
        if is_new_shape and getattr(self, "measurement", None) is None:
            warn_of_single_points(tuple(data.shape), getattr(self, "channel_axis", None))
        if any_width:
            return data
        if whole_shape and method == "fit":
            self.sample_shape_ = tuple(data.shape[1:])
        elif whole_shape:
            data = self._match_sample_shape(data, may_pad=allow_nan and is_sequence_of_arrays(X))
        named = X if hasattr(X, "columns") else data
        # scikit-learn's own test takes longer than the coding of a short series.
        is_as_fitted = not hasattr(self, "feature_names_in_") and data.shape[1] == getattr(
            self, "n_features_in_", None
        )
        if method == "fit" or (named is data and not is_as_fitted):
            validate_data(self, named, reset=method == "fit", skip_check_array=True)
        return data

    def _has_other_size(self, X: Any) -> bool:
        """Tell whether ``X`` is a list of samples, or has the fitted axes with other lengths.

        A table is neither: scikit-learn requires its columns to be those of ``fit``.
        """
        if is_sequence_of_arrays(X):
            return True
        shape, fitted = tuple(getattr(X, "shape", ()))[1:], getattr(self, "sample_shape_", ())
        is_table = hasattr(X, "columns") or (len(shape) == 1 and shape[0] < _SHORTEST_SERIES)
        return len(shape) == len(fitted) and shape != fitted and not is_table

    def _match_sample_shape(self, data: Array, may_pad: bool) -> Array:
        shape, fitted = tuple(data.shape[1:]), self.sample_shape_
        if may_pad and len(shape) == len(fitted) and all(map(operator.le, shape, fitted)):
            return np.pad(
                data,
                [(0, 0), *((0, n - m) for m, n in zip(shape, fitted, strict=True))],
                constant_values=np.nan,
            )
        if shape == fitted or (len(shape) == len(fitted) == 1 and not may_pad):
            return data  # scikit-learn has its own words for a wrong width.
        cure = (
            "encode() takes other spatial sizes"
            if hasattr(self, "encode")
            else "fit again for another size"
        )
        raise ValueError(
            f"X has samples of shape {shape}, but {type(self).__name__} was fitted on samples "
            f"of shape {fitted}. Pass X[None] for a single sample; {cure}."
        )

    def _to_device(self, data: Array) -> Array:
        """Move checked input to where the work is done."""
        device = getattr(self, "device", None)
        check_option("device", device, (None, "cpu", "cuda"))
        return to_device(data, device)

    def _store_arguments(self, arguments: dict[str, Any]) -> None:
        """Keep a constructor's ``locals()`` unchanged, as scikit-learn requires."""
        for name in arguments.keys() - {"self", "__class__"}:
            setattr(self, name, arguments[name])

    def _check_home(self, data: Array, method: str) -> None:
        if getattr(self, "device", None) is None and _home_of(data) != self._home:
            raise ValueError(
                f"Inputs passed to {type(self).__name__}.{method}() must use the same namespace "
                f"and device as those passed to fit(): got {_home_of(data)}, fitted on "
                f"{self._home}. Move the input, or call to_cpu() on the estimator."
            )


def _home_of(array: Array) -> str:
    library = namespace(array).__name__.removeprefix("array_api_compat.")
    return f"{library} ({device_of(array)})"


def _on_host(value: Any) -> Any:
    if isinstance(value, Estimator):
        return value.to_cpu()
    if type(value) in (list, tuple):
        return type(value)(_on_host(item) for item in value)
    if type(value) is dict:
        return {key: _on_host(item) for key, item in value.items()}
    is_array = array_api_compat.is_array_api_obj(value) or is_gpu_sparse(value)
    return to_host(value) if is_array else value


def _check_is_batch(shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise ValueError(
            f"X has shape {shape}, but its first axis must run over samples. Reshape your data: "
            "pass X[None] for a single signal."
        )
    if 0 in shape:
        what = "sample(s)" if shape[0] == 0 else "feature(s)"
        raise ValueError(
            f"X has 0 {what} (shape={shape}) while a minimum of 1 is required. "
            "Pass data with no empty axis."
        )
