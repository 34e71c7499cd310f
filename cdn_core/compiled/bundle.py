"""Named arrays and records that compiled code receives as one pointer.

Numba would pass a named tuple as seven words for each array, at every call. That makes calls slow,
both from Python and within compiled code, and it multiplies the time that compiling takes.

A bundle is one block of memory. It begins with a table that gives the address and the shape of each
array, and its records follow the table. Compiled code assumes that the table does not change during
a call, so only Python may replace an array, and only between calls.
"""

import functools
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

from cdn_core.compiled.column import ColumnType

_WORD = ir.IntType(64)
_WORDS_PER_MEMBER = 3
"""A member's row in the table holds its address, its number of rows and their width."""


class Bundle:
    """A set of named members: records, other bundles, and contiguous arrays of 1 or 2 dimensions.

    A record is copied into the bundle, so read and write it through the bundle's attribute. Its
    `base` is an array of one element, which Python reads much faster than the record itself.
    """

    def __init__(self, **members: Any) -> None:
        self._rows = {name: row for row, name in enumerate(members)}
        kinds = tuple((name, type_of(member)) for name, member in members.items())
        self._numba_type_ = _BundleType(type(self).__name__, kinds, checked=False)
        offsets, length = _record_offsets(kinds)
        self._words = np.ones(length, np.int64)
        self._address: int = self._words.ctypes.data
        for name, member in members.items():
            if name in offsets:
                copy: Any = np.ndarray(1, member.dtype, self._words, 8 * offsets[name])
                copy.view(np.uint8)[:] = np.frombuffer(member.tobytes(), np.uint8)
                setattr(self, name, copy[0])
            else:
                self._rebind(name, member)

    def _rebind(self, name: str, member: Any) -> None:
        row = self._words[_WORDS_PER_MEMBER * self._rows[name] :]
        if isinstance(member, Bundle):
            row[0] = member._address
        else:
            row[0] = np.frombuffer(member, np.uint8).ctypes.data if member.size else 0
            row[1 : 1 + member.ndim] = member.shape
        setattr(self, name, member)


def _record_offsets(members: tuple[tuple[str, Any], ...]) -> tuple[dict[str, int], int]:
    """Return where each record starts, after the table, and the whole length, both in words."""
    offsets, end = {}, _WORDS_PER_MEMBER * len(members)
    for name, kind in members:
        if isinstance(kind, types.Record):
            offsets[name], end = end, end + (kind.size + 7) // 8
    return offsets, end


def rebind(bundle: Bundle, name: str, array: Any) -> None:
    """Replace an array by another of the same type. The bundle keeps its address."""
    bundle._rebind(name, array)


def lengthen(bundle: Bundle, name: str, rows: int, keep: int | None = None) -> None:
    """Give an array at least `rows` rows, and keep its first `keep` rows, or all of them.

    The new rows are zero, and take no memory until they are written.
    """
    old = getattr(bundle, name)
    if rows > len(old):
        new = np.zeros((rows, *old.shape[1:]), old.dtype)
        if old[:keep].view(np.uint8).any():
            new[: len(old[:keep])] = old[:keep]
        rebind(bundle, name, new)


def address_of(bundle: Bundle) -> int:
    return bundle._address


def type_of(member: Any, checked: bool = False) -> Any:
    """Return a member's Numba type. The arrays of a `checked` type test their indices."""
    if isinstance(member, Bundle):
        return _checked_type(member) if checked else member._numba_type_
    return _type_of_numbers(member.dtype, member.dtype.isalignedstruct, member.ndim, checked)


def _checked_type(bundle: Bundle) -> Any:
    kinds = tuple((name, type_of(getattr(bundle, name), checked=True)) for name in bundle._rows)
    return _BundleType(type(bundle).__name__, kinds, checked=True)


@functools.cache
def _type_of_numbers(dtype: np.dtype[Any], is_aligned: bool, ndim: int, checked: bool) -> Any:
    """Return the type of a record or an array. It is cached because Numba is slow to describe
    records.

    `is_aligned` is part of the cache's key, because dtypes that differ only in alignment compare
    equal.
    """
    kind = numba.from_dtype(dtype)
    return ColumnType(kind, ndim, checked) if ndim else kind


class _BundleType(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, members: tuple[tuple[str, Any], ...], checked: bool) -> None:
        self.members, self.checked = members, checked
        super().__init__("Checked" * checked + name)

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
    """Emit the code that reads the attribute `name` of a bundle."""
    index, kind = list(dict(bundle.members)).index(name), dict(bundle.members)[name]
    table = builder.bitcast(pointer, _WORD.as_pointer())

    def word(offset: int) -> Any:
        loaded = builder.load(builder.gep(table, [_WORD(index * _WORDS_PER_MEMBER + offset)]))
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
        return loaded

    shape = context.get_value_type(kind)
    if isinstance(kind, types.Record):
        offset = _record_offsets(bundle.members)[0][name]
        return builder.bitcast(builder.gep(table, [_WORD(offset)]), shape)
    if not isinstance(kind, ColumnType):
        return builder.inttoptr(word(0), shape)
    column = shape(ir.Undefined)
    for place, part in enumerate((builder.inttoptr(word(0), shape.elements[0]), word(1), word(2))):
        column = builder.insert_value(column, part, place)
    return column


register_model(_BundleType)(models.OpaqueModel)
infer_getattr(_Members)
unbox(_BundleType)(_unbox)
lower_getattr_generic(_BundleType)(_member)
