"""Array namespaces, and moving arrays between the host and a device."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from types import ModuleType
from typing import Any, TypeAlias

import array_api_compat
import array_api_compat.numpy
import numpy as np
import scipy.sparse
from sklearn import get_config

Array: TypeAlias = Any
"""An array of any library that follows the array API standard."""


_NUMPY = (np.ndarray, np.generic)


def is_host(array: Array) -> bool:
    """Tell whether compiled kernels and SciPy can read ``array``."""
    return isinstance(array, _NUMPY) or scipy.sparse.issparse(array)


def is_gpu_sparse(value: object) -> bool:
    """Tell whether ``value`` is one of CuPy's sparse arrays, without importing CuPy."""
    return type(value).__module__.startswith("cupyx.scipy.sparse") and hasattr(value, "get")


def stays_on_device(value: object) -> bool:
    """Tell whether user input keeps its own library in place of becoming a NumPy array."""
    if is_host(value) or not array_api_compat.is_array_api_obj(value):
        return False
    return array_api_compat.is_cupy_array(value) or get_config()["array_api_dispatch"]


def namespace(array: Array) -> ModuleType:
    """Return the array API namespace of ``array``."""
    if is_host(array):
        return array_api_compat.numpy
    xp = array_api_compat.array_namespace(array)
    return _without_waits(xp) if array_api_compat.is_cupy_array(array) else xp


@cache
def _without_waits(compatible: ModuleType) -> ModuleType:
    """Put CuPy's own ``clip`` and ``sign`` in place of the compatibility layer's.

    Those assign through boolean masks, which makes the host wait for the GPU at every call.
    """
    import cupy

    def clip(x: Array, /, min: float | None = None, max: float | None = None) -> Array:
        return cupy.clip(x, min, max).astype(x.dtype, copy=False)

    xp = ModuleType(compatible.__name__)
    vars(xp).update(vars(compatible), clip=clip, sign=cupy.sign)
    return xp


def on_gpu_of(value: Any) -> AbstractContextManager[Any]:
    """Make current the GPU of a CuPy array; else do nothing.

    CuPy computes and allocates on the thread's current GPU, wherever the operands are.
    """
    if type(value) is np.ndarray:
        return nullcontext()
    array: Array = value.data if is_gpu_sparse(value) else value
    return array.device if array_api_compat.is_cupy_array(array) else nullcontext()


def device_of(array: Array) -> Any:
    """Return the device that holds ``array``."""
    return "cpu" if is_host(array) else array_api_compat.device(array)


def to_host(array: Array) -> np.ndarray:
    """Return ``array`` as NumPy's, or SciPy's if sparse. On a GPU this waits for pending work."""
    if is_host(array):
        return array
    if array_api_compat.is_cupy_array(array) or is_gpu_sparse(array):
        return array.get()
    if array_api_compat.is_torch_array(array):
        return array.detach().cpu().resolve_conj().numpy()
    if array_api_compat.is_array_api_strict_namespace(xp := namespace(array)):
        array = array.to_device(xp.Device("CPU_DEVICE"))
    return np.asarray(array)


def like(values: Any, reference: Array, dtype: Any = None) -> Array:
    """Put ``values`` in the namespace and on the device of ``reference``.

    Unless ``dtype`` is given, floats take the precision of ``reference`` (complex values stay
    complex, real ones real), and integers and booleans keep their type. A device without
    float64 gets the 32-bit types.
    """
    if type(values) is type(reference) is np.ndarray and values.dtype == reference.dtype:
        return values if dtype is None else values.astype(dtype, copy=False)
    xp, device = namespace(reference), device_of(reference)
    if not array_api_compat.is_array_api_obj(values) or namespace(values) is not xp:
        values = to_host(values) if array_api_compat.is_array_api_obj(values) else values
        values = np.asarray(values)
    if dtype is None and xp.isdtype(reference.dtype, ("real floating", "complex floating")):
        if namespace(values).isdtype(values.dtype, "real floating"):
            dtype = real_dtype(reference)
        elif is_complex(values):
            dtype = complex_dtype(reference)
    if not has_double(reference):
        dtype = _narrowed(xp, getattr(xp, _type_name(values)) if dtype is None else dtype)
    if is_host(values) and not is_host(reference):
        values = np.array(values, order="C")  # PyTorch refuses read-only and reversed views.
    return xp.asarray(values, dtype=dtype, device=device)


