"""The URL of a content at an edge or at the data center:

    [/regions/REGION]/content/PATH?[query=QUERY&]ticket=TICKET[&onward]

The region is in the path so that it survives a relative link. The ticket signs the content's own
query, so that is in base 64, which no client will spell anew. `onward` marks a URL to which a
holder has redirected, so that the next holder does not redirect again.
"""

import base64
import re
from typing import NamedTuple
from urllib.parse import unquote

CONTENT, RELAY = "/content/", "/relay/"
DEFAULT_REGION = "default"
ONWARD = "&onward"

_CONTENT_URL = re.compile(r"(?:\w+://[^?]*?)?(?:/regions/([^/?]+))?/content/([^?]*)\??(.*)")
_OWN_QUERY = re.compile(r"&query=((?:[\w-]{4})*(?:[\w-]{2,3})?)", re.ASCII)


class Target(NamedTuple):
    region: str
    content_id: str
    spelled: str
    """The content's path and query, as they follow `/content/` in a URL without a ticket."""
    ticket: str | None
    is_onward: bool


def parse_target(url: str) -> Target:
    """Read a URL or a request's target. Raises ValueError if it is not that of a content."""
    if (match := _CONTENT_URL.match(url)) is None:
        raise ValueError("this is not the URL of a content")
    region, path, query = match.groups()
    own, found, rest = f"&{query}".rpartition("&ticket=")
    ticket = rest.partition("&")[0] if found else None
    query = _decoded(own) if found else query or None
    tail = "" if query is None else f"?{query}"
    is_onward = bool(found) and rest.endswith(ONWARD)
    return Target(region or DEFAULT_REGION, unquote(path) + tail, path + tail, ticket, is_onward)


def before_ticket(spelled: str) -> str:
    """The path and query of a holder's URL for this content, up to the ticket."""
    path, mark, query = spelled.partition("?")
    encoded = base64.urlsafe_b64encode(query.encode("latin-1")).decode().rstrip("=")
    return f"{CONTENT}{path}?query={encoded}&ticket=" if mark else f"{CONTENT}{path}?ticket="


def _decoded(own: str) -> str | None:
    if not own or (match := _OWN_QUERY.fullmatch(own)) is None:
        return None
    query = base64.urlsafe_b64decode(match[1] + "==").decode("latin-1")
    return query if query.isascii() and query.isprintable() else None
