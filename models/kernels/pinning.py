"""Named tuples that kernels pass by their address.

Numba passes a tuple as all the numbers of all its arrays, and counts references to each array at
every call. For the live tables that takes ten microseconds from Python, and most of the compiler's
time. A pinned tuple is one pointer, and a field is read where it is used.
"""

import zlib
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, imputils
from numba.core.typing.templates import AttributeTemplate

from freshrank.models.arrays import Array
from freshrank.models.kernels.jit import intrinsic, kernel

Fields = TypeVar("Fields", bound=tuple[Any, ...])

_MEMORY = types.int64[::1]


class _Type(types.Type):  # type: ignore[misc]
    def __init__(self, fields: Any) -> None:
        self.fields, layout = fields, zlib.crc32(f"{fields.fields}{fields}".encode())
        super().__init__(f"{fields.instance_class.__name__}{layout:x}")


@extending.register_model(_Type)
class _Model(extending.models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Type) -> None:
        members = [
            ("meminfo", types.MemInfoPointer(types.int64)),
            ("data", types.CPointer(types.int64)),
        ]
        super().__init__(manager, kind, members)


class _Pinned:
    """How Python holds one. It can read the fields too, but the first takes some microseconds."""

    __slots__ = ("_numba_type_", "fields", "memory")

    def __init__(self, kind: _Type, memory: Array, fields: Any = None) -> None:
        self._numba_type_, self.memory, self.fields = kind, memory, fields

    def __getattr__(self, name: str) -> Any:
        self.fields = self.fields or _opened(self)
        return getattr(self.fields, name)


class _Holder(bytearray):
    fields: Any


def _words(value: Any) -> list[int]:
    """A value as kernels hold it, with no count of references."""
    if isinstance(value, _Pinned):
        return [0, value.memory.ctypes.data]
    if isinstance(value, np.ndarray):
        return [0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides]
    return [w for part in value for w in _words(part)] if isinstance(value, tuple) else [value]


def pin(fields: Fields) -> Fields:
    """A kernel can pin any named tuple, and Python one of arrays, integers and pinned tuples.

    Kernels must return no view of an array that Python pinned.
    """
    holder = _Holder(np.array(_words(fields), np.int64).tobytes())
    holder.fields = fields
    return cast(
        Fields, _Pinned(_Type(numba.typeof(fields)), np.frombuffer(holder, np.int64), fields)
    )


def _address(context: Any, builder: Any, kind: _Type, data: Any) -> Any:
    return builder.bitcast(data, context.get_value_type(kind.fields).as_pointer())


def _destructor(context: Any, module: Any, kind: _Type) -> Any:
    shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, cgutils.intp_t, cgutils.voidptr_t])
    function = ir.Function(module, shape, module.get_unique_name("unpin"))
    function.linkage, builder = "internal", ir.IRBuilder(function.append_basic_block())
    fields = builder.load(_address(context, builder, kind, function.args[0]))
    context.nrt.decref(builder, kind.fields, fields)
    builder.ret_void()
    return function


extending.type_callable(pin)(lambda context: lambda fields: _Type(fields))


@extending.lower_builtin(pin, types.BaseNamedTuple)  # type: ignore[untyped-decorator]
def _pin(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, pinned = signature.return_type, context.make_helper(builder, signature.return_type)
    size = cgutils.intp_t(context.get_abi_sizeof(args[0].type))
    destructor = _destructor(context, builder.module, kind)
    pinned.meminfo = context.nrt.meminfo_alloc_dtor(builder, size, destructor)
    data = context.nrt.meminfo_data(builder, pinned.meminfo)
    pinned.data = builder.bitcast(data, pinned.data.type)
    context.nrt.incref(builder, kind.fields, args[0])
    builder.store(args[0], _address(context, builder, kind, data))
    return pinned._getvalue()


@extending.infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Type

    def generic_resolve(self, kind: _Type, name: str) -> Any:
        return dict(zip(kind.fields.fields, kind.fields, strict=True)).get(name)


@extending.lower_getattr_generic(_Type)  # type: ignore[untyped-decorator]
def _field(context: Any, builder: Any, kind: _Type, pinned: Any, name: str) -> Any:
    place = kind.fields.fields.index(name)
    fields = _address(context, builder, kind, builder.extract_value(pinned, 1))
    value = builder.load(cgutils.gep_inbounds(builder, fields, 0, place))
    return imputils.impl_ret_borrowed(context, builder, kind.fields[place], value)


@intrinsic
def _unpin(_: Any, kind: _Type) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        fields = builder.load(_address(context, builder, kind, builder.extract_value(args[0], 1)))
        return imputils.impl_ret_borrowed(context, builder, kind.fields, fields)

    return kind.fields(kind), build


@kernel
def _opened(pinned: Any) -> Any:
    return _unpin(pinned)


@extending.unbox(_Type)  # type: ignore[untyped-decorator]
def _unbox(kind: _Type, held: Any, c: Any) -> Any:
    memory = c.pyapi.object_getattr_string(held, "memory")
    array = c.context.make_array(_MEMORY)(c.context, c.builder, c.unbox(_MEMORY, memory).value)
    c.pyapi.decref(memory)
    return extending.NativeValue(cgutils.pack_struct(c.builder, [array.meminfo, array.data]))


@extending.box(_Type)  # type: ignore[untyped-decorator]
def _box(kind: _Type, pinned: Any, c: Any) -> Any:
    array = c.context.make_array(_MEMORY)(c.context, c.builder)  # empty, but it owns the tuple
    array.meminfo, array.data = cgutils.unpack_tuple(c.builder, pinned, 2)
    memory = c.box(_MEMORY, array._getvalue())
    holder, typed = (c.env_manager.read_const(c.env_manager.add_const(x)) for x in (_Pinned, kind))
    held = c.pyapi.call_function_objargs(holder, [typed, memory])
    c.pyapi.decref(memory)
    return held
