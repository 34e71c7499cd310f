import math

from cdn_core.http_caching.fields import (
    directives,
    end_to_end,
    members,
    seconds,
    timestamp,
    value_of,
    without,
)
from tests.http_caching.tables import OURS, fields, table


@table(
    "received passed",
    ("9110 5.1", "ETag: x | X-Name: Ann", "etag: x | x-name: Ann"),
    ("9110 5.5", "a:  é\t", "a: é"),
    ("9110 5.3", "a: 2 | b: 1 | a: 1", "a: 2 | b: 1 | a: 1"),
    ("9110 7.6.1", "Connection: close, X-Hop | x-hop: 1 | a: 1", "a: 1"),
    ("9110 7.6.1", "Keep-Alive: 5 | TE: trailers | Upgrade: h2c | Proxy-Connection: close", ""),
    ("9110 7.6.1", "Transfer-Encoding: chunked | Content-Encoding: br", "content-encoding: br"),
    ("9110 11.7", "Proxy-Authorization: x | Authorization: y", "authorization: y"),
    ("9111 3.1", "Proxy-Authenticate: x | Proxy-Authentication-Info: y", ""),
)
def test_only_end_to_end_fields_are_passed_on(received, passed):
    raw = [(name.encode(), value.encode("latin-1")) for name, value in fields(received)]
    assert end_to_end(raw) == fields(passed)


@table(
    "text value items",
    ("9110 5.3", "vary: A | other: x | vary: b", "A, b", {"a", "b"}),
    ("9110 5.6.1", "vary: a,, b ,", "a,, b ,", {"a", "b"}),
    ("9110 5.3", "other: x", None, set()),
)
def test_repeated_fields_form_one_list(text, value, items):
    assert value_of(fields(text), "vary") == value
    assert members(fields(text), "vary") == items


@table(
    "names kept",
    (OURS, ["x"], "x-a: 2 | xa: 3"),
    (OURS, ["x-"], "x: 1 | xa: 3"),
    (OURS, ["x-a", "xa"], "x: 1"),
)
def test_a_name_that_ends_in_a_hyphen_removes_a_family_of_fields(names, kept):
    assert without(fields("x: 1 | x-a: 2 | xa: 3"), *names) == fields(kept)


@table(
    "text expected",
    ("9111 5.2", "cache-control: Public, MAX-AGE=5", {"public": "", "max-age": "5"}),
    ("9111 5.2", 'cache-control: max-age="5"', {"max-age": "5"}),
    ("9111 5.2", 'cache-control: x="a, no-store"', {"x": "a, no-store"}),
    ("9110 5.3", "cache-control: public | cache-control: no-store", {"public": "", "no-store": ""}),
    ("9111 4.2.1", "cache-control: max-age=5, max-age=9", {"max-age": "5"}),
    ("9111 5.4", "pragma: no-cache", {}),
)
def test_directives_are_read_from_cache_control(text, expected):
    assert directives(fields(text)) == expected


@table(
    "text expected",
    ("9111 1.2.2", "0", 0),
    ("9111 1.2.2", "007", 7),
    ("9111 1.2.2", "9" * 400, 2**31),
    *(("9111 1.2.2", text, math.inf) for text in ("-1", "1.5", "1e3", "²", "", None)),
)
def test_seconds_are_a_bounded_whole_number(text, expected):
    assert seconds(text) == expected


@table(
    "text expected",
    ("9110 5.6.7", "Sun, 06 Nov 1994 08:49:37 GMT", 784_111_777),
    ("9110 5.6.7", "Sunday, 06-Nov-94 08:49:37 GMT", 784_111_777),
    ("9110 5.6.7", "Sun Nov  6 08:49:37 1994", 784_111_777),
    ("9110 5.6.7", "Sun, 32 Nov 1994 08:49:37 GMT", None),
    ("9111 5.3", "0", None),
    (OURS, None, None),
)
def test_a_date_is_read_in_all_three_formats(text, expected):
    assert timestamp(text) == expected
