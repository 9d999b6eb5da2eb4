"""Short Fourier transforms of many blocks at once, one block in each lane of a vector.

Element ``k`` of a transform is two vectors of a flat array, its real and its imaginary part.
"""

from functools import cache
from typing import Any

import numpy as np

from ...._runtime.jit import lean_helper, lean_kernel
from ...._runtime.vectors import add, load, multiply, multiply_add, spread, store, subtract


@cache
def transform_tables(size: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Return where `transform` wants each input, and its roots of unity, for a power of two."""
    order = np.arange(size).reshape((2,) * (size.bit_length() - 1)).T.ravel()
    angles = np.arange(size) * (-2 * np.pi / size)
    return order, np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(dtype)


@lean_helper
def get(work: np.ndarray, k: int, lanes: Any) -> Any:
    return load(work, 2 * k * len(lanes), lanes), load(work, (2 * k + 1) * len(lanes), lanes)


@lean_helper
def put(work: np.ndarray, k: int, real: Any, imaginary: Any, lanes: Any) -> None:
    store(work, 2 * k * len(lanes), real)
    store(work, (2 * k + 1) * len(lanes), imaginary)


@lean_helper
def _turned(work: np.ndarray, k: int, roots: np.ndarray, power: int, lanes: Any) -> Any:
    real, imaginary = get(work, k, lanes)
    root = roots[np.uint64(power)]
    cos, sin = spread(root[0], work, lanes), spread(root[1], work, lanes)
    return (
        subtract(multiply(real, cos), multiply(imaginary, sin)),
        multiply_add(real, sin, multiply(imaginary, cos)),
    )


@lean_helper
def _butterfly(work: np.ndarray, k: int, step: int, b: Any, c: Any, d: Any, lanes: Any) -> None:
    a = get(work, k, lanes)
    even_re, even_im = add(a[0], b[0]), add(a[1], b[1])
    odd_re, odd_im = subtract(a[0], b[0]), subtract(a[1], b[1])
    sum_re, sum_im = add(c[0], d[0]), add(c[1], d[1])
    turn_re, turn_im = subtract(c[1], d[1]), subtract(d[0], c[0])
    put(work, k, add(even_re, sum_re), add(even_im, sum_im), lanes)
    put(work, k + step, add(odd_re, turn_re), add(odd_im, turn_im), lanes)
    put(work, k + 2 * step, subtract(even_re, sum_re), subtract(even_im, sum_im), lanes)
    put(work, k + 3 * step, subtract(odd_re, turn_re), subtract(odd_im, turn_im), lanes)


@lean_kernel
def transform(work: np.ndarray, roots: np.ndarray, lanes: Any) -> None:
    """Transform in place, from bit-reversed to natural order, in passes of radix four."""
    size = len(roots)
    if size & 0x55555555:  # A power of four.
        step = 4
        for k in range(0, size, 4):
            b, c, d = get(work, k + 1, lanes), get(work, k + 2, lanes), get(work, k + 3, lanes)
            _butterfly(work, k, 1, b, c, d, lanes)
    else:
        step = 2
        for k in range(0, size, 2):
            a, b = get(work, k, lanes), get(work, k + 1, lanes)
            put(work, k, add(a[0], b[0]), add(a[1], b[1]), lanes)
            put(work, k + 1, subtract(a[0], b[0]), subtract(a[1], b[1]), lanes)
    while step < size:
        n_blocks = size // (4 * step)
        for block in range(n_blocks):
            for i in range(step):
                k, power = 4 * step * block + i, i * n_blocks
                b = _turned(work, k + step, roots, 2 * power, lanes)
                c = _turned(work, k + 2 * step, roots, power, lanes)
                d = _turned(work, k + 3 * step, roots, 3 * power, lanes)
                _butterfly(work, k, step, b, c, d, lanes)
        step *= 4
