"""The URL of a content at an edge or at the data center:

    [/regions/REGION]/content/PATH?[query=QUERY&]ticket=TICKET[&onward]

The region is in the path so that it survives a relative link. The ticket signs the content's own
query, so that is in base 64, which no client will spell anew. `onward` marks a URL to which a
holder has redirected, so that the next holder does not redirect again.
"""

import base64
import functools
import re
from typing import NamedTuple
from urllib.parse import unquote

CONTENT, RELAY = "/content/", "/relay/"
DEFAULT_REGION = "default"
ONWARD = "&onward"

_CONTENT_URL = re.compile(r"(?:\w+://[^?]*?)?(?:/regions/([^/?]+))?/content/([^?]*)\??(.*)")
_OWN_QUERY = re.compile(r"query=((?:[\w-]{4})*(?:[\w-]{2,3})?)", re.ASCII)


class Target(NamedTuple):
    region: str
    content_id: str
    spelled: str
    """The content's path and query, as they follow `/content/` in a URL without a ticket."""
    ticket: str | None
    is_onward: bool


def parse_target(url: str) -> Target:
    """Read a URL or a request's target. Raises ValueError if it is not that of a content."""
    before, found, rest = url.rpartition("ticket=")
    if found and before.endswith(("?", "&")) and "?" in before:
        ticket, _, mark = rest.partition("&")
        return Target(*_content_in(before[:-1], True), ticket, mark == ONWARD[1:])
    return Target(*_content_in(url, False), None, False)


def before_ticket(spelled: str) -> str:
    """The path and query of a holder's URL for this content, up to the ticket."""
    path, mark, query = spelled.partition("?")
    encoded = base64.urlsafe_b64encode(query.encode("latin-1")).decode().rstrip("=")
    return f"{CONTENT}{path}?query={encoded}&ticket=" if mark else f"{CONTENT}{path}?ticket="


@functools.lru_cache(maxsize=4096)
def _content_in(url: str, has_ticket: bool) -> tuple[str, str, str]:
    if (match := _CONTENT_URL.match(url)) is None:
        raise ValueError("this is not the URL of a content")
    region, path, query = match.groups()
    tail = f"?{query}" if query and not has_ticket else ""
    if has_ticket and (own := _OWN_QUERY.fullmatch(query)):
        decoded = base64.urlsafe_b64decode(own[1] + "==").decode("latin-1")
        tail = f"?{decoded}" if decoded.isascii() and decoded.isprintable() else ""
    return region or DEFAULT_REGION, unquote(path) + tail, path + tail
