"""What a browser needs of a response that comes from another address than the origin's."""

import re

from cdn_core.http_caching.fields import (
    ANY_ORIGIN,
    EXPOSE_HEADERS,
    Fields,
    members,
    value_of,
    without,
)

ALLOW_ORIGIN = ANY_ORIGIN[0]
SANDBOX = "content-security-policy", "sandbox allow-scripts"

# A browser guesses the type of a response that has none or one of these (MIME Sniffing, 7).
_MAY_BE_A_PAGE = re.compile(r"html|xml|unknown|\*/\*|^multipart/x-mixed|^[^/]*$", re.IGNORECASE)
_HAS_LINKS = re.compile(r"^text/|script|json|mpegurl", re.IGNORECASE)


def cors_fields(fields: Fields) -> Fields:
    return [each for each in fields if each[0].startswith("access-control-")]


def has_own_cors(fields: Fields) -> bool:
    """Whether the origin decides which pages may read this response."""
    return value_of(fields, ALLOW_ORIGIN) is not None or "origin" in members(fields, "vary")


def allows(fields: Fields, origin: str) -> bool:
    """Whether a page of this origin may read the response."""
    return not has_own_cors(fields) or value_of(fields, ALLOW_ORIGIN) in ("*", origin)


def readable_by(fields: Fields, origin: str) -> Fields:
    """The same permission for a request whose Origin a redirect has added, or changed to `null`."""
    if allows(fields, origin):
        return fields
    exposed = () if value_of(fields, EXPOSE_HEADERS[0]) or origin == "null" else (EXPOSE_HEADERS,)
    return [*without(fields, ALLOW_ORIGIN), (ALLOW_ORIGIN, origin), *exposed]


def sandbox(fields: Fields) -> Fields:
    """The field that keeps a page from using the dashboard's origin, if this may be a page."""
    needs_it = _MAY_BE_A_PAGE.search(value_of(fields, "content-type") or "")
    return [SANDBOX] if needs_it and SANDBOX not in fields else []


def open_cors(fields: Fields) -> Fields:
    """The fields that let any page read a response, unless the origin has its own."""
    if has_own_cors(fields):
        return []
    return [each for each in (EXPOSE_HEADERS, ANY_ORIGIN) if value_of(fields, each[0]) is None]


def depends_on_its_url(fields: Fields) -> bool:
    """Whether a response may have links or scripts, which a redirect would move to another host."""
    kind = value_of(fields, "content-type") or ""
    return bool(_MAY_BE_A_PAGE.search(kind) or _HAS_LINKS.search(kind))
