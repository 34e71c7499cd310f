"""Short answers on the content routes, in plain ASGI."""

import base64
import re
from urllib.parse import quote

from starlette.types import Scope, Send

from cdn_core.web.addresses import WILDCARD_URLS, at_host

Headers = list[tuple[bytes, bytes]]

CONTENT = "/content/"
DEFAULT_REGION = "default"
ANY_ORIGIN = (b"access-control-allow-origin", b"*")
NO_STORE = (b"cache-control", b"no-store")
REDIRECT_HEADERS = ((b"content-length", b"0"), NO_STORE, ANY_ORIGIN)
NO_BODY = {"type": "http.response.body"}

_ALLOWED = b"GET, HEAD, OPTIONS"
_HOST = re.compile(r"(?:([\w.-]{1,253})|\[([0-9a-fA-F:.]{2,45})\])(?::\d*)?", re.ASCII)
_OWN_QUERY = re.compile(r"&query=((?:[\w-]{4})*(?:[\w-]{2,3})?)", re.ASCII)


class Refusal(Exception):
    """Its arguments are the status and the reason to answer a viewer with."""


def content_path(content_id: str) -> str:
    return CONTENT + quote(content_id)


def split_query(scope: Scope) -> tuple[str | None, str | None]:
    """The part of the query that belongs to the content, and the ticket that follows it."""
    query = scope["query_string"].decode("latin-1")
    own, found, rest = f"&{query}".rpartition("&ticket=")
    if not found:
        return query or None, None
    spelled = _OWN_QUERY.fullmatch(own)
    decoded = spelled and base64.urlsafe_b64decode(spelled[1] + "==").decode("latin-1")
    is_url = decoded is not None and decoded.isascii() and decoded.isprintable()
    return decoded if is_url else None, rest.partition("&")[0]


def own_target(scope: Scope) -> str:
    """The path and query of a request to a holder, without its region and its ticket."""
    path, (query, _) = scope["path"], split_query(scope)
    path = path[path.index("/", len("/regions/")) :] if path.startswith("/regions/") else path
    return quote(path) if query is None else f"{quote(path)}?{query}"


def before_ticket(target: str) -> str:
    """The ticket signs the query, so that goes in a form which no client will spell anew."""
    path, mark, query = target.partition("?")
    spelled = base64.urlsafe_b64encode(query.encode("latin-1")).decode().rstrip("=")
    return f"{path}?query={spelled}&ticket=" if mark else f"{path}?ticket="


def header(scope: Scope, name: bytes) -> str | None:
    values = [value.decode("latin-1") for key, value in scope["headers"] if key == name]
    return ", ".join(values) if values else None


def for_viewer(scope: Scope, url: str) -> str:
    """A service on this machine is named as the request names this one."""
    if not url.startswith(WILDCARD_URLS):
        return url
    named = _HOST.fullmatch(header(scope, b"host") or "")
    return at_host(url, (named[1] or named[2]) if named else scope["server"][0])


async def redirect(scope: Scope, send: Send, location: str) -> None:
    headers = [(b"location", for_viewer(scope, location).encode()), *REDIRECT_HEADERS]
    await send({"type": "http.response.start", "status": 307, "headers": headers})
    await send(NO_BODY)


async def refuse(send: Send, status: int, reason: str, *extra: tuple[bytes, bytes]) -> None:
    body = f"{reason}\n".encode()
    headers = [
        (b"content-type", b"text/plain; charset=utf-8"),
        (b"content-length", b"%d" % len(body)),
        *(NO_STORE, ANY_ORIGIN, *extra),
    ]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": body})


async def answer_other_method(scope: Scope, send: Send) -> None:
    """A browser's preflight, or 405."""
    if scope["method"] != "OPTIONS":
        await refuse(send, 405, "contents can only be read", (b"allow", _ALLOWED))
        return
    headers = [
        ANY_ORIGIN,
        (b"allow", _ALLOWED),
        (b"access-control-allow-methods", _ALLOWED),
        (b"access-control-allow-headers", b"*"),
        (b"access-control-max-age", b"86400"),
    ]
    await send({"type": "http.response.start", "status": 204, "headers": headers})
    await send(NO_BODY)
