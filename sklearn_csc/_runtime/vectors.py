"""Explicit SIMD vectors for Numba.

These are LLVM's portable vector operations, so the same kernels become AVX-512, AVX2, SSE or NEON
code; a vector wider than the machine's becomes several registers. A kernel takes its width as a
``lanes`` argument, a tuple whose length is the width, because Numba specialises and caches on
types.

Loads and stores read flat contiguous arrays, and are checked under ``NUMBA_BOUNDSCHECK=1``.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

intrinsic: Any = numba.extending.intrinsic  # Its stubs take `typing` for an argument.


def lanes(width: int) -> tuple[bool, ...]:
    """Return the argument that selects vectors of ``width`` elements."""
    return (False,) * width


@cache
def register_bytes() -> int:
    """Return the width of the vector registers that Numba compiles for."""
    features = vars(numba.config)["CPU_FEATURES"]
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


class _Vector(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"vector({dtype}x{width})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.width))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, width: int) -> Any:
    array = context.make_array(kind)(context, builder, array)
    if index.type.width < cgutils.intp_t.width:
        index = builder.sext(index, cgutils.intp_t)
    if context.enable_boundscheck:
        for end in (index, builder.add(index, index.type(width - 1))):
            cgutils.do_boundscheck(context, builder, end, array.nitems)
    pointer = builder.gep(array.data, [index])
    element = context.get_value_type(kind.dtype)
    return builder.bitcast(pointer, ir.VectorType(element, width).as_pointer())


def _shuffle(builder: Any, vector: Any, picks: Any) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), list(picks))
    return builder.shuffle_vector(vector, vector, mask)


def _call(builder: Any, name: str, vector: _Vector, args: Any) -> Any:
    function = cgutils.get_or_insert_function(
        builder.module,
        ir.FunctionType(args[0].type, [arg.type for arg in args]),
        f"llvm.{name}.v{vector.width}f{vector.dtype.bitwidth}",
    )
    return builder.call(function, args)


@intrinsic
def load(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Read the elements that start at ``index``."""
    vector = _Vector(array.dtype, len(lanes))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, args[0], args[1], vector.width)
        return builder.load(address, align=1, typ=context.get_value_type(vector))

    return vector(array, index, lanes), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write the elements that start at ``index``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, args[0], args[1], vector.width)
        builder.store(args[2], address, align=1)

    return types.void(array, index, vector), generate


@intrinsic
def spread(typing: Any, value: Any, array: Any, lanes: Any) -> Any:
    """Repeat ``value``, converted to the type of ``array``, in every lane."""
    vector = _Vector(array.dtype, len(lanes))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = context.cast(builder, args[0], value, array.dtype)
        empty = ir.Constant(context.get_value_type(vector), None)
        first = builder.insert_element(empty, element, ir.IntType(32)(0))
        return _shuffle(builder, first, [0] * vector.width)

    return vector(value, array, lanes), generate


@intrinsic
def multiply_add(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    """Return ``left * right + addend``, fused where the machine can."""
    return left(left, right, addend), lambda _, builder, __, args: _call(
        builder, "fmuladd", left, args
    )


@intrinsic
def where_greater(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Pick ``then`` in the lanes where ``left > right``, and ``otherwise`` in the rest."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[0], args[1]), args[2], args[3])

    return then(left, right, then, otherwise), generate


@intrinsic
def square_root(typing: Any, vector: Any) -> Any:
    """Return the square root of each lane."""
    return vector(vector), lambda _, builder, __, args: _call(builder, "sqrt", vector, args)


def _binary(instruction: Callable[..., Any]) -> Any:
    @intrinsic
    def operation(typing: Any, left: Any, right: Any) -> Any:
        return left(left, right), lambda _, builder, __, args: instruction(builder, *args)

    return operation


def _reduction(instruction: Callable[..., Any]) -> Any:
    """Combine a vector's lanes pairwise into one number."""

    @intrinsic
    def operation(typing: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values, width = args[0], vector.width
            while width > 1:
                width //= 2
                low = _shuffle(builder, values, range(width))
                values = instruction(
                    builder, low, _shuffle(builder, values, range(width, 2 * width))
                )
            return builder.extract_element(values, ir.IntType(32)(0))

        return vector.dtype(vector), generate

    return operation


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


total, greatest = _reduction(ir.IRBuilder.fadd), _reduction(_larger)
add = _binary(ir.IRBuilder.fadd)
subtract = _binary(ir.IRBuilder.fsub)
multiply = _binary(ir.IRBuilder.fmul)
quotient = _binary(ir.IRBuilder.fdiv)
larger = _binary(_larger)
smaller = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
