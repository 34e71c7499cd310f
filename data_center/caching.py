"""What a shared cache may store and for how long, after RFC 9111, and how editions are named."""

import hashlib
import secrets
import time
from typing import NamedTuple

from cdn_core.protocol.labels import Fields
from cdn_core.web.fields import directives, members, seconds, timestamp, value_of

HEURISTIC_SHARE, LONGEST_HEURISTIC = 0.1, 86_400
"""With no word from the origin, a content is fresh for this share of the time since it changed."""

_ALWAYS_STALE = 2**31
_VALIDATORS = {"etag": "if-none-match", "last-modified": "if-modified-since"}
_NEVER_STALE = {"no-cache", "must-revalidate", "proxy-revalidate", "s-maxage"}
_OF_THE_BYTES = {"content-encoding", "content-md5", "content-digest", "repr-digest", "etag"}
_OF_FRESHNESS = {"cache-control", "expires", "date", "age"}
_OF_ONE_RESPONSE = (
    *("date", "age", "content-length", "content-range", "accept-ranges", "cache-status"),
    "x-content-type-options",
)


class Freshness(NamedTuple):
    age: float
    lifetime: float
    grace: float


def freshness(fields: Fields, delay: float, default: float | None) -> Freshness | None:
    """None if the response must not be stored, or could never be used again."""
    said, now = directives(fields), time.time()
    if _is_personal(fields):
        return None
    date = timestamp(value_of(fields, "date")) or now
    # A date is rounded down, which alone would use up a lifetime of one second.
    age = max(now - date - 1, seconds(value_of(fields, "age") or "0", _ALWAYS_STALE) + delay)
    lifetime = _stated_lifetime(fields, date)
    if lifetime is None:
        unchanged = date - (timestamp(value_of(fields, "last-modified")) or date)
        guess = min(HEURISTIC_SHARE * unchanged, LONGEST_HEURISTIC)
        lifetime = guess if default is None else default
    grace = 0 if _NEVER_STALE & said.keys() else seconds(said.get("stale-if-error"), 0)
    is_useful = age < lifetime + grace or conditions(fields)
    return Freshness(age, max(lifetime, 0), grace) if is_useful else None


def may_share(request: Fields, response: Fields) -> bool:
    """The answer to a request with a cookie is shared only if the origin says that it may be."""
    if value_of(request, "cookie") is None:
        return True
    return "public" in directives(response) or bool(_stated_lifetime(response, time.time()))


def kept(fields: Fields) -> Fields:
    """Those that are stored. The cluster has CORS fields of its own."""
    named = {each.strip().lower() for each in directives(fields).get("no-cache", "").split(",")}
    dropped = {*_OF_ONE_RESPONSE, *named} - {"cache-control"}
    return [
        (name, value)
        for name, value in fields
        if name not in dropped and not name.startswith("access-control-")
    ]


def renewed(request: Fields, stored: Fields, news: Fields) -> Fields | None:
    """The stored fields after a 304, or None if that exchange is for its own viewer alone.

    A 304 is judged by its own fields, because the stored ones would make any exchange look
    shareable. If the request had a cookie, the 304 renews the lifetime and nothing else.
    """
    if not may_share(request, news) or _is_personal(news):
        return None
    if value_of(request, "cookie") is not None:
        news = [(name, value) for name, value in news if name in _OF_FRESHNESS]
    news = [(name, value) for name, value in news if name not in _OF_THE_BYTES]
    replaced = {name for name, _ in news}
    return [*(each for each in stored if each[0] not in replaced), *news]


def conditions(stored: Fields) -> Fields:
    return [(_VALIDATORS[name], value) for name, value in stored if name in _VALIDATORS]


def new_version(fields: Fields, size: int) -> str:
    """Its random half sets it apart from any that was purged. With the other half, a gateway
    that remembers nothing can tell whether a later response is the same edition."""
    return secrets.token_hex(6) + _mark(fields, size)


def is_version(version: str, fields: Fields, size: int | None) -> bool:
    return size is not None and version.endswith(_mark(fields, size))


def _is_personal(fields: Fields) -> bool:
    return bool(
        {"private", "no-store"} & directives(fields).keys()
        or any(name.startswith("set-cookie") for name, _ in fields)
        or members(fields, "vary") - {"accept-encoding"}
    )


def _mark(fields: Fields, size: int) -> str:
    validator = value_of(fields, "etag") or value_of(fields, "last-modified")
    facts = validator, value_of(fields, "content-encoding"), size
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]


def _stated_lifetime(fields: Fields, date: float) -> float | None:
    said = directives(fields)
    if "no-cache" in said:
        return 0
    for name in ("s-maxage", "max-age"):
        if name in said:
            return seconds(said[name], 0)
    if (expires := value_of(fields, "expires")) is not None:
        return max((timestamp(expires) or date) - date, 0)
    return None
