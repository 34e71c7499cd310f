"""Conditions and ranges: which status and which bytes answer a request, after RFC 9110."""

import functools
import re
from collections.abc import Mapping
from typing import NamedTuple

from cdn_core.http_caching.browsers import open_cors, sandbox
from cdn_core.http_caching.fields import OWN_PREFIX, Fields, timestamp, value_of, without

SELECTING = frozenset(
    ("range", "if-range", "if-match", "if-none-match", "if-modified-since", "if-unmodified-since")
)
"""The request fields that select a part of a content, or make a request conditional."""
MAX_RANGES = 64
"""A request for more ranges than this gets the whole content."""

_OF_A_BODY = ("content-type", "content-encoding", "content-language", "content-disposition")
_RANGE = re.compile(r"\s*(?=-?\d)(\d{0,30})-(\d{0,30})\s*", re.ASCII)
_ENTITY_TAG = re.compile(r'(?:W/)?"[^"]*"|[^\s,]+')
_CONTENT_RANGE = re.compile(r"bytes (\d{1,19})-(\d{1,19})/(\d{1,19})", re.ASCII)

StoredFields = tuple[tuple[str, str], ...]


class Head(NamedTuple):
    """A response's status and fields, and the bytes of the content that make up its body."""

    status: int
    fields: Fields
    start: int = 0
    stop: int = 0


def select(
    method: str, asked: Mapping[str, str], stored: StoredFields, size: int, *, is_site: bool = False
) -> Head:
    """Answer a request with the fields `asked`, from a stored response of this size.

    The answer to a HEAD describes a body, and selects no bytes. The answer to several ranges is the
    whole content, from which a caller may take the `requested_ranges`. A site has an address to
    itself, so its responses get none of the fields that a redirect or a shared host calls for.
    """
    head = _whole(stored, size, is_site)
    if not SELECTING.isdisjoint(asked):
        etag, modified = value_of(stored, "etag") or "", value_of(stored, "last-modified")
        if status := _unmet_condition(asked, etag, modified):
            return _without_body(status, head.fields)
        wanted = requested_ranges(asked, stored, size) if method == "GET" else None
        if wanted is not None and len(wanted) <= 1:
            head = _part(head, *wanted[0]) if wanted else _unsatisfiable(head)
    return head if method == "GET" else head._replace(start=0, stop=0)


def requested_ranges(
    asked: Mapping[str, str], stored: Fields, size: int
) -> list[tuple[int, int]] | None:
    """The start and the stop of each range that has bytes, or None for the whole content.

    Ranges keep their order unless some overlap. Those are merged, so that no byte is sent twice.
    """
    unit, _, listed = asked.get("range", "").partition("=")
    specs = [each for each in listed.split(",") if each.strip()]
    if unit.lower() != "bytes" or not 0 < len(specs) <= MAX_RANGES:
        return None
    validators = _strong(value_of(stored, "etag") or ""), value_of(stored, "last-modified")
    if asked.get("if-range") not in (None, *validators):
        return None
    ranges = []
    for spec in specs:
        if (wanted := _range_of(spec, size)) is None:
            return None
        ranges += [wanted] * (wanted[0] < wanted[1])
    merged: list[tuple[int, int]] = []
    for start, stop in sorted(ranges):
        if merged and start < merged[-1][1]:
            merged[-1] = merged[-1][0], max(stop, merged[-1][1])
        else:
            merged.append((start, stop))
    return ranges if len(merged) == len(ranges) else merged


def range_field(start: int, stop: int) -> tuple[str, str]:
    return "range", f"bytes={start}-{stop - 1}"


def content_range(fields: Fields) -> tuple[int, int, int] | None:
    """The start, the stop and the content's whole size that a 206 states, if it states them."""
    found = _CONTENT_RANGE.fullmatch(value_of(fields, "content-range") or "")
    return (int(found[1]), int(found[2]) + 1, int(found[3])) if found else None


@functools.lru_cache(maxsize=4096)
def _whole(stored: StoredFields, size: int, is_site: bool) -> Head:
    added = () if is_site else (*open_cors(stored), *sandbox(stored))
    own = ("accept-ranges", "bytes"), ("content-length", str(size))
    return Head(200, (*without(stored, OWN_PREFIX), *own, *added), 0, size)


def _part(whole: Head, start: int, stop: int) -> Head:
    stated = ("content-range", f"bytes {start}-{stop - 1}/{whole.stop}")
    fields = without(whole.fields, "content-length", "content-range")
    return Head(206, [*fields, ("content-length", str(stop - start)), stated], start, stop)


def _unsatisfiable(whole: Head) -> Head:
    head = _without_body(416, whole.fields)
    return head._replace(fields=[*head.fields, ("content-range", f"bytes */{whole.stop}")])


def _without_body(status: int, whole: Fields) -> Head:
    fields = without(whole, *_OF_A_BODY, "content-length", "content-range")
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


def _range_of(spec: str, size: int) -> tuple[int, int] | None:
    """None if this is not a valid range, or is the end of an empty content."""
    if (match := _RANGE.fullmatch(spec)) is None:
        return None
    if not match[1]:
        return (max(size - int(match[2]), 0), size) if size else None
    if match[2] and int(match[2]) < int(match[1]):
        return None
    return int(match[1]), min(int(match[2]) + 1, size) if match[2] else size
