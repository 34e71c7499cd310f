"""The ids of an open catalog: a decoded path below the origin's prefix, and then `?QUERY`.

The query is what follows the last `?`, so a path that has one itself is followed by another.
"""

import re
import string
from urllib.parse import quote, unquote

from cdn_core.web.replies import Refusal, content_path

MAX_TARGET_BYTES = 2048

_IN_A_QUERY = "".join(set(string.punctuation) - set('?#"<>\\'))
# Some servers decode twice, take a backslash for a slash, or ignore what follows a semicolon.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f\ufffd\\]|(?:^|/)\.\.? *(?:[/;]|\Z)")


def open_id(path: str, query: bytes) -> str:
    """Raises Refusal for a path that is too long, or that might lead out of the prefix."""
    spelled = quote(query, _IN_A_QUERY)
    if len(quote(path)) + len(spelled) > MAX_TARGET_BYTES:
        raise Refusal(414, f"a path and its query may have at most {MAX_TARGET_BYTES} bytes")
    if _UNSAFE.search(path) or _UNSAFE.search(unquote(path, "latin-1")):
        raise Refusal(400, "a path must be UTF-8, with no dot segment, backslash or control code")
    return f"{path}?{spelled}" if spelled or "?" in path else path


def split_id(content_id: str) -> tuple[str, str | None]:
    path, found, query = content_id.rpartition("?")
    return (path, query) if found else (content_id, None)


def target_of(content_id: str) -> str:
    path, query = split_id(content_id)
    return content_path(path) if query is None else f"{content_path(path)}?{query}"


def without_query(content_id: str) -> str:
    """For those who have no token, since a query may be a signature."""
    path, query = split_id(content_id)
    return f"{path}?…" if query else content_id
