"""The names of a web server's versions, and how far its validators can be trusted.

The first half of a name is random, so that no replica from before a purge can ever match again. The
second half is a hash of the validators and the size, by which a gateway that remembers nothing can
tell whether a later response is the same version.
"""

import hashlib
import secrets
from typing import NamedTuple

from cdn_core import clock
from cdn_core.http_caching.fields import Fields, timestamp, value_of
from cdn_core.http_caching.freshness import revalidation_fields
from cdn_core.slices import Span, slice_at, slice_id
from data_center.gateway.origin_response import Reply

_SETTLING_SECONDS = 2
"""Dates have whole seconds, so a file whose date is nearer than this may still be being written."""


class Version(NamedTuple):
    region: str
    key: str
    spelled: str
    """The path and query with which to ask for it, which may have a viewer's signature."""
    name: str
    size: int
    fields: Fields
    slice_size: int = 0

    def is_in(self, response: Reply) -> bool:
        if self.slice_size and not has_same_weak_date(self.fields, response.fields):
            return False
        return is_version(self.name, self.fields, self.size, response)

    def part_at(self, offset: int) -> Span:
        """The slice that has this byte, or all the bytes of a version that is whole."""
        return slice_at(self.size, self.slice_size, offset)

    def part_name(self, offset: int) -> str:
        return slice_id(self.name, self.part_at(offset)) if self.slice_size else self.name


class Identity(NamedTuple):
    """What shows that two lookups have found the same bytes."""

    epoch: str
    key: str
    mark: str
    digest: str


def identity_of(epoch: str, key: str, fields: Fields, size: int, digest: str) -> Identity | None:
    is_identified = epoch and (digest or revalidation_fields(fields))
    return Identity(epoch, key, _mark(fields, size), digest) if is_identified else None


def new_version(fields: Fields, size: int) -> str:
    return secrets.token_hex(6) + _mark(fields, size)


def is_version(name: str, stored: Fields, size: int, response: Reply) -> bool:
    """Whether a response has the validators that this version began with, or those it has now."""
    if response.status not in (200, 206) or response.size != size:
        return False
    mark = _mark(response.fields, size)
    return name.endswith(mark) or mark == _mark(stored, size)


def has_strong_etag(fields: Fields) -> bool:
    return not (value_of(fields, "etag") or "W/").startswith("W/")


def has_same_weak_date(stored: Fields, later: Fields) -> bool:
    """A weak ETag may stay when the bytes change, so the date must also tie slices together."""
    dates = value_of(stored, "last-modified"), None
    return has_strong_etag(stored) or value_of(later, "last-modified") in dates


def seconds_until_settled(fields: Fields) -> float:
    """How long after this response a write could still leave its validators as they are."""
    modified, sent = (timestamp(value_of(fields, name)) for name in ("last-modified", "date"))
    sent = int(clock.wall()) if sent is None else sent
    return max(modified + 1 - sent, 0) if modified and could_change_unseen(fields, sent) else 0


def changed_since(earlier: Fields, later: Fields) -> bool | None:
    """Whether the content changed as or after an earlier response was sent, or None if unknown.

    A new ETag alone shows no change, since ETags also differ between an origin's machines.
    """
    sent = timestamp(value_of(earlier, "date"))
    changed = timestamp(value_of(later, "last-modified"))
    return None if sent is None or changed is None else changed > sent - _SETTLING_SECONDS


def could_change_unseen(fields: Fields, now: float | None = None) -> bool:
    """Whether another write could leave these validators as they are (RFC 9110, 8.8.2.2).

    That is so if the content had only just changed, by its Date or by `now`, and nothing but the
    second of that change identifies it. nginx makes its ETag of that second and the size.
    """
    modified = timestamp(value_of(fields, "last-modified"))
    now = timestamp(value_of(fields, "date")) if now is None else now
    if (
        modified is None
        or now is None
        or not -_SETTLING_SECONDS < now - modified < _SETTLING_SECONDS
    ):
        return False
    etag, second = (value_of(fields, "etag") or "W/").lower(), int(modified)
    return etag.startswith("w/") or f"{second:x}" in etag or str(second) in etag


def _mark(fields: Fields, size: int) -> str:
    validator = value_of(fields, "etag") or value_of(fields, "last-modified")
    facts = validator, value_of(fields, "content-encoding"), size
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]
