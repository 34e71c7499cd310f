"""Recognising a known version in the origin's answer. Its `etags` are all that name its bytes."""

import contextlib
import hashlib
from collections.abc import Awaitable, Callable

from cdn_core import clock
from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import Fields, value_of
from cdn_core.http_caching.freshness import revalidation_fields
from cdn_core.protocol.data_center_link import StoredResponse
from cdn_core.protocol.packed_headers import unpack
from cdn_core.storage.source import BLOCK_BYTES
from data_center.gateway.origin_response import Reply
from data_center.gateway.refetching import may_be_another_machine, tries_for
from data_center.gateway.versions import (
    Version,
    could_change_unseen,
    has_same_weak_date,
    is_version,
    new_version,
)


def conditions_for(known: StoredResponse, etags: list[str]) -> Fields:
    """The fields that ask whether a version is current, or none if a 304 would prove nothing."""
    stored = unpack(known.head)
    # A large download has been read a second time instead.
    was_read_once = known.size <= BLOCK_BYTES or value_of(stored, "content-encoding")
    has_settled = not could_change_unseen(stored, clock.wall())
    if was_read_once and has_settled and could_change_unseen(stored):
        return ()
    return [("if-none-match", ", ".join(etags))] if len(etags) > 1 else revalidation_fields(stored)


def confirms(response: Fields, conditions: Fields) -> bool:
    """Whether a 304 is about the version. With another ETag it may answer the date alone."""
    etag, asked = value_of(response, "etag"), value_of(conditions, "if-none-match")
    if etag is None or asked is None or value_of(conditions, "if-modified-since") is None:
        return True
    return _opaque(etag) == _opaque(asked)


async def head_or(
    response: Reply, version: Version, ask_for_the_head: Callable[[], Awaitable[Reply]]
) -> Reply:
    """If a response may be another machine's, the head from one that has the version instead.

    A version that is cut has no digest, by which two ETags could be found to name the same bytes.
    """
    if response.status not in (200, 206) or version.is_in(latest := response):
        return response
    with contextlib.ExitStack() as unless_returned:
        unless_returned.callback(response.close)
        with contextlib.suppress(HttpError):
            for _ in range(tries_for(version)):
                if not may_be_another_machine(version, latest):
                    break
                (latest := await ask_for_the_head()).close()
                if version.is_in(latest):
                    return latest
        unless_returned.pop_all()
    return response


def version_in(
    response: Reply, size: int, known: StoredResponse | None, etags: list[str]
) -> StoredResponse:
    """The known version if this response has its bytes, and otherwise a new one without fields."""
    body = response.whole if (response.method, response.status) == ("GET", 200) else None
    digest = "" if body is None else hashlib.sha256(body).hexdigest()
    if known and known.size == size:
        can_compare = digest and known.digest
        if digest == known.digest if can_compare else _has_validators_of(response, known, etags):
            return known.model_copy()
    name = new_version(response.fields, size)
    return StoredResponse(version=name, size=size, digest=digest, head="", age=0, lifetime=0)


def _has_validators_of(response: Reply, known: StoredResponse, etags: list[str]) -> bool:
    fields, stored = response.fields, unpack(known.head)
    if value_of(fields, "content-encoding") != value_of(stored, "content-encoding"):
        return False
    if known.slice_size and not has_same_weak_date(stored, fields):
        return False
    if value_of(fields, "etag") in etags:
        return True
    has_any = bool(revalidation_fields(fields))
    return has_any and is_version(known.version, stored, known.size, response)


def _opaque(etag: str) -> str:
    return etag.removeprefix("W/").strip('"')
