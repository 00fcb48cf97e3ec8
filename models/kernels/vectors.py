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
from numba.extending import lower_builtin, models, register_model, type_callable

from freshrank.models.kernels.jit import instruction, intrinsic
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
_FLOATS = types.CPointer(types.float32)
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.llvm))


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _fold(builder: Any, vector: Any, join: Callable[[Any, Any], Any]) -> Any:
    while half := vector.type.count // 2:
        low, high = range(half), range(half, 2 * half)
        vector = join(pick(builder, vector, low), pick(builder, vector, high))
    return builder.extract_element(vector, INT(0))


def _at(builder: Any, numbers: Any, offset: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(numbers, [offset]), kind.as_pointer())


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
        numbers = context.make_array(array)(context, builder, args[0])
        if context.enable_boundscheck:  # a pointer to the very end is allowed
            ends = builder.add(numbers.nitems, numbers.nitems.type(1))
            cgutils.do_boundscheck(context, builder, args[1], ends)
        return builder.gep(numbers.data, [args[1]])

    return (types.CPointer(array.dtype)(array, types.intp), build) if array.layout == "C" else None


@intrinsic
def load(_: Any, floats: Any, offset: Any, count: Any) -> Any:
    """Up to `count` numbers from `floats[offset]` on, then zeros. Nothing further is read.

    They may be float32, float64, or bfloat16 in the guise of uint16.
    """
    bits = floats.dtype.bitwidth

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(context.get_value_type(floats.dtype), LANES)
        source = _at(builder, args[0], args[1], kind)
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


@instruction(types.void, _FLOATS, types.intp, types.intp, _LINE)
def store(builder: Any, floats: Any, offset: Any, count: Any, vector: Any) -> None:
    """Write up to `count` lanes from `floats[offset]` on."""
    target = _at(builder, floats, offset, _LINE.llvm)
    is_whole = builder.icmp_signed(">=", count, count.type(LANES))
    with builder.if_else(is_whole, likely=True) as (whole, part):
        with whole:
            builder.store(vector, target, align=4)
        with part:
            name, mask = f"llvm.masked.store.v{LANES}f32.p0", _first_lanes(builder, count)
            call(builder, name, ir.VoidType(), vector, target, INT(4), mask)


@intrinsic
def prefetch(_: Any, floats: Any, offset: Any) -> Any:
    """Ask for the cache line of `floats[offset]`, without waiting for it."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        line = _at(builder, args[0], args[1], ir.IntType(8))
        call(builder, "llvm.prefetch.p0", ir.VoidType(), line, INT(0), INT(3), INT(1))

    return types.void(floats, types.intp), build


@intrinsic
def prefetch_row(_: Any, records: Any, row: Any) -> Any:
    """Ask for every cache line of `records[row]`."""
    size = records.dtype.size

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(records)(context, builder, args[0]).data
        first = _at(builder, data, args[1], ir.IntType(8))
        for offset in (*range(0, size - 1, 64), size - 1):
            line = builder.gep(first, [INT(offset)])
            call(builder, "llvm.prefetch.p0", ir.VoidType(), line, INT(0), INT(3), INT(1))

    return types.void(records, types.intp), build


@instruction(_LINE, types.float32)
def splat(builder: Any, number: Any) -> Any:
    """A number in every lane."""
    return spread(builder, number, LANES)


@instruction(_LINE, types.int32)
def unit(builder: Any, lane: Any) -> Any:
    """One in this lane and zero in the others."""
    chosen = builder.icmp_signed("==", spread(builder, lane, LANES), integers(_EACH))
    return builder.uitofp(chosen, _LINE.llvm)


@instruction(types.float32, _LINE)
def total(builder: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    return _fold(builder, vector, builder.fadd)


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


@instruction(_LINE, _LINE)
def flush(builder: Any, vector: Any) -> Any:
    """Zero the lanes so small that their products would be subnormal, which is slow."""
    size = call(builder, f"llvm.fabs.v{LANES}f32", _LINE.llvm, vector)
    is_tiny = builder.fcmp_ordered("<", size, _LINE.llvm([1e-18] * LANES))
    return builder.select(is_tiny, _LINE.llvm(None), vector)


@instruction(_TILE, _LINE, _LINE)
def outer(builder: Any, left: Any, right: Any) -> Any:
    """The tile left rightᵀ."""
    down = pick(builder, left, (f for f in _EACH for _ in _EACH))
    return builder.fmul(down, pick(builder, right, [*_EACH] * LANES), flags=_FLAGS)


@instruction(_TILE, _FLOATS, types.intp, _LINE)
def outer_of_stored(builder: Any, floats: Any, offset: Any, right: Any) -> Any:
    """`outer`, with its left from `floats[offset]` on. Spreading lanes is cheaper from memory."""
    first = builder.gep(floats, [offset])
    parts = [spread(builder, builder.load(builder.gep(first, [INT(f)])), LANES) for f in _EACH]
    while len(parts) > 1:
        both = integers(range(2 * parts[0].type.count))
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [builder.shuffle_vector(*pair, both) for pair in pairs]
    return builder.fmul(parts[0], pick(builder, right, [*_EACH] * LANES), flags=_FLAGS)


# Adding neighbours twice within each half of a register, and then the halves.
_FOLDS = [((0, 2, 8, 10, 4, 6, 12, 14), 1)] * 2 + [((0, 1, 2, 3, 8, 9, 10, 11), 4)]


@instruction(_LINE, _FLOATS, types.intp, _LINE)
def times(builder: Any, floats: Any, offset: Any, vector: Any) -> Any:
    """The tile stored from `floats[offset]` on, times a vector."""
    source = _at(builder, floats, offset, _LINE.llvm)
    rows = (builder.load(builder.gep(source, [INT(f)]), align=4) for f in _EACH)
    sums = [builder.fmul(row, vector) for row in rows]
    for lanes, gap in _FOLDS:
        picks = integers(lanes), integers(lane + gap for lane in lanes)
        sums = [
            builder.fadd(*(builder.shuffle_vector(*pair, chosen) for chosen in picks))
            for pair in zip(sums[::2], sums[1::2], strict=True)
        ]
    return sums[0]


@instruction(_LINE, _TILE)
def diagonal(builder: Any, tile: Any) -> Any:
    """A tile's diagonal."""
    return pick(builder, tile, (f * LANES + f for f in _EACH))


