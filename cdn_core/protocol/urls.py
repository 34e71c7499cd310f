"""The URL of a content at an edge or at the data center:

    [/regions/REGION]/content/PATH?[id=ID&][query=QUERY&]ticket=TICKET[&onward]

The region is in the path so that it survives a relative link. QUERY is the viewer's own query, and
ID is the content's id if that is not simply the decoded path and the query. The ticket signs both,
so they are in base 64, which no client will spell anew. `onward` marks a URL to which a holder has
redirected, so that the next holder does not redirect again.
"""

import base64
import functools
import re
from typing import NamedTuple
from urllib.parse import unquote

from cdn_core.http_caching.cache_keys import spelled_key, usual_spelling

CONTENT, RELAY = "/content/", "/relay/"
DEFAULT_REGION = "default"
ONWARD = "&onward"

_CONTENT_URL = re.compile(r"(?:\w+://[^?]*?)?(?:/regions/([^/?]+))?/content/([^?]*)\??(.*)")
_BASE_64 = r"((?:[\w-]{4})*(?:[\w-]{2,3})?)"
_BEFORE_TICKET = re.compile(rf"(?:id={_BASE_64}(?:&|\Z))?(?:query={_BASE_64})?", re.ASCII)


class Target(NamedTuple):
    region: str
    content_id: str
    spelled: str
    """The content's path and query, as they follow `/content/` in a URL without a ticket."""
    subject: str
    """What a ticket for this URL signs."""
    ticket: str | None
    is_onward: bool


def parse_target(url: str) -> Target:
    """Read a URL or a request's target. Raises ValueError if it is not that of a content."""
    before, found, rest = url.rpartition("ticket=")
    if found and before.endswith(("?", "&")) and "?" in before:
        ticket, _, mark = rest.partition("&")
        return Target(*_content_in(before[:-1], True), ticket, mark == ONWARD[1:])
    return Target(*_content_in(url, False), None, False)


def before_ticket(content_id: str, spelled: str) -> str:
    """The path and query of a holder's URL for this content, up to the ticket."""
    path, mark, query = spelled.partition("?")
    named = "" if content_id == unquote(path) + mark + query else f"id={_encoded(content_id)}&"
    asked = f"query={_encoded(query)}&" if mark else ""
    return f"{CONTENT}{path}?{named}{asked}ticket="


def subject_of(content_id: str, spelled: str) -> str:
    """What a ticket signs: the content, and the query with which the origin may be asked for it."""
    _, mark, query = spelled.partition("?")
    return f"{content_id}\0{query}" if mark else content_id


@functools.lru_cache(maxsize=4096)
def _content_in(url: str, has_ticket: bool) -> tuple[str, str, str, str]:
    if (match := _CONTENT_URL.match(url)) is None:
        raise ValueError("this is not the URL of a content")
    region, path, query = match.groups()
    named = None
    if has_ticket:
        own = _BEFORE_TICKET.fullmatch(query)
        named, query = (own[1] and _decoded(own[1]), _decoded(own[2])) if own else (None, "")
        # The client may have spelled the path anew, as apt does.
        path = spelled_key(named).partition("?")[0] if named else usual_spelling(unquote(path))
    tail = f"?{query}" if query else ""
    content_id = unquote(path) + tail if named is None else named
    if "\0" in content_id:
        raise ValueError("no content has such an id")
    return region or DEFAULT_REGION, content_id, path + tail, subject_of(content_id, tail)


def _encoded(text: str) -> str:
    return base64.urlsafe_b64encode(text.encode()).decode().rstrip("=")


def _decoded(text: str | None) -> str:
    return base64.urlsafe_b64decode((text or "") + "==").decode(errors="replace")
