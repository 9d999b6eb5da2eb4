"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

_njit: Any = numba.njit  # Its type stubs omit the options that begin with `_` or `no_`.

# Sums may be reordered and fused, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, without the GIL, and cache on disk if any folder is writable."""
    return _compile(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small helper into the kernels that call it."""
    return _njit(inline="always", **_OPTIONS)(function)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """Compile a kernel that allocates nothing, and so needs no reference counts.

    Counting references to the arrays handed to helpers would cost as much as a small update.
    """
    return _compile(function, _nrt=False)


def lean_helper(function: Callable[..., Any]) -> Any:
    """Compile a part of a lean kernel, which LLVM merges into its callers."""
    return _njit(
        forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, **_OPTIONS
    )(function)


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    try:
        return _njit(cache=True, no_cfunc_wrapper=True, **options, **_OPTIONS)(function)
    except RuntimeError:  # Numba found no writable folder.
        return _njit(**options, **_OPTIONS)(function)
