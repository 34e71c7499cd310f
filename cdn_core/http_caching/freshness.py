"""How long a stored response may be used without asking the origin, after RFC 9111 and 5861."""

from typing import NamedTuple

from cdn_core.http_caching.fields import Fields, directives, seconds, timestamp, value_of
from cdn_core.http_caching.rules import NO_RULE, Rule

HEURISTIC_SHARE = 0.1
"""With no word from the origin, a content is fresh for this share of the time since it changed."""
LONGEST_HEURISTIC_SECONDS = 86_400

_ALWAYS_STALE = 2**31
_VALIDATORS = {"etag": "if-none-match", "last-modified": "if-modified-since"}
_NEVER_STALE = {"no-cache", "must-revalidate", "proxy-revalidate", "s-maxage"}


class Freshness(NamedTuple):
    """All are in seconds."""

    age: float
    lifetime: float
    grace: float
    """How long a stale response may hide a failure of the origin."""
    while_revalidating: float
    """How long a stale response may be used while the origin is being asked."""


def freshness(
    fields: Fields, now: float, delay: float, default: float | None, rule: Rule = NO_RULE
) -> Freshness | None:
    """The freshness of a response that took `delay` to arrive, or None if it is of no later use.

    The `default` lifetime applies if the origin states none, in place of the heuristic. A rule's
    lifetime replaces the origin's, and counts from now.
    """
    said, date = directives(fields), timestamp(value_of(fields, "date")) or now
    # A date is rounded down, which alone would use up a lifetime of one second.
    age = max(now - date - 1, seconds(value_of(fields, "age") or "0", _ALWAYS_STALE) + delay)
    lifetime = stated_lifetime(fields, date)
    if rule.max_age is not None:
        age, lifetime = delay, rule.max_age
    elif lifetime is None:
        modified = timestamp(value_of(fields, "last-modified"))
        unchanged = 0 if modified is None else date - modified
        guess = min(HEURISTIC_SHARE * unchanged, LONGEST_HEURISTIC_SECONDS)
        lifetime = guess if default is None else default
    allowed = {} if _NEVER_STALE & said.keys() else said
    stale = [
        seconds(allowed.get(name), 0) if rule.stale is None else rule.stale
        for name in ("stale-if-error", "stale-while-revalidate")
    ]
    is_useful = age < lifetime + max(stale) or revalidation_fields(fields)
    return Freshness(age, max(lifetime, 0), *stale) if is_useful else None


def retry_after(fields: Fields, now: float) -> float | None:
    """The seconds for which a response asks not to be asked again, if it does."""
    text = value_of(fields, "retry-after")
    if (time := timestamp(text)) is not None:
        return max(time - (timestamp(value_of(fields, "date")) or now), 0)
    return stated if (stated := seconds(text, -1)) >= 0 else None


def stated_lifetime(fields: Fields, date: float) -> float | None:
    said = directives(fields)
    if "no-cache" in said:
        return 0
    for name in ("s-maxage", "max-age"):
        if name in said:
            return seconds(said[name], 0)
    if (expires := value_of(fields, "expires")) is not None:
        return max((timestamp(expires) or date) - date, 0)
    return None


def is_fresh_enough(request: Fields, age: float, lifetime: float) -> bool:
    """Whether a stored response may answer this request, whose Cache-Control can ask for more."""
    wishes = directives(request)
    is_young = "no-cache" not in wishes and age < seconds(wishes.get("max-age"))
    return is_young and lifetime - age > seconds(wishes.get("min-fresh"), 0)


def revalidation_fields(stored: Fields) -> Fields:
    """The conditions that ask whether a response is still current. It may have no validator."""
    return [(_VALIDATORS[name], value) for name, value in stored if name in _VALIDATORS]
