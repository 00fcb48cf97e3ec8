"""Steps that the intrinsics share, in LLVM's own instructions."""

from collections.abc import Iterable
from typing import Any

from llvmlite import ir
from numba.core import cgutils

INT = ir.IntType(32)


def integers(values: Iterable[int]) -> Any:
    numbers = list(values)
    return ir.Constant(ir.VectorType(INT, len(numbers)), numbers)


def pick(builder: Any, vector: Any, lanes: Iterable[int]) -> Any:
    return builder.shuffle_vector(vector, vector, integers(lanes))


def spread(builder: Any, number: Any, size: int) -> Any:
    single = builder.insert_element(ir.VectorType(number.type, 1)(None), number, INT(0))
    return pick(builder, single, [0] * size)


def call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)
