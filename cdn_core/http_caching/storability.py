"""Which responses a shared cache may store, and which of their fields, after RFC 9111."""

import enum
import re

from cdn_core.http_caching.fields import Fields, directives, members, value_of, without
from cdn_core.http_caching.freshness import stated_lifetime
from cdn_core.http_caching.rules import NO_RULE, Rule

_NO_CACHE = re.compile(r'no-cache\s*=\s*("[^"]*"|[^\s,]*)')
_OF_THE_BYTES = (
    *("content-encoding", "content-md5", "content-digest", "repr-digest", "etag"),
    "content-range",
)
_OF_FRESHNESS = ("cache-control", "expires", "date", "age")
_COOKIES = "set-cookie", "set-cookie2"
_OF_ONE_RESPONSE = "age", "content-length", "accept-ranges", "cache-status", *_COOKIES
"""Each service writes these itself, or they are for one viewer."""


class NotStored(enum.StrEnum):
    """Why a response is not served from the edges. docs/rules.md says what helps with each."""

    AUTHORIZATION = enum.auto()
    COOKIE = enum.auto()
    SET_COOKIE = enum.auto()
    PRIVATE = enum.auto()
    NO_STORE = enum.auto()
    VARY = enum.auto()
    NO_LIFETIME = enum.auto()
    QUERY = enum.auto()
    REDIRECT = enum.auto()
    STATUS = enum.auto()
    NO_LENGTH = enum.auto()
    LONG_HEADERS = enum.auto()
    LONG_URL = enum.auto()
    TOO_LARGE = enum.auto()
    NO_ROOM = enum.auto()
    RULE = enum.auto()
    REQUEST = enum.auto()
    NO_LEADER = enum.auto()


def why_not_storable(
    request: Fields, response: Fields, now: float, rule: Rule = NO_RULE
) -> NotStored | None:
    """Why the response of this exchange may not be given to other viewers, if it may not."""
    said, varied = directives(response), members(response, "vary")
    # Under `check_each` the origin confirms each viewer's copy. An ETag names the very bytes, while
    # two viewers' own pages may well have the same date.
    is_confirmed = rule.check_each and bool(rule.store or value_of(response, "etag"))
    has_cookie = value_of(request, "cookie") is not None and not is_confirmed
    if rule.store is False:
        return NotStored.RULE
    if value_of(request, "authorization") is not None and not is_confirmed:
        return NotStored.AUTHORIZATION
    if "private" in said and not is_confirmed:
        return NotStored.PRIVATE
    if "no-store" in said and not rule.store:
        return NotStored.NO_STORE
    if any(name in _COOKIES for name, _ in response) and not rule.ignores_cookies:
        return NotStored.SET_COOKIE
    if "cookie" in varied and not (rule.ignores_cookies or is_confirmed):
        return NotStored.COOKIE
    if "*" in varied or ("authorization" in varied and not is_confirmed):
        return NotStored.VARY
    # The answer to a request with a cookie is shared only if the origin says that it may be.
    if has_cookie and not ("public" in said or stated_lifetime(response, now)):
        return NotStored.COOKIE
    return None


def is_anonymous(request: Fields) -> bool:
    return not any(name in ("cookie", "authorization") for name, _ in request)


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


def revalidated(
    request: Fields, stored: Fields, response: Fields, now: float, rule: Rule = NO_RULE
) -> Fields | None:
    """The stored fields after a 304, or None if that exchange is for its own viewer alone.

    A 304 is judged by its own fields, because the stored ones would make any exchange look
    shareable. If the request said who is asking, the 304 renews the lifetime and nothing else.
    """
    if rule.check_each:
        # No lifetime is used, so a 304 only has to confirm the bytes.
        return stored if why_not_storable((), stored, now, rule) is None else None
    if why_not_storable(request, response, now, rule):
        return None
    updates = without(response, *_OF_THE_BYTES)
    if not is_anonymous(request):
        updates = [each for each in updates if each[0] in _OF_FRESHNESS]
    replaced = {"date", *(name for name, _ in updates)}
    merged = [*(each for each in stored if each[0] not in replaced), *updates]
    # The stored fields may have been let in by a rule that no longer applies.
    return None if why_not_storable((), merged, now, rule) else merged
