"""Sixteen floats in one register, and the integer dot products that fill them.

LLVM splits a `Lanes` value into whatever vectors the processor has. The dot product uses
AVX-512 VNNI where it exists, and portable 16-bit multiplies everywhere else.
"""

import operator
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from models.jit import intrinsic

LANES = 16

# For the one line of assembly below, also when it comes out of the cache.
binding.initialize_native_asmparser()

_I32 = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_WORDS = ir.VectorType(_I32, LANES)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _pick(builder: Any, vector: Any, positions: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_I32, len(positions)), positions)
    return builder.shuffle_vector(vector, vector, mask)


def _splat(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    return _pick(builder, builder.insert_element(empty, value, _I32(0)), [0] * LANES)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    return _splat(builder, context.cast(builder, value, kind, types.float32))


def _row(context: Any, builder: Any, kind: Any, value: Any, indices: list[Any], of: Any) -> Any:
    array = context.make_array(kind)(context, builder, value)
    indices = indices + [context.get_constant(types.intp, 0)] * (kind.ndim - len(indices))
    pointer = cgutils.get_item_pointer(context, builder, kind, array, indices)
    return builder.bitcast(pointer, of.as_pointer())


@intrinsic
def lanes(typing: Any, array: Any, block: Any, row: Any) -> Any:
    """`array[block, row, :]` of a float32 array whose last axis is `LANES` long."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _row(context, builder, array, arguments[0], list(arguments[1:]), _FLOATS)
        return builder.load(pointer, align=4)

    return _LANES(array, types.intp, types.intp), emit


@intrinsic
def above(typing: Any, values: Any, floor: Any) -> Any:
    """A bit for each lane that exceeds `floor`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        limit = _as_lanes(context, builder, arguments[1], floor)
        bits = builder.bitcast(builder.fcmp_ordered(">", arguments[0], limit), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(values, floor), emit


def _define(python_operator: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            other = _as_lanes(context, builder, arguments[1], right)
            return getattr(builder, instruction)(arguments[0], other, flags=["contract"])

        return _LANES(left, right), emit

    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if left == _LANES else None

    overload(python_operator, strict=False, jit_options={"forceinline": True})(choose)


_define(operator.add, "fadd")
_define(operator.mul, "fmul")


def _multiply_vnni(builder: Any, total: Any, codes: Any, query: Any) -> Any:
    # Assembly, because the signature of LLVM's own intrinsic differs between its versions.
    shape = ir.FunctionType(_WORDS, [_WORDS] * 3)
    return builder.asm(shape, "vpdpbusd $3, $2, $0", "=v,0,v,v", [total, codes, query], False)


def _multiply_portably(builder: Any, total: Any, codes: Any, query: Any) -> Any:
    halves = ir.VectorType(ir.IntType(16), 2 * LANES)
    wide = ir.VectorType(_I32, 2 * LANES)
    eight = ir.Constant(halves, [8] * (2 * LANES))
    codes, query = builder.bitcast(codes, halves), builder.bitcast(query, halves)
    for left, right in ((builder.shl(codes, eight), builder.shl(query, eight)), (codes, query)):
        products = builder.mul(
            builder.sext(builder.lshr(left, eight), wide),
            builder.sext(builder.ashr(right, eight), wide),
        )
        even, odd = (_pick(builder, products, list(range(i, 2 * LANES, 2))) for i in (0, 1))
        total = builder.add(total, builder.add(even, odd))
    return total


@intrinsic
def dots(typing: Any, codes: Any, block: Any, query: Any) -> Any:
    """Each lane's dot product with an int8 query.

    `codes[block]` is uint8 with shape (words, LANES, 4): four coordinates of every lane, then
    the next four. `query` holds 4 × words values.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vnni = "+avx512vnni" in context.codegen().magic_tuple()[2]
        multiply = _multiply_vnni if vnni else _multiply_portably
        rows = _row(context, builder, codes, arguments[0], [arguments[1]], _WORDS)
        words = _row(context, builder, query, arguments[2], [], _I32)
        shape = context.make_array(codes)(context, builder, arguments[0]).shape
        total = cgutils.alloca_once(builder, _WORDS)
        builder.store(ir.Constant(_WORDS, None), total)
        with cgutils.for_range(builder, builder.extract_value(shape, 1)) as loop:
            row = builder.load(builder.gep(rows, [loop.index]), align=1)
            word = _splat(builder, builder.load(builder.gep(words, [loop.index]), align=1))
            builder.store(multiply(builder, builder.load(total), row, word), total)
        return builder.sitofp(builder.load(total), _FLOATS)

    return _LANES(codes, types.intp, query), emit
