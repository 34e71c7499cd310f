import pytest

from cdn_core.http_caching.cache_keys import cache_key, spelled_key, split_key, without_query
from cdn_core.http_caching.errors import HttpError
from tests.http_caching.tables import OURS, table


@table(
    "path query key spelled",
    ("9111 2", "films/a.mp4", "", "films/a.mp4", "films/a.mp4"),
    ("9111 2", "a", "v=1&w=2", "a?v=1&w=2", "a?v=1&w=2"),
    ("9111 2", "a", "w=2&v=1", "a?w=2&v=1", "a?w=2&v=1"),
    ("9110 4.2.3", "Films/A", "V=1", "Films/A?V=1", "Films/A?V=1"),
    ("9110 4.2.3", "a", "v=%26", "a?v=%26", "a?v=%26"),
    ("9110 4.1", "a b/é", "", "a b/é", "a%20b/%C3%A9"),
    ("9110 4.1", "a", 'q="x y"', "a?q=%22x%20y%22", "a?q=%22x%20y%22"),
    (OURS, "a?b", "", "a?b?", "a%3Fb?"),
    (OURS, "a", "b?c", "a?b%3Fc", "a?b%3Fc"),
    (OURS, "a?b", "c", "a?b?c", "a%3Fb?c"),
    (OURS, "..a/b../.c", "../", "..a/b../.c?../", "..a/b../.c?../"),
)
def test_a_key_is_the_path_and_the_query(path, query, key, spelled):
    assert cache_key(path, query) == key
    assert split_key(key)[0] == path
    assert spelled_key(key) == spelled


@table(
    "path",
    *(("9110 17.3", path) for path in ("..", "../a", "a/../b", "a/./b", "a/..", "a\\b")),
    *((OURS, path) for path in ("a/..;x/b", "a/.. /b", "%2e%2e/a", "a%2f..%2fb", "a%5cb")),
    *((OURS, path) for path in ("a\0", "a\r\nb", "a%0ab", "a\x7f", "a\ufffd")),
)
def test_a_path_that_might_leave_the_prefix_is_refused(path):
    with pytest.raises(HttpError) as refusal:
        cache_key(path, "")
    assert refusal.value.status == 400


@table(
    "path query",
    ("9110 15.5.15", "a" * 2048, ""),
    ("9110 15.5.15", "a" * 2000, "b" * 48),
    ("9110 15.5.15", "é" * 341 + "aa", ""),
)
def test_a_target_may_have_2048_bytes_as_it_is_spelled(path, query):
    assert cache_key(path, query).startswith(path)
    with pytest.raises(HttpError) as refusal:
        cache_key(path + "a", query)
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
