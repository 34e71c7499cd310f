"""Which bytes a request asks for: conditions and ranges, after RFC 9110."""

import re
from typing import NamedTuple

from starlette.types import Scope

from cdn_core.protocol.contents import Content
from cdn_core.protocol.labels import fields_in
from cdn_core.web.fields import timestamp
from cdn_core.web.replies import ANY_ORIGIN, Headers, header

REQUEST_HEADERS = (
    *(b"range", b"if-range", b"if-match", b"if-none-match"),
    *(b"if-modified-since", b"if-unmodified-since"),
)

_OF_A_BODY = (b"content-type", b"content-encoding", b"content-language", b"content-disposition")

_ONE_RANGE = re.compile(r"bytes=\s*(\d{0,30})-(\d{0,30})\s*", re.IGNORECASE | re.ASCII)


class Selection(NamedTuple):
    status: int
    headers: Headers
    start: int = 0
    stop: int = 0


def select(scope: Scope, content: Content, label: str = "") -> Selection:
    """An origin's content has the header fields that its `label` carries.

    For any other the digest is the only validator: a date cannot tell apart two edits in a second.
    """
    fields = fields_in(label) or [
        ("etag", f'"{content.digest}"'),
        ("cache-control", "no-cache"),
        ("content-type", content.type),
    ]
    known = dict(fields)
    etag, modified = known.get("etag", ""), known.get("last-modified")
    described = [(name.encode(), value.encode("latin-1")) for name, value in fields]
    headers = [each for each in described if each[0] not in _OF_A_BODY]
    headers += [(b"accept-ranges", b"bytes"), (b"access-control-expose-headers", b"*"), ANY_ORIGIN]
    if status := _unmet_condition(scope, etag, modified):
        empty = [*_unstorable(headers), (b"content-length", b"0")]
        return Selection(status, headers if status == 304 else empty)

    size, wanted = content.size, None
    if scope["method"] == "GET" and header(scope, b"if-range") in (None, _strong(etag), modified):
        wanted = _requested_range(header(scope, b"range") or "", size)
    start, stop = wanted or (0, size)
    if wanted and start >= stop:
        headers += [(b"content-range", b"bytes */%d" % size), (b"content-length", b"0")]
        return Selection(416, _unstorable(headers))
    if wanted:
        headers.append((b"content-range", b"bytes %d-%d/%d" % (start, stop - 1, size)))
    headers += [each for each in described if each[0] in _OF_A_BODY]
    headers += [(b"content-length", b"%d" % (stop - start)), *safeguards(known.get("content-type"))]
    return Selection(206 if wanted else 200, headers, start, stop)


def request_conditions(scope: Scope) -> list[tuple[str, str]]:
    """The headers that select, for a request in the viewer's place."""
    return [
        (name.decode(), value.decode("latin-1"))
        for name, value in scope["headers"]
        if name in REQUEST_HEADERS
    ]


def safeguards(content_type: str | None) -> Headers:
    """Relayed pages share the dashboard's origin, which they must not be able to use."""
    headers, kind = [(b"x-content-type-options", b"nosniff")], (content_type or "").lower()
    if "html" in kind or "xml" in kind:
        headers.append((b"content-security-policy", b"sandbox allow-scripts"))
    return headers


def _unmet_condition(scope: Scope, etag: str, modified: str | None) -> int | None:
    """The status that says so."""
    if (tags := header(scope, b"if-match")) is not None:
        if not _lists(tags, _strong(etag)):
            return 412
    elif modified and _is_later(modified, header(scope, b"if-unmodified-since")):
        return 412
    if (tags := header(scope, b"if-none-match")) is not None:
        return 304 if _lists(tags.replace("W/", ""), etag.removeprefix("W/") or None) else None
    is_unchanged = modified and _is_later(modified, header(scope, b"if-modified-since")) is False
    return 304 if is_unchanged else None


def _is_later(date: str, other: str | None) -> bool | None:
    """None unless both are dates."""
    if other is None or (limit := timestamp(other)) is None or (time := timestamp(date)) is None:
        return None
    return time > limit


def _strong(etag: str) -> str | None:
    return etag if etag and not etag.startswith("W/") else None


def _lists(condition: str, etag: str | None) -> bool:
    return any(item.strip() in ("*", etag) for item in condition.split(","))


def _unstorable(headers: Headers) -> Headers:
    """A refusal must not inherit the content's freshness."""
    return [each for each in headers if each[0] not in (b"cache-control", b"expires")]


def _requested_range(text: str, size: int) -> tuple[int, int] | None:
    """None when the whole content should be sent, as it is for several ranges or a bad one."""
    match = _ONE_RANGE.fullmatch(text)
    if match is None or not (match[1] or match[2]):
        return None
    if not match[1]:
        return (max(size - int(match[2]), 0), size) if size else None
    if match[2] and int(match[2]) < int(match[1]):
        return None
    return int(match[1]), min(int(match[2]) + 1, size) if match[2] else size
