"""The entry of an origin's content, as an object and as the few bytes that it is kept in.

A packed entry never leaves the process, so its layout may change freely.
"""

import contextlib
import marshal
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cdn_core.http_caching.cache_keys import spelled_key
from cdn_core.http_caching.fields import value_of
from cdn_core.protocol.contents import Content
from cdn_core.protocol.data_center_link import StoredResponse
from cdn_core.protocol.packed_headers import unpack
from coordinator.catalog.catalog import Entry
from coordinator.catalog.small_heads import expand, shrink

_FIELDS = tuple(StoredResponse.model_fields)
_VERSION, _SLICE_SIZE = _FIELDS.index("version"), _FIELDS.index("slice_size")
_DEFAULT = ...
"""This stands for a field that has its default."""


@dataclass(eq=False, slots=True, kw_only=True)
class CachedEntry(Entry):
    response: StoredResponse
    checked_at: float
    """When the origin was last asked, by the wall clock, which outlasts a restart."""
    routed_at: float = 0.0
    is_repeated: bool = False
    """Whether the table already knows that this content has been asked for more than once."""


def new_entry(key: str, number: int, response: StoredResponse, checked_at: float) -> CachedEntry:
    size, kind = response.size, value_of(unpack(response.head), "content-type") or ""
    return CachedEntry(
        Content(id=key, size=size, digest=response.digest, type=kind, edition=response.version),
        spelled_key(key),
        number,
        packed_headers=response.head,
        slice_size=response.slice_size,
        response=response,
        checked_at=checked_at,
    )


def pack_response(response: StoredResponse, checked_at: float, *more: str) -> bytes:
    """Pack every field that the response has. One that has its default takes a byte."""
    fields = response.model_dump(mode="json", exclude_defaults=True)
    for name, (shorten, _) in _SHORTENED.items():
        if name in fields:
            fields[name] = shorten(fields[name])
    return marshal.dumps((*[fields.get(name, _DEFAULT) for name in _FIELDS], checked_at, *more))


def pack_entry(entry: CachedEntry) -> bytes:
    """Pack what a hit leaves unchanged. The cache keeps the rest in columns.

    So a hit never changes a record's length, which would leave a hole where the record was.
    """
    headers = () if entry.packed_headers == entry.response.head else (entry.packed_headers,)
    return pack_response(entry.response, entry.checked_at, *headers)


def unpack_response(packed: bytes) -> tuple[StoredResponse, list[Any]]:
    """Return the response, and the values that were packed after it."""
    values = marshal.loads(packed)
    fields = {n: value for n, value in zip(_FIELDS, values, strict=False) if value is not _DEFAULT}
    for name, (_, restore) in _SHORTENED.items():
        if name in fields:
            fields[name] = restore(fields[name])
    return StoredResponse.model_validate(fields), list(values[len(_FIELDS) :])


def unpack_entry(key: str, number: int, packed: bytes) -> CachedEntry:
    response, (checked_at, *headers) = unpack_response(packed)
    entry = new_entry(key, number, response, checked_at)
    if headers:
        [entry.packed_headers] = headers
    return entry


def version_in(packed: bytes) -> tuple[str, bool]:
    """Return the version, and whether it is cut into slices."""
    values = marshal.loads(packed)
    return _to_hex(values[_VERSION]), values[_SLICE_SIZE] is not _DEFAULT


def _from_hex(text: str) -> bytes | str:
    with contextlib.suppress(ValueError):
        if (data := bytes.fromhex(text)).hex() == text:
            return data
    return text


def _to_hex(data: bytes | str) -> str:
    return data.hex() if isinstance(data, bytes) else data


_SHORTENED: dict[str, tuple[Callable[[str], bytes | str], Callable[[bytes | str], str]]] = {
    "version": (_from_hex, _to_hex),
    "digest": (_from_hex, _to_hex),
    "head": (shrink, expand),
}
"""The long fields, each with the way to a shorter form and the way back."""
