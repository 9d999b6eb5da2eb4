"""Choosing where work is done."""

from types import ModuleType

import array_api_compat

from .arrays import Array, to_host


def to_device(array: Array, device: str | None) -> Array:
    """Apply an estimator's ``device`` argument to validated input."""
    if device is None:
        return array
    if device == "cpu":
        return to_host(array)
    return (
        array if array_api_compat.is_cupy_array(array) else _import_cupy().asarray(to_host(array))
    )


def _import_cupy() -> ModuleType:
    cure = (
        "Install the extra for your CUDA version, sklearn_csc[cuda12] or sklearn_csc[cuda13], "
        "on a machine with an NVIDIA GPU, or pass device=None."
    )
    try:
        import cupy
    except ImportError as error:
        raise ImportError(f"device='cuda' needs CuPy, which is not installed. {cure}") from error
    try:
        cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        raise RuntimeError(f"device='cuda', but CuPy finds no GPU ({error}). {cure}") from error
    return cupy
