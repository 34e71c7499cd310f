"""For how long an error or a redirect answers other requests too, so that the origin is spared."""

from typing import NamedTuple

from cdn_core.http_caching.fields import Fields, seconds, timestamp, value_of
from cdn_core.http_caching.freshness import retry_after, stated_lifetime
from cdn_core.http_caching.storability import NotStored, is_anonymous, why_not_storable

LONGEST_SECONDS = 3600
FAILURES = 429, 500, 502, 503, 504
"""These statuses describe the origin's state, which is the same for every viewer."""

_MISSING = 404, 410
_REDIRECTS = 301, 302, 303, 307, 308


class ErrorLifetime(NamedTuple):
    seconds: float
    is_stated: bool
    """Whether the origin has asked for it. Otherwise it is the cache's own choice."""
    keeps_body: bool = True


def error_lifetime(
    status: int, request: Fields, response: Fields, now: float, default: float
) -> ErrorLifetime | None:
    """None if this response is for its own request alone."""
    if status not in (*FAILURES, *_MISSING, *_REDIRECTS):
        return None
    refusal = why_not_storable(request, response, now)
    if status in (429, 503) and (pause := retry_after(response, now)):
        # `no-store` protects the page, and does not withdraw the wish to be left alone.
        is_for_all = refusal is None or (refusal is NotStored.NO_STORE and is_anonymous(request))
        return ErrorLifetime(min(pause, LONGEST_SECONDS), True, not refusal) if is_for_all else None
    if refusal:
        return None
    stated = stated_lifetime(response, timestamp(value_of(response, "date")) or now)
    if stated is None:
        return ErrorLifetime(default, False) if default and status not in _REDIRECTS else None
    left = stated - seconds(value_of(response, "age") or "0")
    return ErrorLifetime(min(left, LONGEST_SECONDS), True) if left > 0 else None


def may_answer(status: int, request: Fields, response: Fields, now: float) -> bool:
    """Whether a remembered response answers this request. A 404 may be a 200 after a login."""
    return status in FAILURES or why_not_storable(request, response, now) is None
