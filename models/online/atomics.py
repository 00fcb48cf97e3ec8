"""Acquire and release atomics, and the sequence locks built on them.

A writer makes a counter odd, changes the data and makes it even. A reader that saw the same even
value before and after its read has a whole copy. Readers retry for as long as the counter moves.
One that stays odd means that the writer died halfway, and then they take what is there.

A counter is an element of an integer array, or the first field of a record.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from freshrank.models.arrays import Array
from freshrank.models.kernels.jit import helper, instruction, intrinsic, kernel
from freshrank.models.kernels.llvm import INT, call

# About 150 ms in all, which outlasts a writer that used up its container's share of 100 ms.
_NAPS, _NAP_US = 1500, 50


def _counter(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], index_type, types.intp)
    checked = context.enable_boundscheck
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, [index], False, checked)
    return builder.bitcast(pointer, ir.IntType(64).as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Read a 64-bit counter; later reads stay after it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_counter(context, builder, signature, arguments), "acquire", 8)

    return types.int64(array, index), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a 64-bit counter; earlier writes stay before it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        number = context.cast(builder, arguments[2], signature.args[2], types.int64)
        builder.store_atomic(number, _counter(context, builder, signature, arguments), "release", 8)

    return types.void(array, index, value), emit


@instruction(types.void)
def fence(builder: Any) -> None:
    """Keep reads after earlier reads, and writes after earlier reads and writes."""
    builder.fence("acq_rel")


@instruction(types.void)
def _nap(builder: Any) -> None:
    call(builder, "usleep", INT, INT(_NAP_US))


@helper
def begin_write(array: Array, index: int) -> None:
    store(array, index, load(array, index) + 1)
    fence()


@helper
def end_write(array: Array, index: int) -> None:
    store(array, index, load(array, index) + 1)


@helper
def begin_read(array: Array, index: int) -> int:
    """The counter's value once no write is under way, or once one is taken for abandoned."""
    version: int = load(array, index)
    naps = 0
    while version & 1 and naps < _NAPS:
        _nap()
        before, version = version, load(array, index)
        naps = naps + 1 if version == before else 0
    return version


@helper
def unchanged(array: Array, index: int, version: int) -> bool:
    """Whether what was read since `version = begin_read(array, index)` is whole."""
    fence()
    return bool(load(array, index) == version)


@kernel
def publish(array: Array, index: int, value: int) -> None:
    """`store`, for callers in Python."""
    store(array, index, value)
