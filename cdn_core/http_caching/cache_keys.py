"""Cache keys, which are the ids of a web server's contents.

    PATH[?QUERY[#DETAILS]]

PATH is the decoded path below the origin's prefix. The query is what follows the last `?`, so a
path that contains a `?` is always followed by another. DETAILS tell apart the contents that share a
path and a query, and are written like a query themselves. They are the request fields on which a
response varies, and `@`, which is the URL as it was spelled if that is not the usual way. To an
origin `a%2Fb` need not be `a/b`, so it is sent each path as the viewer has spelled it.
"""

import re
import string
from urllib.parse import parse_qsl, quote, unquote, urlencode

from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import Fields, value_of, without

MAX_PATH_BYTES, MAX_TARGET_BYTES = 2048, 8192
MAX_KEY_CHARACTERS = 2560
"""A content with a longer key is not stored, because the URL at an edge must have room for it."""

_IN_A_PATH = "/!$&'()*+,;=:@[]|"
_IN_A_QUERY = "".join(set(string.punctuation) - set('#"<>\\'))
_SPELLING = "@"
_SIMPLE = re.compile(r"(?:[\w-][\w.~-]*/)*[\w-][\w.~-]*", re.ASCII)
_STRAY_PERCENT = re.compile(r"%(?![0-9A-Fa-f]{2})")
_SAME_FOLDER = re.compile(r"(?<![^/])\.(?:/|\Z)")
# Some servers decode twice, take a backslash for a slash, or ignore what follows a semicolon.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f\ufffd\\]|(?:^|/)\.\.? *(?:[/;]|\Z)")


def checked_target(target: str) -> tuple[str, str]:
    """The path and the query to send to the origin, for what follows `/content/` in a request.

    Both stay as they are spelled, except for `./` and for characters that no URL may have. Raises
    HttpError for a target that is too long, or that might lead out of the prefix.
    """
    if len(target) <= MAX_PATH_BYTES and _SIMPLE.fullmatch(target):
        return target, ""
    path, _, query = target.partition("?")
    path = quote(_STRAY_PERCENT.sub("%25", path), _IN_A_PATH + "%", "latin-1")
    path, query = _SAME_FOLDER.sub("", path), quote(query, _IN_A_QUERY, "latin-1")
    if len(path) > MAX_PATH_BYTES or len(path) + len(query) > MAX_TARGET_BYTES:
        limits = f"{MAX_PATH_BYTES} bytes, and {MAX_TARGET_BYTES} with its query"
        raise HttpError(414, f"a path may have at most {limits}")
    if _UNSAFE.search(decoded := unquote(path)) or _UNSAFE.search(unquote(decoded, "latin-1")):
        raise HttpError(400, "a path must be UTF-8, with no `..`, backslash or control code")
    return path, query


def cache_key(path: str, query: str) -> str:
    """The key for a path and a query that `checked_target` has returned."""
    key = decoded = unquote(path)
    if query or "?" in decoded:
        key += "?" + query.replace("?", "%3F")
    if "?" in query:
        return with_details(key, [(_SPELLING, f"{path}?{query}")])
    is_usual = "%" not in path or usual_spelling(decoded) == path
    return key if is_usual else with_details(key, [(_SPELLING, path)])


def usual_spelling(path: str) -> str:
    return quote(path, _IN_A_PATH)


def split_key(key: str) -> tuple[str, str | None]:
    """The decoded path, and all that follows it."""
    path, found, rest = key.rpartition("?")
    return (path, rest) if found else (key, None)


def with_details(key: str, details: Fields) -> str:
    if not details:
        return key
    rest = split_key(key)[1]
    joint = "?#" if rest is None else "&" if "#" in rest else "#"
    return key + joint + urlencode(details, safe="@/,", encoding="latin-1")


def split_variant(key: str) -> tuple[str, Fields]:
    """The key that all of a content's variants share, and the request fields that select this."""
    if not (details := _details(key)):
        return key, ()
    path, rest = split_key(key)
    query = (rest or "").partition("#")[0]
    shared = f"{path}?{query}" if query or "?" in path else path
    spelling = [each for each in details if each[0] == _SPELLING]
    return with_details(shared, spelling), without(details, _SPELLING)


def spelled_key(key: str) -> str:
    """The path and the query with which this content is asked for."""
    path, rest = split_key(key)
    spelled = value_of(_details(key), _SPELLING) or usual_spelling(path)
    query = (rest or "").partition("#")[0]
    return f"{spelled}?{query}" if query and "?" not in spelled else spelled


def without_query(key: str) -> str:
    """The key as it is shown to those who have no token, since a query may be a signature."""
    path, rest = split_key(key)
    return f"{path}?…" if rest else key


def _details(key: str) -> Fields:
    text = (split_key(key)[1] or "").partition("#")[2]
    return parse_qsl(text, keep_blank_values=True, encoding="latin-1") if text else ()
