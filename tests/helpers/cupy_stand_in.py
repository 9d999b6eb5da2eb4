"""A stand-in for CuPy, with two pretend GPUs whose memory is NumPy's.

array-api-compat's real CuPy layer runs on top of it. Like CuPy, it refuses to mix host and device
arrays or to convert one implicitly, and each thread has a current GPU, where new arrays go. Unlike
CuPy, it refuses to work on the arrays of another GPU, and it logs every call and every transfer.
"""

import operator
import sys
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy.sparse

_SHAPED_BY_VALUES = {"nonzero", "flatnonzero", "argwhere", "unique", "bincount", "compress"}
"""The host must wait for these, to learn the size of their result."""
_LEFT_TO_THE_COMPATIBILITY_LAYER = {"isdtype", "unstack", "vecdot", "vector_norm"}
_HOST_FUNCTIONS = {"broadcast_shapes", "issubdtype", "promote_types"}


class Transfer(NamedTuple):
    """A copy between host and device, with the package's function that asked for it."""

    n_bytes: int
    source: str


@dataclass
class Log:
    waits: list[Transfer] = field(default_factory=list)
    uploads: list[Transfer] = field(default_factory=list)
    calls: set[tuple[str, int, tuple[str, ...]]] = field(default_factory=set)
    """Each function's full name, with its number of positional arguments and its keywords."""

    def clear_transfers(self):
        self.waits.clear()
        self.uploads.clear()


log = Log()


def _transfer(n_bytes):
    frame = sys._getframe()
    while frame.f_back and not _is_caller(frame.f_globals.get("__name__", "")):
        frame = frame.f_back
    module = frame.f_globals["__name__"].rpartition(".")[2]
    return Transfer(n_bytes, f"{module}.{frame.f_code.co_name}")


def _is_caller(module):
    return module.startswith("sklearn_csc.") and not module.endswith(".arrays")


class _Thread(threading.local):
    def __init__(self):
        self.gpus = [0]


_thread = _Thread()


class Device:
    def __init__(self, device=None):
        self.id = _thread.gpus[-1] if device is None else getattr(device, "id", device)

    def __enter__(self):
        _thread.gpus.append(self.id)
        return self

    def __exit__(self, *_):
        _thread.gpus.pop()

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def synchronize(self):
        log.waits.append(_transfer(0))


class ndarray:
    __array_ufunc__ = __hash__ = None

    def __init__(self, values, device=None):
        self._values, self.device = np.asarray(values), Device(device)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use .get().")

    def __reduce__(self):
        return asarray, (self.get(),)

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[index] for index in range(len(self)))

    def __getitem__(self, key):
        values = self._values[_index(key)]
        parts = key if isinstance(key, tuple) else (key,)
        if any(isinstance(part, ndarray | np.ndarray | list) for part in parts):
            _unwrap(self)
        return ndarray(values, self.device)

    def __setitem__(self, key, value):
        _unwrap(self)[_index(key)] = _unwrap(value)

    def get(self):
        log.waits.append(_transfer(self.nbytes))
        return self._values.copy()

    def astype(self, dtype, copy=True):
        if not copy and self.dtype == dtype:
            return self
        return ndarray(_unwrap(self).astype(dtype))

    @property
    def T(self):
        return ndarray(self._values.T, self.device)

    @property
    def mT(self):
        return ndarray(self._values.mT, self.device)


class csr_matrix:
    """Built from SciPy's, as the package does it."""

    __module__ = "cupyx.scipy.sparse._csr"

    def __init__(self, matrix):
        if not scipy.sparse.issparse(matrix) or matrix.dtype.char not in "?fdFD":
            raise ValueError("Expected a SciPy sparse matrix of floats.")
        log.uploads.append(_transfer(matrix.data.nbytes))
        self._matrix, self.shape = scipy.sparse.csr_matrix(matrix), matrix.shape
        self.data, self.dtype = ndarray(self._matrix.data), matrix.dtype

    def __matmul__(self, dense):
        _unwrap(self.data)
        return ndarray(self._matrix @ _unwrap(dense))

    def get(self):
        log.waits.append(_transfer(self.data.nbytes))
        return self._matrix.copy()


def asarray(a, dtype=None):
    if isinstance(a, ndarray) and a.device == Device():
        return a.astype(a.dtype if dtype is None else dtype, copy=False)
    return array(a, dtype)


def array(obj, dtype=None, copy=True):
    if isinstance(obj, ndarray):
        return ndarray(np.array(obj._values, dtype)) if copy else asarray(obj, dtype)
    values = np.array(obj, dtype)
    if values.dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {values.dtype}")
    log.uploads.append(_transfer(values.nbytes))
    return ndarray(values)


