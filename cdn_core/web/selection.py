"""Which bytes a request asks for: conditions and ranges, after RFC 9110."""

import re
from typing import NamedTuple

from starlette.types import Scope

from cdn_core.protocol.contents import Content
from cdn_core.web.replies import ANY_ORIGIN, Headers, header

REQUEST_HEADERS = (b"range", b"if-range", b"if-match", b"if-none-match")

_ONE_RANGE = re.compile(r"bytes=\s*(\d{0,30})-(\d{0,30})\s*", re.IGNORECASE | re.ASCII)


class Selection(NamedTuple):
    status: int
    headers: Headers
    start: int = 0
    stop: int = 0


def select(scope: Scope, content: Content) -> Selection:
    """The digest is the only validator: a date cannot tell apart two edits in one second."""
    etag = f'"{content.digest}"'
    headers = [
        (b"etag", etag.encode()),
        (b"accept-ranges", b"bytes"),
        (b"cache-control", b"no-cache"),
        (b"access-control-expose-headers", b"*"),
        ANY_ORIGIN,
    ]
    if_match, if_none_match = header(scope, b"if-match"), header(scope, b"if-none-match")
    if if_match is not None and not _lists(if_match, etag):
        return Selection(412, [*headers, (b"content-length", b"0")])
    if if_none_match is not None and _lists(if_none_match.replace("W/", ""), etag):
        return Selection(304, headers)

    size, wanted = content.size, None
    if scope["method"] == "GET" and header(scope, b"if-range") in (None, etag):
        wanted = _requested_range(header(scope, b"range") or "", size)
    start, stop = wanted or (0, size)
    if wanted and start >= stop:
        headers += [(b"content-range", b"bytes */%d" % size), (b"content-length", b"0")]
        return Selection(416, headers)
    if wanted:
        headers.append((b"content-range", b"bytes %d-%d/%d" % (start, stop - 1, size)))
    headers += [
        (b"content-type", content.type.encode()),
        (b"content-length", b"%d" % (stop - start)),
        (b"x-content-type-options", b"nosniff"),
    ]
    if "html" in content.type or "xml" in content.type:
        # Relayed pages share the dashboard's origin, which they must not be able to use.
        headers.append((b"content-security-policy", b"sandbox allow-scripts"))
    return Selection(206 if wanted else 200, headers, start, stop)


def _lists(condition: str, etag: str) -> bool:
    return any(item.strip() in ("*", etag) for item in condition.split(","))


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
