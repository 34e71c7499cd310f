"""Conditions and ranges: which status and which bytes answer a request, after RFC 9110."""

import functools
import re
from collections.abc import Mapping
from typing import NamedTuple

from cdn_core.http_caching.fields import (
    ANY_ORIGIN,
    EXPOSE_HEADERS,
    Fields,
    safeguards,
    timestamp,
    value_of,
    without,
)

SELECTING = frozenset(
    ("range", "if-range", "if-match", "if-none-match", "if-modified-since", "if-unmodified-since")
)
"""The request fields that select a part of a content, or make a request conditional."""

_OF_A_BODY = ("content-type", "content-encoding", "content-language", "content-disposition")
_ONE_RANGE = re.compile(r"bytes=\s*(\d{0,30})-(\d{0,30})\s*", re.IGNORECASE | re.ASCII)
_ENTITY_TAG = re.compile(r'(?:W/)?"[^"]*"|[^\s,]+')
_CONTENT_RANGE = re.compile(r"bytes (\d{1,19})-(\d{1,19})/(\d{1,19})", re.ASCII)

StoredFields = tuple[tuple[str, str], ...]


class Head(NamedTuple):
    """A response's status and fields, and the bytes of the content that make up its body."""

    status: int
    fields: Fields
    start: int = 0
    stop: int = 0


def select(method: str, asked: Mapping[str, str], stored: StoredFields, size: int) -> Head:
    """Answer a request with the fields `asked`, from a stored response of this size.

    The answer to a HEAD describes a body, and selects no bytes.
    """
    head = _whole(stored, size)
    if not SELECTING.isdisjoint(asked):
        etag, modified = value_of(stored, "etag") or "", value_of(stored, "last-modified")
        if status := _unmet_condition(asked, etag, modified):
            return _without_body(status, stored)
        if method == "GET" and asked.get("if-range") in (None, _strong(etag), modified):
            wanted = _requested_range(asked.get("range", ""), size)
            head = _part(head, stored, *wanted) if wanted else head
    return head if method == "GET" else head._replace(start=0, stop=0)


def range_field(start: int, stop: int) -> tuple[str, str]:
    return "range", f"bytes={start}-{stop - 1}"


def content_range(fields: Fields) -> tuple[int, int, int] | None:
    """The start, the stop and the content's whole size that a 206 states, if it states them."""
    found = _CONTENT_RANGE.fullmatch(value_of(fields, "content-range") or "")
    return (int(found[1]), int(found[2]) + 1, int(found[3])) if found else None


@functools.lru_cache(maxsize=4096)
def _whole(stored: StoredFields, size: int) -> Head:
    added = ("accept-ranges", "bytes"), EXPOSE_HEADERS, ANY_ORIGIN, ("content-length", str(size))
    return Head(200, (*stored, *added, *safeguards(value_of(stored, "content-type"))), 0, size)


def _part(whole: Head, stored: Fields, start: int, stop: int) -> Head:
    if start >= stop:
        return _without_body(416, [*stored, ("content-range", f"bytes */{whole.stop}")])
    stated = ("content-range", f"bytes {start}-{stop - 1}/{whole.stop}")
    fields = [*without(whole.fields, "content-length"), ("content-length", str(stop - start))]
    return Head(206, [*fields, stated], start, stop)


def _without_body(status: int, stored: Fields) -> Head:
    fields = [*without(stored, *_OF_A_BODY), ("accept-ranges", "bytes"), EXPOSE_HEADERS, ANY_ORIGIN]
    if status == 304:
        return Head(status, fields)
    # An error must not inherit the content's freshness, or a browser would store it.
    return Head(status, [*without(fields, "cache-control", "expires"), ("content-length", "0")])


def _unmet_condition(asked: Mapping[str, str], etag: str, modified: str | None) -> int | None:
    """412 or 304 if a condition does not hold, and otherwise None."""
    if (tags := asked.get("if-match")) is not None:
        if not {"*", _strong(etag)} & set(_ENTITY_TAG.findall(tags)):
            return 412
    elif modified and _is_later(modified, asked.get("if-unmodified-since")):
        return 412
    if (tags := asked.get("if-none-match")) is not None:
        listed = {tag.removeprefix("W/") for tag in _ENTITY_TAG.findall(tags)}
        return 304 if {"*", etag.removeprefix("W/") or None} & listed else None
    is_unchanged = modified and _is_later(modified, asked.get("if-modified-since")) is False
    return 304 if is_unchanged else None


def _is_later(date: str, other: str | None) -> bool | None:
    """Whether `date` is after `other`, or None unless both are dates."""
    if other is None or (limit := timestamp(other)) is None or (time := timestamp(date)) is None:
        return None
    return time > limit


def _strong(etag: str) -> str | None:
    return etag if etag and not etag.startswith("W/") else None


def _requested_range(text: str, size: int) -> tuple[int, int] | None:
    """None when the whole content should be sent, as it is for several ranges or a bad one."""
    match = _ONE_RANGE.fullmatch(text)
    if match is None or not (match[1] or match[2]):
        return None
    if not match[1]:
        return (max(size - int(match[2]), 0), size) if size else None
    if match[2] and int(match[2]) < int(match[1]):
        return None
    return int(match[1]), min(int(match[2]) + 1, size) if match[2] else size
