from cdn_core.http_caching.error_caching import error_lifetime, may_answer
from tests.http_caching.tables import NOW, OURS, date, fields, table


@table(
    "status asked response lifetime",
    *((OURS, status, "", "", (3, False, True)) for status in (404, 410, 429, 500, 503)),
    *((OURS, status, "", "cache-control: max-age=60", None) for status in (400, 401, 403, 599)),
    ("9111 4.2.1", 404, "", "cache-control: max-age=60 | age: 10", (50, True, True)),
    ("9111 5.2.2.4", 404, "", "cache-control: no-cache", None),
    ("9111 5.2.2.5", 404, "", "cache-control: no-store", None),
    (OURS, 404, "cookie: a=1", "", None),
    (OURS, 302, "", "", None),
    ("9111 3", 301, "", "cache-control: max-age=86400", (3600, True, True)),
    ("9110 10.2.3", 503, "", "retry-after: 120", (120, True, True)),
    ("9110 10.2.3", 429, "", f"retry-after: {date(7)} | date: {date(-3)}", (10, True, True)),
    (OURS, 503, "", "retry-after: 9 | cache-control: no-store", (9, True, False)),
    (OURS, 429, "authorization: Bearer a", "retry-after: 9", None),
    (OURS, 503, "cookie: a=1", "retry-after: 9", (9, True, False)),
    (OURS, 429, "cookie: a=1", "retry-after: 9", (3, False, False)),
    (OURS, 502, "cookie: a=1", "set-cookie: a=2", (3, False, False)),
    (OURS, 503, "", "cache-control: no-cache", (3, False, False)),
    (OURS, 500, "cookie: a=1", "", None),
    (OURS, 429, "cookie: a=1", "cache-control: private", None),
    (OURS, 503, "", "retry-after: soon", (3, False, True)),
)
def test_how_long_an_error_is_remembered(status, asked, response, lifetime):
    assert error_lifetime(status, fields(asked), fields(response), NOW, 3) == lifetime


@table(
    "status response expected",
    (OURS, 404, "", False),
    (OURS, 404, "cache-control: max-age=60", True),
    (OURS, 503, "", True),
)
def test_a_viewer_with_a_cookie_may_have_what_others_lack(status, response, expected):
    assert may_answer(status, fields("cookie: a=1"), fields(response), NOW) == expected
