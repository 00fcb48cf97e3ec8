"""Short float32 vectors that kernels keep in registers: eight lanes, sixteen, and 8 × 8 tiles.

Numba vectorises long loops well, but a loop over eight numbers costs more than its work. These
are LLVM's own vector types, which it fits to whatever the processor has. Vectors add, subtract,
multiply and divide with each other, and with a number on the right. Usable only inside kernels.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from freshrank.models.kernels.jit import intrinsic
from freshrank.models.kernels.llvm import INT, call, integers, pick, spread

LANES = 8
WIDE = 16
Pointer = Any
Vector = Any

_FLAGS = ("reassoc", "contract", "nsz")
_EACH = range(LANES)


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, size: int) -> None:
        self.llvm = ir.VectorType(ir.FloatType(), size)
        super().__init__(f"float32x{size}")


_LINE, WIDE_TYPE, _TILE = _VectorType(LANES), _VectorType(WIDE), _VectorType(LANES * LANES)
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.llvm))


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _fold(builder: Any, vector: Any, join: Callable[[Any, Any], Any]) -> Any:
    while half := vector.type.count // 2:
        low, high = range(half), range(half, 2 * half)
        vector = join(pick(builder, vector, low), pick(builder, vector, high))
    return builder.extract_element(vector, INT(0))


def _first_lanes(builder: Any, count: Any) -> Any:
    return builder.icmp_signed(
        "<", integers(_EACH), spread(builder, builder.trunc(count, INT), LANES)
    )


@intrinsic
def address(_: Any, array: Any, offset: Any) -> Any:
    """A pointer to a flat offset of a C-contiguous array, which the caller must keep alive.

    Handing an array to a helper can cost two atomic reference counts; a pointer costs nothing.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])

    return (types.CPointer(array.dtype)(array, types.intp), build) if array.layout == "C" else None


