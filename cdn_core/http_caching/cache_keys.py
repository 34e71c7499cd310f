"""Cache keys, which are the ids of a web server's contents.

A key is the decoded path below the origin's prefix, followed by `?QUERY` if there is a query. The
query is what follows the last `?`, so a path that contains a `?` is always followed by another.
"""

import re
import string
from urllib.parse import quote, unquote

from cdn_core.http_caching.errors import HttpError

MAX_TARGET_BYTES = 2048

_IN_A_QUERY = "".join(set(string.punctuation) - set('?#"<>\\'))
# Some servers decode twice, take a backslash for a slash, or ignore what follows a semicolon.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f\ufffd\\]|(?:^|/)\.\.? *(?:[/;]|\Z)")


def cache_key(path: str, query: str) -> str:
    """Raises HttpError for a path that is too long, or that might lead out of the prefix."""
    spelled = quote(query, _IN_A_QUERY, "latin-1")
    if len(quote(path)) + len(spelled) > MAX_TARGET_BYTES:
        raise HttpError(414, f"a path and its query may have at most {MAX_TARGET_BYTES} bytes")
    if _UNSAFE.search(path) or _UNSAFE.search(unquote(path, "latin-1")):
        raise HttpError(400, "a path must be UTF-8, with no dot segment, backslash or control code")
    return f"{path}?{spelled}" if spelled or "?" in path else path


def split_key(key: str) -> tuple[str, str | None]:
    path, found, query = key.rpartition("?")
    return (path, query) if found else (key, None)


def spelled_key(key: str) -> str:
    """The key as it is written in a URL."""
    path, query = split_key(key)
    return quote(path) if query is None else f"{quote(path)}?{query}"


def without_query(key: str) -> str:
    """The key as it is shown to those who have no token, since a query may be a signature."""
    path, query = split_key(key)
    return f"{path}?…" if query else key
