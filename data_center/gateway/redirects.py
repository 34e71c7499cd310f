"""The rules for following an origin's redirects: where to, with what, and what is then passed on.

The URL that a redirect names is its *target*. A target is often signed, so it is kept secret.
"""

from collections.abc import Collection
from urllib.parse import quote, urljoin, urlsplit

from cdn_core.http_caching.conditions import SELECTING
from cdn_core.http_caching.fields import Fields, directives, value_of, without
from cdn_core.http_caching.freshness import stated_lifetime

MAX_HOPS = 5

_REDIRECTS = (301, 302, 303, 307, 308)
_USUAL_PORTS = {"http": 80, "https": 443}
_VISIBLE_ASCII = bytes(range(0x21, 0x7F))
# Any other field of a request might be a credential, such as an API key.
_FOR_ANY_HOST = {*SELECTING, "accept", "accept-encoding", "accept-language", "user-agent"}
_FOR_ANY_HOST |= {"origin", "via"}
_MAY_NAME_THE_TARGET = ("content-location", "link", "location", "refresh", "x-amz-")


def target_of(url: str, status: int, fields: Fields) -> str | None:
    """The absolute URL to which a response redirects, or None if it names no valid one."""
    locations = {value for name, value in fields if name == "location"}
    if status not in _REDIRECTS or len(locations) != 1:
        return None
    try:
        location = quote(locations.pop(), _VISIBLE_ASCII, encoding="latin-1")
        parts = urlsplit(target := urljoin(url, location.partition("#")[0]))
        is_valid = parts.scheme in _USUAL_PORTS and parts.hostname and parts.port != 0
    except ValueError:
        return None
    return target if is_valid else None


def is_listed(url: str, hosts: Collection[str]) -> bool:
    """Whether an entry of `catalog.follow_redirects_to` covers the URL's host and port."""
    _, host, port = _place(url)
    labels = host.split(".")
    names = [f"[{host}]" if ":" in host else host]
    names += ["*." + ".".join(labels[n:]) for n in range(1, len(labels))]
    return any(name in hosts or f"{name}:{port}" in hosts for name in names)


def may_follow(url: str, target: str, hosts: Collection[str]) -> bool:
    is_downgrade = (_place(url)[0], _place(target)[0]) == ("https", "http")
    # Parsers disagree about which host such a URL names.
    is_ambiguous = not {"@", "\\", "%"}.isdisjoint(urlsplit(target).netloc)
    return is_listed(target, hosts) and not is_downgrade and not is_ambiguous


def is_same_server(url: str, target: str) -> bool:
    """Whether credentials may follow a redirect: to the same port, or from http up to https."""
    before, after = _place(url), _place(target)
    host = before[1]
    return before == after or (before, after) == (("http", host, 80), ("https", host, 443))


def for_another_host(request: Fields) -> Fields:
    return [each for each in request if each[0] in _FOR_ANY_HOST]


def restrictions(request: Fields, redirect: Fields, now: float) -> Fields:
    """The fields by which a redirect limits who may be given its target's response.

    The target's host knows nothing of the viewer, so its `public` or its lifetime must not make
    public what the origin granted to one viewer. `no-cache` and `no-store` are not among these
    fields, since on a redirect they are about the signed URL and not about the content.
    """
    said = directives(redirect)
    kept = [each for each in redirect if each[0] in ("set-cookie", "vary")]
    is_personal = "private" in said
    if "public" not in said:
        is_personal |= value_of(request, "authorization") is not None
        may_be_reused = stated_lifetime(redirect, now) and "no-store" not in said
        is_personal |= value_of(request, "cookie") is not None and not may_be_reused
    return [*kept, ("cache-control", "private")] if is_personal else kept


def as_the_origins(response: Fields, restricted: Fields) -> Fields:
    """The fields of a target's response, as if the origin had sent it for the viewer's path."""
    fields = without(response, *_MAY_NAME_THE_TARGET)
    if value_of(restricted, "cache-control") is not None:
        # A browser may keep its own copy, if and for as long as the target allows.
        said = directives(fields)
        kept: list[str] = [
            name for name in ("no-store", "no-cache", "no-transform") if name in said
        ]
        kept += [f"max-age={said['max-age']}"] if "max-age" in said else []
        private = ("cache-control", ", ".join(["private", *kept]))
        fields = [*without(fields, "cache-control"), private]
    return [*fields, *without(restricted, "cache-control")]


def _place(url: str) -> tuple[str, str, int]:
    parts = urlsplit(url)
    host = (parts.hostname or "").removesuffix(".")
    return parts.scheme, host, parts.port or _USUAL_PORTS[parts.scheme]
