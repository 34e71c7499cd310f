"""Columns: the arrays of a bundle, as compiled code sees them.

A column is only an address and its lengths. It is indexed without Numba's test for negative
indices, which makes the code a little faster and much quicker to compile. Users' code gets
*checked* columns, which raise IndexError for any index that is out of range.

The public functions have plain Python bodies, which run when nothing is compiled. The private ones
emit the same operations in LLVM.
"""

import operator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model
from numba.np.arrayobj import populate_array

_WORD, _HALF_WORD = ir.IntType(64), ir.IntType(32)


class ColumnType(types.IterableType):  # type: ignore[misc]
    def __init__(self, dtype: Any, ndim: int, checked: bool) -> None:
        self.dtype, self.ndim, self.checked = dtype, ndim, checked
        super().__init__(f"{'checked_' * checked}column({dtype}, {ndim}d)")

    @property
    def iterator_type(self) -> Any:
        return types.ArrayIterator(types.Array(self.dtype, 1, "C"))


def first(column: Any, count: int) -> Any:
    """Return `column[:count]`. Compiled code cannot slice a column with brackets."""
    return column[:count]


def after(column: Any, count: Any) -> Any:
    """Return `column[count:]`, for a column of one dimension."""
    return column[count:]


def prefetch(address: int) -> None:
    """Ask the processor to fetch memory that will be needed soon. Any address is safe."""


def address_in(column: Any, index: int) -> int:
    """Return the address of a row. The index is not checked, because nothing is read."""
    return int(column.ctypes.data + int(index) * column.strides[0])


class _Model(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: ColumnType) -> None:
        members = [("data", types.CPointer(kind.dtype)), ("rows", types.int64)]
        super().__init__(manager, kind, [*members, ("width", types.int64)])


def typed(function: Any, result: Any) -> None:
    """Tell Numba the signatures of `function`.

    `result` is called with the types of the arguments. It returns the type of the result followed
    by the types to which the arguments are converted, or something false if the function does not
    apply.
    """

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            found = result(*map(types.unliteral, arguments))
            return signature(*found) if found else None

    infer_global(function, types.Function(Typing))


def _index_type(column: Any, index: Any) -> Any:
    parts = index.types if isinstance(index, types.BaseTuple) else (index,)
    is_whole = all(isinstance(part, types.Integer) for part in parts)
    if not (isinstance(column, ColumnType) and len(parts) == column.ndim and is_whole):
        return None
    return types.int64 if column.ndim == 1 else types.UniTuple(types.int64, 2)


def _pointer(context: Any, builder: Any, kind: ColumnType, value: Any, index: Any) -> Any:
    column = context.make_helper(builder, kind, value)
    indices = [index] if kind.ndim == 1 else cgutils.unpack_tuple(builder, index)
    for each, length in zip(indices, (column.rows, column.width), strict=False):
        if kind.checked:
            with cgutils.if_unlikely(builder, builder.icmp_unsigned(">=", each, length)):
                context.call_conv.return_user_exc(builder, IndexError, ("index out of range",))
    if kind.ndim == 2:
        index = builder.add(builder.mul(indices[0], column.width), indices[1])
    return builder.gep(column.data, [index], inbounds=True)


def _get(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    kind = call.args[0]
    return context.unpack_value(builder, kind.dtype, _pointer(context, builder, kind, *arguments))


def _set(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    kind, (column, index, value) = call.args[0], arguments
    pointer = _pointer(context, builder, kind, column, index)
    if isinstance(kind.dtype, types.Record):  # As a value, it would be copied byte by byte.
        cgutils.raw_memmove(builder, pointer, value, _WORD(1), kind.dtype.size)
    else:
        context.pack_value(builder, kind.dtype, value, pointer)
    return context.get_dummy_value()


def _length(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    return context.make_helper(builder, call.args[0], arguments[0]).rows


def _first(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    column = context.make_helper(builder, call.args[0], arguments[0])
    column.rows = arguments[1]
    return column._getvalue()


def _after(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    column = context.make_helper(builder, call.args[0], arguments[0])
    column.data = builder.gep(column.data, [arguments[1]])
    column.rows = builder.sub(column.rows, arguments[1])
    return column._getvalue()


def _iterate(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    column = context.make_helper(builder, call.args[0], arguments[0])
    kind = call.return_type.array_type
    array = context.make_array(kind)(context, builder)
    size = _WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    shape = [column.rows]
    populate_array(array, column.data, shape=shape, strides=[size], itemsize=size, meminfo=None)
    iterate = context.get_function("getiter", signature(call.return_type, kind))
    return iterate(builder, [array._getvalue()])


def _address(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    column = context.make_helper(builder, call.args[0], arguments[0])
    index = arguments[1] if call.args[0].ndim == 1 else builder.mul(arguments[1], column.width)
    row = builder.gep(column.data, [index])
    return builder.ptrtoint(row, _WORD)


def _prefetch(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[_HALF_WORD] * 3])
    function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
    for_reading, into_all_caches, of_data = map(_HALF_WORD, (0, 3, 1))
    pointer = builder.inttoptr(arguments[0], cgutils.voidptr_t)
    builder.call(function, [pointer, for_reading, into_all_caches, of_data])
    return context.get_dummy_value()


register_model(ColumnType)(_Model)
typed(operator.getitem, lambda c, i: (at := _index_type(c, i)) and (c.dtype, c, at))
typed(operator.setitem, lambda c, i, _: (at := _index_type(c, i)) and (types.none, c, at, c.dtype))
typed(len, lambda c: isinstance(c, ColumnType) and (types.int64, c))
typed(first, lambda c, _: (c, c, types.int64))
typed(after, lambda c, _: (c, c, types.int64))
typed(address_in, lambda c, _: (types.int64, c, types.int64))
typed(prefetch, lambda _: (types.none, types.int64))
for _index in (types.Integer, types.UniTuple):
    lower_builtin(operator.getitem, ColumnType, _index)(_get)
    lower_builtin(operator.setitem, ColumnType, _index, types.Any)(_set)
lower_builtin(len, ColumnType)(_length)
lower_builtin("getiter", ColumnType)(_iterate)
lower_builtin(first, ColumnType, types.Integer)(_first)
lower_builtin(after, ColumnType, types.Integer)(_after)
lower_builtin(address_in, ColumnType, types.Integer)(_address)
lower_builtin(prefetch, types.Integer)(_prefetch)
