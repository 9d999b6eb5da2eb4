"""The one door through which users' arrays enter: any container in, a float array out."""

from typing import Any

import numpy as np
import scipy.sparse

from .._runtime.arrays import (
    Array,
    has_double,
    is_complex,
    is_host,
    namespace,
    on_gpu_of,
    stays_on_device,
)
from .._runtime.memory import require_memory

_NAN_CURE = "Fill in or drop those entries."
_COMPLEX_CURE = "Pass its real part, its magnitude, or its real and imaginary parts as channels."
_FLOATS = (np.dtype(np.float32), np.dtype(np.float64))
_PEAKS = {32: (1e-17, 1e15), 64: (1e-70, 1e70)}
"""By precision, the magnitudes whose squares can be summed and compared without leaving it."""


def as_float_array(
    name: str,
    value: Any,
    *,
    allow_nan: bool = False,
    allow_complex: bool = False,
    nan_cure: str = _NAN_CURE,
    complex_cure: str = _COMPLEX_CURE,
) -> Array:
    """Return ``value`` as a finite array of single or double precision, without needless copies.

    Half and single precision give single precision, and all else double, with values unchanged.
    Masked entries become NaN, and so does the padding of a list of series of unequal length.
    The result may share memory with ``value`` and be read-only or strided: never write to it.
    """
    if type(value) is np.ndarray and value.dtype in _FLOATS:
        _check_finite(name, value, allow_nan, nan_cure)
        return value
    if stays_on_device(value):
        array = value.detach() if hasattr(value, "detach") else value
    else:
        array = _as_numpy(name, value, allow_nan, nan_cure)
    if is_complex(array) and not allow_complex:
        raise ValueError(
            f"Complex data not supported: {name} has type {array.dtype}. {complex_cure}"
        )
    if is_host(array) and array.dtype not in _FLOATS:
        require_memory(
            (4.0 if array.dtype.name in ("float16", "float32") else 8.0) * array.size,
            f"{name}, of type {array.dtype}, as floats",
            "Store it as float32, or pass a part at a time.",
        )
    with on_gpu_of(array):
        array = _as_float(array)
        _check_finite(name, array, allow_nan, nan_cure)
    return array


def check_magnitude(name: str, array: Array, *, may_fade: bool = False) -> None:
    """Refuse values so large, or unless ``may_fade`` all so small, that their squares are lost."""
    bits, peak = namespace(array).finfo(array.dtype).bits, _peak(array)
    least, most = _PEAKS[bits]
    if peak > most or (0 < peak < least and not may_fade):
        raise ValueError(
            f"{name} has values up to {peak:.1e} in magnitude, but in float{bits} the largest must "
            f"lie between {least:g} and {most:g}. Rescale it{', or use float64' * (bits == 32)}; "
            "if such values mark missing entries, make them NaN."
        )


def is_sequence_of_arrays(value: Any) -> bool:
    """Tell whether ``value`` is a list or a column of arrays, which may differ in shape."""
    is_boxed = getattr(value, "ndim", 0) == 1 and str(getattr(value, "dtype", "")) == "object"
    if not (is_boxed or isinstance(value, list | tuple)) or len(value) == 0:
        return False
    return all(isinstance(part, list | tuple) or getattr(part, "ndim", 0) > 0 for part in value)


def _peak(array: Array) -> float:
    xp = namespace(array)
    if is_host(array) and not is_complex(array):  # No temporary array, and NaN is passed over.
        return max(float(np.fmax.reduce(array, None)), -float(np.fmin.reduce(array, None)))
    magnitudes = xp.abs(array)
    return float(xp.max(xp.where(xp.isnan(magnitudes), xp.zeros_like(magnitudes), magnitudes)))


def _as_numpy(name: str, value: Any, allow_nan: bool, nan_cure: str) -> np.ndarray:
    if value is None:
        raise ValueError(f"{name} is None. Expected array-like (array or non-string sequence).")
    if scipy.sparse.issparse(value):
        require_memory(8 * np.prod(value.shape, dtype=float), f"{name} as a dense array")
        return value.toarray()
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, _as_float(np.asarray(value)))
    if is_sequence_of_arrays(value):
        parts = [_as_numpy(name, part, allow_nan, nan_cure) for part in value]
        return _stack(name, parts, allow_nan, nan_cure)
    try:
        if hasattr(value, "isna") and np.asarray(value).dtype == object:  # pandas.NA
            value = value.to_numpy(dtype=float, na_value=np.nan)
        array = np.asarray(value)
        return array if array.dtype.kind in "biufc" else _numbers_from_objects(array)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be an array of numbers: {error}") from error


def _numbers_from_objects(array: np.ndarray) -> np.ndarray:
    if array.dtype != object:
        raise ValueError(f"its type is {array.dtype}. Convert it to floats first.")
    try:
        return array.astype(np.float64)
    except OverflowError as error:
        raise ValueError(f"{error}. Rescale it.") from error


def _stack(name: str, parts: list[np.ndarray], allow_nan: bool, nan_cure: str) -> np.ndarray:
    shapes = sorted({part.shape for part in parts})
    if len(shapes) == 1:
        return np.stack(parts)
    if not allow_nan or len({len(shape) for shape in shapes}) > 1:
        cure = "Give them one shape." if allow_nan or nan_cure == _NAN_CURE else nan_cure
        raise ValueError(
            f"{name} holds entries of unequal length, from shape {shapes[0]} to {shapes[-1]}, "
            f"which would have to be padded with NaN. {cure}"
        )
    dtype = np.result_type(*{_as_float(part).dtype for part in parts})
    padded = np.full((len(parts), *np.max(shapes, axis=0)), np.nan, dtype=dtype)
    for row, part in zip(padded, parts, strict=True):
        row[tuple(map(slice, part.shape))] = part
    return padded


def _as_float(array: Array) -> Array:
    xp = namespace(array)
    is_float = xp.isdtype(array.dtype, ("real floating", "complex floating"))
    single = (is_float and xp.finfo(array.dtype).bits <= 32) or not has_double(array)
    if is_complex(array):
        return xp.astype(array, xp.complex64 if single else xp.complex128, copy=False)
    return xp.astype(array, xp.float32 if single else xp.float64, copy=False)


def _check_finite(name: str, array: Array, allow_nan: bool, nan_cure: str) -> None:
    xp = namespace(array)
    with np.errstate(over="ignore", invalid="ignore"):
        if bool(xp.isfinite(xp.sum(array))):  # The usual case, with no temporary array.
            return
    if bool(xp.any(xp.isinf(array))):
        raise ValueError(f"{name} contains infinity (inf). Replace those entries with numbers.")
    if not allow_nan and bool(xp.any(xp.isnan(array))):
        raise ValueError(f"{name} contains NaN or masked entries. {nan_cure}")