def has_double(array: Array) -> bool:
    """Tell whether the device of ``array`` has float64, which Apple's GPUs, for one, lack."""
    if is_host(array) or array_api_compat.is_cupy_array(array):
        return True
    return _offers_double(namespace(array), device_of(array))


@cache
def _offers_double(xp: ModuleType, device: Any) -> bool:
    return "float64" in xp.__array_namespace_info__().dtypes(device=device)


def _type_name(array: Array) -> str:
    return str(array.dtype).rpartition(".")[2]


def _narrowed(xp: ModuleType, dtype: Any) -> Any:
    return {xp.float64: xp.float32, xp.complex128: xp.complex64, xp.int64: xp.int32}.get(
        dtype, dtype
    )


def is_complex(array: Array) -> bool:
    """Tell whether ``array`` has a complex type."""
    if isinstance(array, np.ndarray):
        return array.dtype.kind == "c"
    return namespace(array).isdtype(array.dtype, "complex floating")


def real_dtype(array: Array) -> Any:
    """Return the real type with the precision of ``array``."""
    xp = namespace(array)
    return xp.float32 if array.dtype in (xp.float32, xp.complex64) else xp.float64


def complex_dtype(array: Array) -> Any:
    """Return the complex type with the precision of ``array``."""
    xp = namespace(array)
    return xp.complex64 if real_dtype(array) == xp.float32 else xp.complex128


def zeros(shape: tuple[int, ...], reference: Array, dtype: Any = None) -> Array:
    """Return zeros on the device of ``reference``, by default of its type."""
    dtype = reference.dtype if dtype is None else dtype
    return namespace(reference).zeros(shape, dtype=dtype, device=device_of(reference))


def contiguous(array: Array) -> Array:
    """Lay an array out in C order, copying it only if need be."""
    if is_host(array):
        return np.ascontiguousarray(array)
    xp = namespace(array)
    return xp.reshape(xp.reshape(array, (-1,)), array.shape)


def per_sample(values: Array, batch: Array) -> Array:
    """Shape one value for each sample so that it broadcasts against ``batch``."""
    return namespace(batch).reshape(values, (-1,) + (1,) * (batch.ndim - 1))


def sample_sum(batch: Array, *, precise: bool = False) -> Array:
    """Sum over all axes but the first; in float64 if ``precise``, as certificates need."""
    xp = namespace(batch)
    return xp.sum(batch, axis=tuple(range(1, batch.ndim)), dtype=xp.float64 if precise else None)


def precise_inner(left: Array, right: Array) -> Array:
    """Return each sample's inner product, in double precision."""
    xp = namespace(left)
    return sample_sum(xp.astype(left, xp.float64) * xp.astype(right, xp.float64))


def sample_max(batch: Array) -> Array:
    """Take the maximum over all axes but the first."""
    return namespace(batch).max(batch, axis=tuple(range(1, batch.ndim)))


def real_product(first: Array, second: Array) -> Array:
    """Return the terms of the real inner product of two arrays, both real or both complex."""
    xp = namespace(first)
    return xp.real(xp.conj(first) * second) if is_complex(first) else first * second


def real_view(array: np.ndarray) -> np.ndarray:
    """Return a host array in C order, with each complex entry as two real ones."""
    return np.ascontiguousarray(array).view(array.real.dtype)


def divide(numerator: Array, denominator: Array) -> Array:
    """Divide, giving zero wherever the denominator is zero."""
    xp, defined = namespace(denominator), denominator != 0
    if is_host(denominator):
        with np.errstate(divide="ignore", invalid="ignore"):
            quotient = np.asarray(numerator / denominator)
        if not defined.all():
            np.copyto(quotient, 0, where=~defined)
        return quotient
    quotient = numerator / xp.where(defined, denominator, xp.ones_like(denominator))
    return xp.where(defined, quotient, xp.zeros_like(quotient))
