from cdn_core.http_caching.rules import Rule
from cdn_core.http_caching.storability import (
    is_personal,
    revalidated,
    stored_fields,
    why_not_storable,
)
from tests.http_caching.tables import NOW, OURS, date, fields, table

FRESH = "cache-control: max-age=60"
STORED = 'etag: "a" | cache-control: public, max-age=5 | x-tag: old'
COOKIE = "cookie: user=ann"

NOT_STORABLE = (
    ("9111 5.2.2.5", "", "cache-control: max-age=60, no-store", "no_store"),
    ("9111 5.2.2.7", "", "cache-control: max-age=60, Private", "private"),
    ("9111 5.2.2.7", "", 'cache-control: max-age=60, private="x-account"', "private"),
    ("9111 4.2.1", "", "cache-control: public | cache-control: private", "private"),
    ("9111 3.5", "authorization: Basic YQ==", FRESH, "authorization"),
    ("9111 4.1", "", f"{FRESH} | vary: *", "vary"),
    (OURS, "", f"{FRESH} | vary: Authorization", "vary"),
    (OURS, "", f"{FRESH} | vary: Accept-Encoding, Cookie", "cookie"),
    (OURS, "authorization: Basic YQ==", "cache-control: public, s-maxage=60", "authorization"),
    (OURS, "", "cache-control: public, max-age=60 | set-cookie: a=1", "set_cookie"),
    (OURS, "", f"{FRESH} | set-cookie2: a=1", "set_cookie"),
    (OURS, COOKIE, "", "cookie"),
    (OURS, COOKIE, f"last-modified: {date(-1000)}", "cookie"),
    (OURS, COOKIE, "cache-control: max-age=0", "cookie"),
    (OURS, COOKIE, "cache-control: no-cache, max-age=60", "cookie"),
    (OURS, COOKIE, f"expires: {date(-1)}", "cookie"),
)
CHECKED, LOGIN = Rule(check_each=True), "authorization: Basic YQ=="


@table(
    "asked response",
    ("9111 3", "", FRESH),
    ("9111 3", "", ""),
    ("9111 5.2.2.4", "", "cache-control: no-cache"),
    ("9111 5.2.3", "", 'cache-control: unknown="private, no-store"'),
    ("9111 4.1", "", f"{FRESH} | vary: Accept-Encoding"),
    ("9111 4.1", "", f"{FRESH} | vary: Origin, Accept"),
    ("9111 5.2.2.9", COOKIE, "cache-control: public"),
    ("9111 3", COOKIE, FRESH),
    ("9111 3", COOKIE, f"expires: {date(60)}"),
)
def test_a_shareable_response_is_stored(asked, response):
    assert why_not_storable(fields(asked), fields(response), NOW) is None


@table("asked response why", *NOT_STORABLE)
def test_a_response_for_one_viewer_is_not_stored(asked, response, why):
    assert why_not_storable(fields(asked), fields(response), NOW) == why


@table(
    "rule asked response why",
    (OURS, Rule(store=False), "", FRESH, "rule"),
    (OURS, Rule(store=True), "", "cache-control: no-store", None),
    (OURS, Rule(store=True), "", "cache-control: private", "private"),
    (OURS, Rule(store=True), "", "set-cookie: a=1", "set_cookie"),
    (OURS, Rule(store=True), LOGIN, FRESH, "authorization"),
    (OURS, Rule(max_age=60), "", "cache-control: no-store", "no_store"),
    (OURS, Rule(max_age=60), COOKIE, "", "cookie"),
    (OURS, Rule(ignores_cookies=True), "", "set-cookie: a=1 | vary: Cookie", None),
    (OURS, Rule(ignores_cookies=True), "", "cache-control: private", "private"),
    (OURS, CHECKED, f"{LOGIN} | {COOKIE}", 'etag: "a"', None),
    (OURS, CHECKED, LOGIN, f"last-modified: {date(0)}", "authorization"),
    (OURS, CHECKED, COOKIE, f"last-modified: {date(0)}", "cookie"),
    (OURS, CHECKED, LOGIN, 'cache-control: private | vary: Authorization | etag: "a"', None),
    (OURS, CHECKED, "", f"cache-control: private | last-modified: {date(0)}", "private"),
    (OURS, CHECKED, COOKIE, f"vary: Cookie | last-modified: {date(0)}", "cookie"),
    (OURS, Rule(check_each=True, store=True), LOGIN, "cache-control: private", None),
    (OURS, CHECKED, "", 'set-cookie: a=1 | etag: "a"', "set_cookie"),
)
def test_a_rule_lifts_only_the_objection_that_it_answers(rule, asked, response, why):
    assert why_not_storable(fields(asked), fields(response), NOW, rule) == why


