"""The one way in which kernels are compiled."""

import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache
from importlib.util import resolve_name
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock

_njit: Any = numba.njit  # Its type stubs omit the options that begin with `_` or `no_`.

_RELATIVE_IMPORT = re.compile(r"^from (\.[\w.]*) import", re.MULTILINE)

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


def release_compiler() -> None:
    """Give up Numba's lock, which a thread keeps if Ctrl-C strikes just as it has got it."""
    lock: Any = global_compiler_lock
    while lock.is_locked():
        lock.release()


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    # Numba checks only the kernel's own file, but it names the cached code after the kernel.
    function.__qualname__ += f"_{_digest(function.__module__)}"
    try:
        return _njit(cache=True, no_cfunc_wrapper=True, **options, **_OPTIONS)(function)
    except RuntimeError:  # Numba found no writable folder.
        return _njit(**options, **_OPTIONS)(function)


@cache
def _digest(name: str) -> str:
    """Hash the sources of a module and of all that it imports from the package."""
    module: Any = sys.modules[name]
    source = module.__loader__.get_source(name) or ""
    imported = (resolve_name(each, module.__package__) for each in _RELATIVE_IMPORT.findall(source))
    return hashlib.sha256("".join([source, *map(_digest, imported)]).encode()).hexdigest()[:12]