@instruction(_LINE, _TILE, _LINE, _LINE)
def substitute(builder: Any, tile: Any, right: Any, scale: Any) -> Any:
    """Forward substitution: x_f = scale_f (right_f − Σ_{g<f} tile_gf x_g), for f in order."""
    x = builder.fmul(right, scale)
    for g in range(LANES - 1):
        line = builder.fmul(pick(builder, tile, (g * LANES + f for f in _EACH)), scale)
        later = integers(f if f > g else LANES for f in _EACH)
        line = builder.shuffle_vector(line, _LINE.llvm(None), later)
        known = builder.fmul(line, pick(builder, x, [g] * LANES), flags=("contract",))
        x = builder.fsub(x, known, flags=("contract",))
    return x


@instruction(WIDE_TYPE, _FLOATS, types.intp)
def load_wide(builder: Any, floats: Any, offset: Any) -> Any:
    """Sixteen numbers from `floats[offset]` on."""
    return builder.load(_at(builder, floats, offset, WIDE_TYPE.llvm), align=4)


@instruction(types.void, _FLOATS, types.intp, WIDE_TYPE)
def store_wide(builder: Any, floats: Any, offset: Any, vector: Any) -> None:
    """Write sixteen numbers from `floats[offset]` on."""
    builder.store(vector, _at(builder, floats, offset, WIDE_TYPE.llvm), align=4)


@instruction(WIDE_TYPE, types.float32)
def splat_wide(builder: Any, number: Any) -> Any:
    """A number in each of sixteen lanes."""
    return spread(builder, number, WIDE)


@instruction(types.int64, WIDE_TYPE, types.float32)
def above(builder: Any, vector: Any, floor: Any) -> Any:
    """A bit for each of sixteen lanes that exceeds `floor`."""
    bits = builder.fcmp_ordered(">", vector, spread(builder, floor, WIDE))
    return builder.zext(builder.bitcast(bits, ir.IntType(WIDE)), ir.IntType(64))


@instruction(types.int64, types.int64)
def trailing_zeros(builder: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""
    return builder.cttz(bits, cgutils.true_bit)


def _define(name: str, *operations: Any) -> None:
    def result(left: Any, right: Any) -> Any:
        fits = right == left or isinstance(right, types.Number)
        return left if isinstance(left, _VectorType) and fits else None

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (left, right), other = signature.args, args[1]
        if right != left:
            number = context.cast(builder, other, right, types.float32)
            other = spread(builder, number, left.llvm.count)
        return getattr(builder, name)(args[0], other, flags=_FLAGS)

    for operation in operations:
        type_callable(operation)(lambda _: result)
        lower_builtin(operation, _VectorType, types.Any)(build)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)


@instruction(types.int64, types.int64)
def count_bits(builder: Any, word: Any) -> Any:
    return builder.ctpop(word)
