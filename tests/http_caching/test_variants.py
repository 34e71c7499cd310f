from cdn_core.http_caching.variants import codings_for, key_of_response, may_be_compressed
from tests.http_caching.tables import OURS, fields, table

GZIP = "accept-encoding: gzip, deflate"


@table(
    "asked codings",
    (OURS, "", ""),
    ("9110 12.5.3", "accept-encoding: GZIP, deflate, br, zstd", "br gzip"),
    ("9110 12.5.3", "accept-encoding: br;q=0.0, gzip; q=0.1", "gzip"),
    ("9110 12.5.3", "accept-encoding: *, gzip;q=0", "br"),
    ("9110 12.5.3", "accept-encoding: identity", ""),
    (OURS, f"{GZIP} | range: bytes=0-", ""),
)
def test_a_request_is_offered_only_the_codings_that_it_takes(asked, codings):
    assert codings_for(dict(fields(asked))) == tuple(codings.split())


@table(
    "asked response key",
    ("9111 4.1", "accept: a/b", "", "k"),
    ("9111 4.1", "accept: a/b , c/d", "vary: X-A, Accept", "k?#accept=a/b,c/d&x-a="),
    (OURS, GZIP, "vary: Accept-Encoding", "k"),
    (OURS, GZIP, "content-encoding: gzip", "k?#accept-encoding=gzip"),
    (OURS, "", "content-encoding: gzip", "k"),
    (OURS, "origin: https://a.example", "vary: Origin, Access-Control-Request-Method", "k"),
)
def test_a_response_is_stored_under_what_it_really_varies_on(asked, response, key):
    assert key_of_response("k", dict(fields(asked)), fields(response)) == key


@table(
    "response expected",
    (OURS, "content-type: text/css | vary: Accept-Encoding", True),
    (OURS, "content-type: text/css", False),
    (OURS, "content-type: video/mp4 | vary: Accept-Encoding", False),
    (OURS, "content-type: text/css | vary: Accept-Encoding | content-encoding: br", False),
)
def test_only_text_is_asked_for_again_in_the_hope_of_compression(response, expected):
    assert may_be_compressed(fields(response)) == expected
