import pytest

from cdn_core.http_caching.freshness import freshness, is_fresh_enough, revalidation_fields
from cdn_core.http_caching.rules import Rule
from tests.http_caching.tables import NOW, OURS, date, fields, table


def with_validator(text, delay=0, default=None):
    return freshness(fields(f'{text} | etag: "a"'), NOW, delay, default)


@table(
    "response default lifetime",
    ("9111 5.2.2.1", "cache-control: max-age=60", None, 60),
    ("9111 4.2.1", "cache-control: max-age=60, s-maxage=5", None, 5),
    ("9111 5.3", f"cache-control: max-age=60 | expires: {date(5)}", None, 60),
    ("9111 4.2.1", f"date: {date(-100)} | expires: {date(20)}", None, 120),
    ("9111 4.2.1", f"expires: {date(20)}", None, 20),
    ("9111 4.2.1", f"expires: {date(-20)}", 30, 0),
    ("9111 5.3", "expires: 0", 30, 0),
    ("9111 4.2.1", "cache-control: max-age=soon", 30, 0),
    ("9111 5.2.2.4", "cache-control: no-cache, max-age=60", 30, 0),
    ("9111 4.2.2", f"last-modified: {date(-1000)}", None, 100),
    ("9111 4.2.2", f"last-modified: {date(-1000)} | cache-control: max-age=0", None, 0),
    ("9111 4.2.2", f"last-modified: {date(1000)}", None, 0),
    ("9111 4.2.2", "", None, 0),
    (OURS, f"last-modified: {date(-(10**8))}", None, 86_400),
    (OURS, f"last-modified: {date(-NOW)}", None, 86_400),
    (OURS, f"last-modified: {date(-1000)}", 30, 30),
    (OURS, f"last-modified: {date(-1000)}", 0, 0),
    (OURS, "cache-control: max-age=60", 30, 60),
)
def test_the_lifetime_is_the_origins_or_else_the_default_or_a_guess(response, default, lifetime):
    assert with_validator(response, default=default).lifetime == pytest.approx(lifetime)


@table(
    "response delay age",
    ("9111 4.2.3", "", 2, 2),
    ("9111 4.2.3", "age: 50", 2, 52),
    ("9111 4.2.3", f"age: 50 | date: {date(-10)}", 0, 50),
    ("9111 4.2.3", f"date: {date(100)}", 0, 0),
    # One second is taken off, because a date is rounded down.
    (OURS, f"age: 5 | date: {date(-100)}", 0, 99),
    (OURS, "age: old", 0, 2**31),
    (OURS, "age: 0 | age: 5", 0, 2**31),
)
def test_the_age_is_the_greater_of_the_stated_and_the_apparent(response, delay, age):
    assert with_validator(response, delay).age == age


@table(
    "directives grace",
    ("5861 4", "max-age=5, stale-if-error=60", 60),
    ("5861 4", "max-age=5, stale-if-error", 0),
    ("5861 3", "max-age=5, stale-while-revalidate=60", 0),
    ("9111 4.2.4", "max-age=5", 0),
    ("9111 5.2.2.2", "must-revalidate, stale-if-error=60", 0),
    ("9111 5.2.2.4", "no-cache, stale-if-error=60", 0),
    ("9111 5.2.2.8", "proxy-revalidate, stale-if-error=60", 0),
    ("9111 5.2.2.10", "s-maxage=5, stale-if-error=60", 0),
)
def test_a_stale_response_hides_a_failure_only_with_permission(directives, grace):
    assert with_validator(f"cache-control: {directives}").grace == grace


@table(
    "directives rule expected",
    ("5861 3", "max-age=5, stale-while-revalidate=60", Rule(), (7, 5, 0, 60)),
    ("9111 4.2.4", "must-revalidate, stale-while-revalidate=60", Rule(), (7, 0, 0, 0)),
    (OURS, "no-cache", Rule(max_age=30), (0, 30, 0, 0)),
    (OURS, "max-age=5, must-revalidate", Rule(stale=9), (7, 5, 9, 9)),
    (OURS, "max-age=5, stale-if-error=60", Rule(stale=0), (7, 5, 0, 0)),
)
def test_a_rule_replaces_the_times_that_the_origin_states(directives, rule, expected):
    response = fields(f'cache-control: {directives} | age: 7 | etag: "a"')
    assert freshness(response, NOW, 0, None, rule) == expected


@table(
    "response is_useful",
    ("9111 4.2", "cache-control: max-age=60 | age: 59", True),
    ("9111 4.2", "cache-control: max-age=60 | age: 60", False),
    ("5861 4", "cache-control: max-age=60, stale-if-error=1 | age: 60", True),
    ("9111 4.3.1", 'cache-control: no-cache | etag: "a"', True),
    ("9111 4.3.1", f"cache-control: no-cache | last-modified: {date(0)}", True),
    ("9111 4.3.1", "cache-control: no-cache", False),
)
def test_a_response_that_is_stale_at_once_needs_a_validator(response, is_useful):
    assert (freshness(fields(response), NOW, 0, None) is not None) == is_useful


@table(
    "directives age may_answer",
    ("9111 4.2", "", 59.9, True),
    ("9111 4.2", "", 60, False),
    ("9111 5.2.1.1", "max-age=10", 9.9, True),
    ("9111 5.2.1.1", "max-age=10", 10.1, False),
    ("9111 5.2.1.1", "max-age=1000", 61, False),
    ("9111 5.2.1.3", "min-fresh=20", 39, True),
    ("9111 5.2.1.3", "min-fresh=20", 41, False),
    ("9111 5.2.1.4", "no-cache", 0, False),
    ("9111 5.2.1.5", "no-store", 0, True),
    ("9111 5.2.3", "unknown=1", 0, True),
    (OURS, "max-age=0", 0, False),
    (OURS, "max-stale=1000", 61, False),
)
def test_a_request_can_ask_for_a_fresher_response_than_the_lifetime(directives, age, may_answer):
    assert is_fresh_enough([("cache-control", directives)], age, lifetime=60) == may_answer


@table(
    "stored conditions",
    ("9111 4.3.1", 'etag: W/"a"', 'if-none-match: W/"a"'),
    ("9111 4.3.1", 'etag: "a" | last-modified: D', 'if-none-match: "a" | if-modified-since: D'),
    ("9111 4.3.1", "date: D | expires: D", ""),
)
def test_a_revalidation_sends_every_validator(stored, conditions):
    assert revalidation_fields(fields(stored)) == fields(conditions)