@intrinsic
def load(_: Any, floats: Any, offset: Any, count: Any) -> Any:
    """Up to `count` numbers from `floats[offset]` on, then zeros. Nothing further is read.

    They may be float32, float64, or bfloat16 in the guise of uint16.
    """
    bits = floats.dtype.bitwidth

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(context.get_value_type(floats.dtype), LANES)
        source = builder.bitcast(builder.gep(args[0], [args[1]]), kind.as_pointer())
        result, align = cgutils.alloca_once(builder, kind), min(bits // 8, 4)
        is_whole = builder.icmp_signed(">=", args[2], args[2].type(LANES))
        with builder.if_else(is_whole, likely=True) as (whole, part):
            with whole:
                builder.store(builder.load(source, align=align), result)
            with part:
                name = f"llvm.masked.load.v{LANES}{'i' if bits == 16 else 'f'}{bits}.p0"
                masked = (source, INT(align), _first_lanes(builder, args[2]), kind(None))
                builder.store(call(builder, name, kind, *masked), result)
        vector = builder.load(result)
        if bits == 16:
            shift = integers([16] * LANES)
            return builder.bitcast(builder.shl(builder.zext(vector, shift.type), shift), _LINE.llvm)
        return vector if bits == 32 else builder.fptrunc(vector, _LINE.llvm)

    return _LINE(floats, types.intp, types.intp), build


@intrinsic
def store(_: Any, floats: Any, offset: Any, count: Any, vector: Any) -> Any:
    """Write up to `count` lanes from `floats[offset]` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target = builder.bitcast(builder.gep(args[0], [args[1]]), _LINE.llvm.as_pointer())
        is_whole = builder.icmp_signed(">=", args[2], args[2].type(LANES))
        with builder.if_else(is_whole, likely=True) as (whole, part):
            with whole:
                builder.store(args[3], target, align=4)
            with part:
                name, mask = f"llvm.masked.store.v{LANES}f32.p0", _first_lanes(builder, args[2])
                call(builder, name, ir.VoidType(), args[3], target, INT(4), mask)

    return types.void(types.CPointer(types.float32), types.intp, types.intp, _LINE), build


@intrinsic
def prefetch(_: Any, floats: Any, offset: Any) -> Any:
    """Ask for the cache line of `floats[offset]`, without waiting for it."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        line = builder.bitcast(builder.gep(args[0], [args[1]]), cgutils.voidptr_t)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), line, INT(0), INT(3), INT(1))

    return types.void(floats, types.intp), build


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """A number in every lane."""
    return _LINE(types.float32), lambda c, builder, s, args: spread(builder, args[0], LANES)


@intrinsic
def unit(_: Any, lane: Any) -> Any:
    """One in this lane and zero in the others."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        chosen = builder.icmp_signed("==", spread(builder, args[0], LANES), integers(_EACH))
        return builder.uitofp(chosen, _LINE.llvm)

    return _LINE(types.int32), build


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _fold(builder, args[0], builder.fadd)

    return types.float32(_LINE), build


@intrinsic
def greatest(_: Any, vector: Any) -> Any:
    """The largest of the lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _fold(builder, args[0], partial(_larger, builder))

    return types.float32(vector), build


@intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    """The larger in each lane, of two vectors of one size."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _larger(builder, *args)

    return left(left, left), build


@intrinsic
def flush(_: Any, vector: Any) -> Any:
    """Zero the lanes so small that their products would be subnormal, which is slow."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size = call(builder, f"llvm.fabs.v{LANES}f32", _LINE.llvm, *args)
        is_tiny = builder.fcmp_ordered("<", size, _LINE.llvm([1e-18] * LANES))
        return builder.select(is_tiny, _LINE.llvm(None), *args)

    return _LINE(_LINE), build


@intrinsic
def outer(_: Any, left: Any, right: Any) -> Any:
    """The tile left rightᵀ."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        down = pick(builder, args[0], (f for f in _EACH for _ in _EACH))
        return builder.fmul(down, pick(builder, args[1], [*_EACH] * LANES), flags=_FLAGS)

    return _TILE(_LINE, _LINE), build


@intrinsic
def outer_of_stored(_: Any, floats: Any, offset: Any, right: Any) -> Any:
    """`outer`, with its left from `floats[offset]` on. Spreading lanes is cheaper from memory."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.gep(args[0], [args[1]])
        parts = [spread(builder, builder.load(builder.gep(first, [INT(f)])), LANES) for f in _EACH]
        while len(parts) > 1:
            both = integers(range(2 * parts[0].type.count))
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [builder.shuffle_vector(*pair, both) for pair in pairs]
        return builder.fmul(parts[0], pick(builder, args[2], [*_EACH] * LANES), flags=_FLAGS)

    return _TILE(types.CPointer(types.float32), types.intp, _LINE), build


# Adding neighbours twice within each half of a register, and then the halves.
_FOLDS = [((0, 2, 8, 10, 4, 6, 12, 14), 1)] * 2 + [((0, 1, 2, 3, 8, 9, 10, 11), 4)]


@intrinsic
def times(_: Any, floats: Any, offset: Any, vector: Any) -> Any:
    """The tile stored from `floats[offset]` on, times a vector."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = builder.bitcast(builder.gep(args[0], [args[1]]), _LINE.llvm.as_pointer())
        rows = (builder.load(builder.gep(source, [INT(f)]), align=4) for f in _EACH)
        sums = [builder.fmul(row, args[2]) for row in rows]
        for lanes, gap in _FOLDS:
            picks = integers(lanes), integers(lane + gap for lane in lanes)
            sums = [
                builder.fadd(*(builder.shuffle_vector(*pair, chosen) for chosen in picks))
                for pair in zip(sums[::2], sums[1::2], strict=True)
            ]
        return sums[0]

    return _LINE(types.CPointer(types.float32), types.intp, _LINE), build


@intrinsic
def diagonal(_: Any, tile: Any) -> Any:
    """A tile's diagonal."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return pick(builder, args[0], (f * LANES + f for f in _EACH))

    return _LINE(_TILE), build


@intrinsic
def substitute(_: Any, tile: Any, right: Any, scale: Any) -> Any:
    """Forward substitution: x_f = scale_f (right_f − Σ_{g<f} tile_gf x_g), for f in order."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x = builder.fmul(args[1], args[2])
        for g in range(LANES - 1):
            line = builder.fmul(pick(builder, args[0], (g * LANES + f for f in _EACH)), args[2])
            later = integers(f if f > g else LANES for f in _EACH)
            line = builder.shuffle_vector(line, _LINE.llvm(None), later)
            known = builder.fmul(line, pick(builder, x, [g] * LANES), flags=("contract",))
            x = builder.fsub(x, known, flags=("contract",))
        return x

    return _LINE(_TILE, _LINE, _LINE), build


@intrinsic
def load_wide(_: Any, floats: Any, offset: Any) -> Any:
    """Sixteen numbers from `floats[offset]` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = builder.bitcast(builder.gep(args[0], [args[1]]), WIDE_TYPE.llvm.as_pointer())
        return builder.load(source, align=4)

    return WIDE_TYPE(types.CPointer(types.float32), types.intp), build


@intrinsic
def store_wide(_: Any, floats: Any, offset: Any, vector: Any) -> Any:
    """Write sixteen numbers from `floats[offset]` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target = builder.bitcast(builder.gep(args[0], [args[1]]), WIDE_TYPE.llvm.as_pointer())
        builder.store(args[2], target, align=4)

    return types.void(types.CPointer(types.float32), types.intp, WIDE_TYPE), build


@intrinsic
def splat_wide(_: Any, number: Any) -> Any:
    """A number in each of sixteen lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return spread(builder, args[0], WIDE)

    return WIDE_TYPE(types.float32), build


@intrinsic
def above(_: Any, vector: Any, floor: Any) -> Any:
    """A bit for each of sixteen lanes that exceeds `floor`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.fcmp_ordered(">", args[0], spread(builder, args[1], WIDE))
        return builder.zext(builder.bitcast(bits, ir.IntType(WIDE)), ir.IntType(64))

    return types.int64(WIDE_TYPE, types.float32), build


@intrinsic
def trailing_zeros(_: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""
    return types.int64(types.int64), lambda c, builder, s, args: builder.cttz(
        *args, cgutils.true_bit
    )


def _define(operations: tuple[Any, ...], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            other = args[1] if right == left else spread(builder, args[1], left.llvm.count)
            return getattr(builder, instruction)(args[0], other, flags=_FLAGS)

        return left(left, left if right == left else types.float32), build

    def choose(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if isinstance(left, _VectorType) else None

    for operation in operations:
        overload(operation, strict=False, jit_options={"forceinline": True})(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv,), "fdiv")
