from urllib.parse import quote, unquote

import pytest

from cdn_core.http_caching.cache_keys import (
    cache_key,
    checked_target,
    spelled_key,
    split_key,
    split_variant,
    with_details,
    without_query,
)
from cdn_core.http_caching.errors import HttpError
from cdn_core.protocol.urls import before_ticket, parse_target, subject_of
from tests.http_caching.tables import OURS, table

KEYS = (
    ("9111 2", "films/a.mp4", "films/a.mp4"),
    ("9111 2", "", ""),
    ("9111 2", "a?v=1&w=2", "a?v=1&w=2"),
    ("9111 2", "a?w=2&v=1", "a?w=2&v=1"),
    ("9110 4.2.3", "Films/A?V=1", "Films/A?V=1"),
    ("9110 4.2.3", "a?v=%26", "a?v=%26"),
    ("9110 4.1", "a%20b/%C3%A9", "a b/é"),
    ("3986 2.2", "a+b;c=d,e//@f[1]", "a+b;c=d,e//@f[1]"),
    ("3986 2.2", "a%2Fb", "a/b?#@=a%252Fb"),
    ("3986 2.2", "a%2Bb?v=1", "a+b?v=1#@=a%252Bb"),
    (OURS, "%c3%a9%7e", "é~?#@=%25c3%25a9%257e"),
    (OURS, "a?b?c", "a?b%3Fc#@=a%3Fb%3Fc"),
    (OURS, "a%252Fb", "a%2Fb"),
    (OURS, "a%3Fb", "a?b?"),
    (OURS, "a%3Fb%23c?d", "a?b#c?d"),
    (OURS, "..a/b../.c?../", "..a/b../.c?../"),
)


@table("target key", *KEYS)
def test_a_key_gives_back_the_spelling_that_the_viewer_used(target, key):
    assert cache_key(*checked_target(target)) == key
    assert spelled_key(key) == target
    assert split_key(key)[0] == unquote(target.partition("?")[0])


@table("target key", *KEYS)
def test_a_variant_is_of_the_same_path(target, key):
    selecting = [("accept", "a/b; q=0.5,?#&=é"), ("x-empty", "")]
    variant = with_details(key, selecting)
    assert split_variant(variant) == (key, selecting)
    assert (spelled_key(variant), split_key(variant)[0]) == (target, split_key(key)[0])


@table("target key", *KEYS)
def test_a_holders_url_survives_a_client_that_spells_its_path_anew(target, key):
    path, mark, rest = before_ticket(key, target).partition("?")
    read = parse_target(f"{quote(unquote(path))}{mark}{rest}T")
    assert (read.content_id, read.spelled, read.ticket) == (key, target, "T")
    assert read.subject == subject_of(key, target)


def test_the_root_keeps_its_empty_key_under_a_query():
    assert parse_target(before_ticket("", "?utm=1")).content_id == ""


def test_a_ticket_signs_the_query_that_a_key_leaves_out():
    assert parse_target(before_ticket("a", "a?sig=1")).subject != subject_of("a", "a?sig=2")


@table(
    "target path query",
    ("3986 5.2.4", "./a/././b/.", "a/b/", ""),
    ("9110 4.1", 'a"b%?q="x y"', "a%22b%25", "q=%22x%20y%22"),
    ("3986 3.4", "a?b?c", "a", "b?c"),
)
def test_only_what_no_url_may_have_is_spelled_anew(target, path, query):
    assert checked_target(target) == (path, query)


@table(
    "path",
    *(("9110 17.3", path) for path in ("..", "../a", "a/../b", "a/./../b", "a/..", "a\\b")),
    *((OURS, path) for path in ("a/..;x/b", "a/..%20/b", "%2e%2e/a", "a%2f..%2fb", "a%5cb")),
    *((OURS, path) for path in ("a%00", "a%0d%0ab", "a%250ab", "a%7f", "a%ff", "%252e%252e/a")),
)
def test_a_path_that_might_leave_the_prefix_is_refused(path):
    with pytest.raises(HttpError) as refusal:
        checked_target(path)
    assert refusal.value.status == 400


@table(
    "path query",
    ("9110 15.5.15", "a" * 2048, ""),
    ("9110 15.5.15", "a" * 2000, "b" * 6192),
    ("9110 15.5.15", "%C3%A9" * 341 + "aa", ""),
)
def test_a_path_may_have_2048_bytes_and_8192_with_its_query(path, query):
    assert checked_target(f"{path}?{query}") == (path, query)
    with pytest.raises(HttpError) as refusal:
        checked_target(f"{path}a?{query}")
    assert refusal.value.status == 414


@table(
    "key shown",
    ("9110 17.9", "a?signature=secret", "a?…"),
    ("9110 17.9", "a?b?signature=secret", "a?b?…"),
    (OURS, "a?b?", "a?b?"),
    (OURS, "a", "a"),
)
def test_a_query_is_hidden_from_the_public(key, shown):
    assert without_query(key) == shown
