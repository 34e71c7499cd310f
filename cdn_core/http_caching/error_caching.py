"""For how long an error or a redirect answers other requests too, so that the origin is spared."""

from typing import NamedTuple

from cdn_core.http_caching.fields import Fields, directives, members, seconds, timestamp, value_of
from cdn_core.http_caching.freshness import retry_after, stated_lifetime
from cdn_core.http_caching.rules import NO_RULE, Rule
from cdn_core.http_caching.storability import is_anonymous, why_not_storable

LONGEST_SECONDS = 3600
FAILURES = 429, 500, 502, 503, 504
"""These statuses describe the origin's state, which is the same for every viewer."""

_IGNORING_COOKIES = Rule(ignores_cookies=True)
_MISSING = 404, 410
_REDIRECTS = 301, 302, 303, 307, 308


class ErrorLifetime(NamedTuple):
    seconds: float
    is_stated: bool
    """Whether the origin has asked for it. Otherwise it is the cache's own choice."""
    keeps_body: bool = True


def error_lifetime(
    status: int, request: Fields, response: Fields, now: float, default: float, rule: Rule = NO_RULE
) -> ErrorLifetime | None:
    """None if this response is for its own request alone."""
    if status not in (*FAILURES, *_MISSING, *_REDIRECTS):
        return None
    is_storable = _is_storable(request, response, now, rule)
    stated = stated_lifetime(response, timestamp(value_of(response, "date")) or now)
    left = None if stated is None else stated - seconds(value_of(response, "age") or "0")
    # What may not be stored is the page. The origin is in trouble all the same.
    if status in FAILURES and not _may_be_the_viewers_fault(status, request, response):
        pause = retry_after(response, now) if status in (429, 503) else None
        if pause and (status == 503 or is_anonymous(request)):
            return ErrorLifetime(min(pause, LONGEST_SECONDS), True, is_storable)
        if not (is_storable and left and left > 0):
            return ErrorLifetime(default, False, is_storable and left is None) if default else None
    if not is_storable:
        return None
    if left is None:
        return ErrorLifetime(default, False) if default and status not in _REDIRECTS else None
    return ErrorLifetime(min(left, LONGEST_SECONDS), True) if left > 0 else None


def may_answer(
    status: int, request: Fields, response: Fields, now: float, rule: Rule = NO_RULE
) -> bool:
    """Whether a remembered response answers this request. A 404 may be a 200 after a login."""
    return status in FAILURES or _is_storable(request, response, now, rule)


def _is_storable(request: Fields, response: Fields, now: float, rule: Rule) -> bool:
    """A rule's other keys are about contents, and not about errors."""
    for_errors = _IGNORING_COOKIES if rule.ignores_cookies else NO_RULE
    return why_not_storable(request, response, now, for_errors) is None


def _may_be_the_viewers_fault(status: int, request: Fields, response: Fields) -> bool:
    if value_of(request, "authorization") or members(response, "vary") & {"*", "authorization"}:
        return True
    return not is_anonymous(request) and (status == 500 or "private" in directives(response))