def test_a_304_under_check_each_confirms_the_bytes_and_changes_no_field():
    answer = fields("set-cookie: a=1 | x-tag: ann")
    assert revalidated(fields(COOKIE), fields(STORED), answer, NOW, CHECKED) == fields(STORED)


def test_a_304_does_not_renew_what_only_an_earlier_rule_has_let_in():
    assert revalidated([], fields('cache-control: private | etag: "a"'), [], NOW) is None


@table("asked response why", *NOT_STORABLE)
def test_a_304_that_could_not_be_stored_as_a_200_changes_nothing(asked, response, why):
    answer = fields(f"{response} | x-account: ann")
    assert revalidated(fields(asked), fields(STORED), answer, NOW) is None


@table(
    "response merged",
    ("9111 4.3.4", "", STORED),
    ("9111 3.2", FRESH, f'etag: "a" | x-tag: old | {FRESH}'),
    ("9111 3.2", "x-new: 1", f"{STORED} | x-new: 1"),
    ("9111 3.2", "x-tag: 1 | x-tag: 2", STORED.replace("old", "1 | x-tag: 2")),
    ("9111 3.2", "content-encoding: gzip | content-md5: x", STORED),
    ("9111 3.2", "content-digest: x | repr-digest: x", STORED),
    (OURS, 'etag: W/"a"', STORED),
)
def test_an_anonymous_304_updates_all_but_what_describes_the_bytes(response, merged):
    assert revalidated([], fields(STORED), fields(response), NOW) == fields(merged)


@table(
    "response merged",
    (OURS, f"{FRESH} | x-account: ann", f'etag: "a" | x-tag: old | {FRESH}'),
    (OURS, f"{FRESH} | x-tag: ann", f'etag: "a" | x-tag: old | {FRESH}'),
    (OURS, f"expires: {date(9)} | age: 2 | link: ann", f"{STORED} | expires: {date(9)} | age: 2"),
)
def test_a_304_to_a_cookie_renews_the_lifetime_and_nothing_else(response, merged):
    assert revalidated(fields(COOKIE), fields(STORED), fields(response), NOW) == fields(merged)


@table(
    "response names",
    ("9111 3.1", 'etag: "a" | x-unknown: 1 | link: <a>', "etag x-unknown link"),
    ("9111 5.2.2.4", 'cache-control: no-cache="X-A, b" | x-a: 1 | b: 2 | c: 3', "cache-control c"),
    ("9111 5.2.2.4", 'cache-control: no-cache="a", no-cache=b | a: 1 | b: 2', "cache-control"),
    ("9111 5.2.2.4", 'cache-control: no-cache, no-cache="a" | a: 1', "cache-control"),
    ("9111 5.2.2.4", "cache-control: no-cache | a: 1", "cache-control a"),
    (OURS, 'cache-control: no-cache="cache-control"', "cache-control"),
    (OURS, "date: D | age: 5 | content-length: 1 | accept-ranges: none", "date"),
    (
        OURS,
        "cache-status: x | set-cookie: a=1 | vary: Origin",
        "vary",
    ),
)
def test_fields_that_belong_to_one_response_are_not_stored(response, names):
    assert [name for name, _ in stored_fields(fields(response))] == names.split()


@table(
    "stored response",
    ("9111 5.2.2.4", 'cache-control: no-cache="x-account"', "x-account: ann"),
    ("9111 5.2.2.4", FRESH, 'cache-control: no-cache="x-account" | x-account: ann'),
)
def test_a_304_cannot_add_a_field_that_no_cache_names(stored, response):
    merged = revalidated([], fields(stored), fields(response), NOW)
    assert stored_fields(merged) == [("cache-control", 'no-cache="x-account"')]


@table(
    "status response expected",
    ("9110 15.5.2", 401, "", True),
    ("9110 15.5.4", 403, "", True),
    ("9111 5.2.2.7", 200, "cache-control: private", True),
    ("9110 12.5.5", 302, "vary: Accept, Cookie", True),
    ("9110 12.5.5", 200, "vary: Authorization", True),
    (OURS, 200, "set-cookie: a=1", True),
    (OURS, 200, "cache-control: no-store | vary: Accept", False),
    (OURS, 404, "", False),
)
def test_a_personal_response_shows_that_it_depends_on_who_asks(status, response, expected):
    assert is_personal(status, fields(response)) == expected
