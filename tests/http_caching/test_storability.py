from cdn_core.http_caching.storability import is_personal, is_storable, revalidated, stored_fields
from tests.http_caching.tables import NOW, OURS, date, fields, table

FRESH = "cache-control: max-age=60"
STORED = 'etag: "a" | cache-control: public, max-age=5 | x-tag: old'
COOKIE = "cookie: user=ann"

NOT_STORABLE = (
    ("9111 5.2.2.5", "", "cache-control: max-age=60, no-store"),
    ("9111 5.2.2.7", "", "cache-control: max-age=60, Private"),
    ("9111 5.2.2.7", "", 'cache-control: max-age=60, private="x-account"'),
    ("9111 4.2.1", "", "cache-control: public | cache-control: private"),
    ("9111 3.5", "authorization: Basic YQ==", FRESH),
    ("9111 4.1", "", f"{FRESH} | vary: *"),
    ("9111 4.1", "", f"{FRESH} | vary: Accept-Encoding, Cookie"),
    (OURS, "authorization: Basic YQ==", "cache-control: public, s-maxage=60"),
    (OURS, "", "cache-control: public, max-age=60 | set-cookie: a=1"),
    (OURS, "", f"{FRESH} | set-cookie2: a=1"),
    (OURS, COOKIE, ""),
    (OURS, COOKIE, f"last-modified: {date(-1000)}"),
    (OURS, COOKIE, "cache-control: max-age=0"),
    (OURS, COOKIE, "cache-control: no-cache, max-age=60"),
    (OURS, COOKIE, f"expires: {date(-1)}"),
)


@table(
    "asked response",
    ("9111 3", "", FRESH),
    ("9111 3", "", ""),
    ("9111 5.2.2.4", "", "cache-control: no-cache"),
    ("9111 5.2.3", "", 'cache-control: unknown="private, no-store"'),
    ("9111 4.1", "", f"{FRESH} | vary: Accept-Encoding"),
    ("9111 5.2.2.9", COOKIE, "cache-control: public"),
    ("9111 3", COOKIE, FRESH),
    ("9111 3", COOKIE, f"expires: {date(60)}"),
)
def test_a_shareable_response_is_stored(asked, response):
    assert is_storable(fields(asked), fields(response), NOW)


@table("asked response", *NOT_STORABLE)
def test_a_response_for_one_viewer_is_not_stored(asked, response):
    assert not is_storable(fields(asked), fields(response), NOW)


@table("asked response", *NOT_STORABLE)
def test_a_304_that_could_not_be_stored_as_a_200_changes_nothing(asked, response):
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
    (OURS, "date: D | age: 5 | content-length: 1 | content-range: x | accept-ranges: none", ""),
    (OURS, "cache-status: x | access-control-max-age: 1 | x-content-type-options: x", ""),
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
