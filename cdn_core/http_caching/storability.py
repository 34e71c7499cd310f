"""Which responses a shared cache may store, and which of their fields, after RFC 9111."""

import re

from cdn_core.http_caching.fields import Fields, directives, members, value_of, without
from cdn_core.http_caching.freshness import stated_lifetime

_NO_CACHE = re.compile(r'no-cache\s*=\s*("[^"]*"|[^\s,]*)')
_OF_THE_BYTES = ("content-encoding", "content-md5", "content-digest", "repr-digest", "etag")
_OF_FRESHNESS = ("cache-control", "expires", "date", "age")
# Each service writes these itself, for each response that it sends.
_OF_ONE_RESPONSE = (
    *("date", "age", "content-length", "content-range", "accept-ranges", "cache-status"),
    *("x-content-type-options", "access-control-"),
)


def is_storable(request: Fields, response: Fields, now: float) -> bool:
    """Whether the response of this exchange may be given to other viewers."""
    said = directives(response)
    if (
        value_of(request, "authorization") is not None
        or {"private", "no-store"} & said.keys()
        or any(name.startswith("set-cookie") for name, _ in response)
        or members(response, "vary") - {"accept-encoding"}
    ):
        return False
    # The answer to a request with a cookie is shared only if the origin says that it may be.
    is_anonymous = value_of(request, "cookie") is None
    return is_anonymous or "public" in said or bool(stated_lifetime(response, now))


def is_personal(status: int, response: Fields) -> bool:
    """Whether a response suggests that the origin's answer depends on who is asking."""
    sets_cookie = value_of(response, "set-cookie") is not None
    varies = bool(members(response, "vary") & {"cookie", "authorization"})
    asks_to_log_in = status in (302, 303, 307, 401, 403)
    return asks_to_log_in or sets_cookie or varies or "private" in directives(response)


def stored_fields(response: Fields) -> Fields:
    """The fields to store. A field that `no-cache` names is for the first viewer alone."""
    lists = _NO_CACHE.findall((value_of(response, "cache-control") or "").lower())
    named = {name.strip() for each in lists for name in each.strip('"').split(",")}
    return without(response, *_OF_ONE_RESPONSE, *(named - {"cache-control"}))


def revalidated(request: Fields, stored: Fields, response: Fields, now: float) -> Fields | None:
    """The stored fields after a 304, or None if that exchange is for its own viewer alone.

    A 304 is judged by its own fields, because the stored ones would make any exchange look
    shareable. If the request had a cookie, the 304 renews the lifetime and nothing else.
    """
    if not is_storable(request, response, now):
        return None
    updates = without(response, *_OF_THE_BYTES)
    if value_of(request, "cookie") is not None:
        updates = [each for each in updates if each[0] in _OF_FRESHNESS]
    replaced = {name for name, _ in updates}
    return [*(each for each in stored if each[0] not in replaced), *updates]