def _unwrap(value):
    if isinstance(value, ndarray):
        if value.device.id != _thread.gpus[-1]:
            raise ValueError(f"The array is on {value.device}, but {Device()} is current.")
        return value._values
    if isinstance(value, np.ndarray):
        raise TypeError(f"Unsupported type {type(value)}")
    if type(value) in (list, tuple):
        return type(value)(map(_unwrap, value))
    return value


def _wrap(value):
    if isinstance(value, np.ndarray | np.generic):
        return ndarray(value)
    return tuple(map(_wrap, value)) if isinstance(value, tuple) else value


def _index(key):
    if isinstance(key, tuple):
        return tuple(map(_index, key))
    if isinstance(key, np.ndarray | list):
        key = array(key)
    if isinstance(key, ndarray) and key.dtype == bool:
        log.waits.append(_transfer(8))
    return _unwrap(key)


def _logged(name, function):
    def call(*args, **kwargs):
        log.calls.add((name, len(args), tuple(kwargs)))
        return function(*args, **kwargs)

    return call


def _on_device(function):
    def call(*args, **kwargs):
        if getattr(function, "__name__", "") in _SHAPED_BY_VALUES:
            log.waits.append(_transfer(8))
        options = {name: _unwrap(value) for name, value in kwargs.items()}
        return _wrap(function(*_unwrap(args), **options))

    return call


def _add_array_methods():
    for name in ("shape", "dtype", "ndim", "size", "nbytes", "itemsize"):
        setattr(ndarray, name, property(operator.attrgetter(f"_values.{name}")))
    arithmetic = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor")
    operations = [f"{side}{name}" for name in arithmetic for side in ("", "r", "i")]
    operations += ["matmul", "neg", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"]
    for name in operations:
        setattr(ndarray, f"__{name}__", _on_device(getattr(np.ndarray, f"__{name}__")))
    for name in ("copy", "reshape", "ravel"):
        setattr(ndarray, name, _on_device(getattr(np.ndarray, name)))
    for kind in (bool, int, float):
        setattr(ndarray, f"__{kind.__name__}__", lambda self, kind=kind: kind(self.get()))
    for name in ("get", "astype", "copy", "reshape", "ravel"):
        setattr(ndarray, name, _logged(f"cupy.ndarray.{name}", getattr(ndarray, name)))


def _mirror(name, source):
    """Offer what a NumPy module offers. Whether CuPy does is checked from the log."""
    members = {}
    for key in set(source.__all__) & set(vars(source)) - _LEFT_TO_THE_COMPATIBILITY_LAYER:
        value = getattr(source, key)
        if callable(value) and not isinstance(value, type):
            value = _logged(f"{name}.{key}", value if key in _HOST_FUNCTIONS else _on_device(value))
        if not isinstance(value, ModuleType) and not key.startswith("_"):
            members[key] = value
    return members


def _build_modules():
    own = {"ndarray": ndarray, "is_available": lambda: True}
    own |= {name: _logged(f"cupy.{name}", globals()[name]) for name in ("array", "asarray")}
    contents = {
        "cupy": _mirror("cupy", np) | own,
        "cupy.fft": _mirror("cupy.fft", np.fft),
        "cupy.linalg": _mirror("cupy.linalg", np.linalg),
        "cupy.cuda": {"Device": Device},
        "cupy.cuda.device": {"Device": Device},
        "cupy.cuda.runtime": {
            "getDeviceCount": _logged("cupy.cuda.runtime.getDeviceCount", lambda: 2)
        },
        "cupyx": {},
        "cupyx.scipy": {},
        "cupyx.scipy.sparse": {"csr_matrix": _logged("cupyx.scipy.sparse.csr_matrix", csr_matrix)},
    }
    modules = {}
    for name, members in contents.items():
        modules[name] = module = ModuleType(name)
        vars(module).update(members, __path__=[], __spec__=ModuleSpec(name, None))
    return modules


_add_array_methods()
_modules = _build_modules()


def _swap(incoming):
    """Replace CuPy and every library's layer on top of it, and return what was there."""
    names = [name for name in list(sys.modules) if {"cupy", "cupyx"} & set(name.split("."))]
    outgoing = {name: sys.modules.pop(name) for name in names}
    for parent, _, child in (name.rpartition(".") for name in outgoing):
        if parent in sys.modules:
            vars(sys.modules[parent]).pop(child, None)
    sys.modules.update(incoming)
    for name, module in incoming.items():
        parent, _, child = name.rpartition(".")
        if parent in sys.modules:
            setattr(sys.modules[parent], child, module)
    return outgoing


@contextmanager
def installed():
    """Make ``import cupy`` give the stand-in, even where the real one is loaded."""
    real = _swap(_modules)
    log.clear_transfers()
    try:
        yield _modules["cupy"]
    finally:
        _modules.update(_swap(real))
