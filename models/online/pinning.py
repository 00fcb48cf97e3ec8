"""Handing a `LiveModel` to a kernel as one array.

Numba takes ten microseconds to look at its two dozen arrays, and then counts references to each at
every inner call. A pinned model is the tuple as kernels hold it, made once, with no such counts.
"""

from typing import Any, get_type_hints

import numba
import numpy as np

from freshrank.models.arrays import U8
from freshrank.models.kernels.jit import intrinsic, kernel
from freshrank.models.online.tables import LiveModel, Shape, Table

_BYTES = 4096


def _sample(declared: Any) -> Any:
    if isinstance(table := getattr(declared, "__metadata__", [None])[0], Table):
        return np.zeros((1, *table.row(Shape())), table.dtype)
    return declared(*map(_sample, get_type_hints(declared, include_extras=True).values()))


_LIVE = numba.typeof(_sample(LiveModel))


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, numba.types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo, array.parent = array.meminfo.type(None), array.parent.type(None)
        return array._getvalue()
    parts = [
        _borrowed(context, builder, k, builder.extract_value(value, n)) for n, k in enumerate(kind)
    ]
    return context.make_tuple(builder, kind, parts)


def _place(context: Any, builder: Any, kind: Any, pinned: Any) -> Any:
    whole = context.get_value_type(_LIVE)
    assert context.get_abi_sizeof(whole) <= _BYTES
    return builder.bitcast(
        context.make_array(kind)(context, builder, pinned).data, whole.as_pointer()
    )


@intrinsic
def _write(typing: Any, live: Any, pinned: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        value = _borrowed(context, builder, _LIVE, args[0])
        builder.store(value, _place(context, builder, pinned, args[1]), align=1)

    return numba.types.void(_LIVE, pinned), build


@intrinsic
def unpin(typing: Any, pinned: Any) -> Any:
    """For kernels: the model. They must return no view of its arrays."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_place(context, builder, pinned, args[0]), align=1)

    return _LIVE(pinned), build


@kernel
def _pin(live: LiveModel, pinned: U8) -> None:
    _write(live, pinned)


class _Holder(bytearray):
    live: LiveModel


def pin(live: LiveModel) -> U8:
    """The array keeps the model's own arrays alive."""
    holder = _Holder(_BYTES)
    holder.live, pinned = live, np.frombuffer(holder, np.uint8)
    _pin(live, pinned)
    return pinned
