"""Named arrays and records that compiled code receives as one pointer.

Numba would pass a named tuple as seven words for each array, at every call. That makes calls
slow, from Python and within compiled code, and it multiplies the time that compiling takes.
"""

from dataclasses import dataclass, fields
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)
from numba.np.arrayobj import populate_array

_WORD = ir.IntType(64)
_WORDS_PER_MEMBER = 3
"""Its address, and up to two lengths."""


@dataclass(frozen=True)
class Bundle:
    """A frozen dataclass of records and of contiguous arrays with one or two dimensions."""

    def __post_init__(self) -> None:
        members = {field.name: getattr(self, field.name) for field in fields(self)}
        table = np.zeros((len(members), _WORDS_PER_MEMBER), np.int64)
        for row, member in zip(table, members.values(), strict=True):
            row[0] = np.frombuffer(member, np.uint8).ctypes.data if member.size else 0
            row[1 : 1 + member.ndim] = member.shape
        kinds = tuple((name, numba.typeof(member)) for name, member in members.items())
        kind = _BundleType(type(self).__name__, kinds)
        vars(self).update(_table=table, _address=table.ctypes.data, _numba_type_=kind)


class _BundleType(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, members: tuple[tuple[str, Any], ...]) -> None:
        self.members = members
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self.name, self.members


class _Members(AttributeTemplate):  # type: ignore[misc]
    key = _BundleType

    def generic_resolve(self, bundle: _BundleType, name: str) -> Any:
        return dict(bundle.members).get(name)


def _unbox(bundle: _BundleType, value: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(value, "_address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(pointer)


def _member(context: Any, builder: Any, bundle: _BundleType, pointer: Any, name: str) -> Any:
    index, kind = list(dict(bundle.members)).index(name), dict(bundle.members)[name]
    table = builder.bitcast(pointer, _WORD.as_pointer())

    def word(offset: int) -> Any:
        loaded = builder.load(builder.gep(table, [_WORD(index * _WORDS_PER_MEMBER + offset)]))
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
        return loaded

    if isinstance(kind, types.Record):
        return builder.inttoptr(word(0), context.get_value_type(kind))
    array = context.make_array(kind)(context, builder)
    shape = [word(1 + axis) for axis in range(kind.ndim)]
    size = _WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    strides = [size] if kind.ndim == 1 else [builder.mul(shape[1], size), size]
    data = builder.inttoptr(word(0), array.data.type)
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
    return array._getvalue()


register_model(_BundleType)(models.OpaqueModel)
infer_getattr(_Members)
unbox(_BundleType)(_unbox)
lower_getattr_generic(_BundleType)(_member)
