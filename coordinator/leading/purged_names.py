"""Reading what an operator has pasted into a purge as a path below `/content/`.

A URL must be the cluster's or the origin's. Any other is refused, because a purge that silently
misses is worse than one that has to be repeated.
"""

import contextlib
import re
from collections.abc import Iterable
from typing import NamedTuple, Self
from urllib.parse import unquote, urlsplit

from cdn_core.http_caching.errors import HttpError
from cdn_core.protocol.tickets import ForgedError, Signer
from cdn_core.protocol.urls import CONTENT, RELAY, parse_target
from cdn_core.web.addresses import LOOPBACK_OF

_URL = re.compile(r"([a-z][a-z0-9+.-]*://[^/?#]*)(.*)", re.IGNORECASE | re.DOTALL)
_ROUTE = re.compile(rf"(?:/regions/[^/?]+)?(?:{CONTENT}|{RELAY})")
_LOOPBACK = "localhost", "127.0.0.1", "::1"


class _Address(NamedTuple):
    kind: str
    """The scheme, with `http` for `https` too."""
    host: str
    port: int | None
    """It is None for 80 and 443, so that a site is the same under both schemes."""

    @classmethod
    def of(cls, url: str) -> Self:
        """Raises ValueError."""
        parts = urlsplit(url)
        host = (parts.hostname or "").encode("idna").decode()
        port = None if parts.port in (80, 443) else parts.port
        kind = "http" if parts.scheme == "https" else parts.scheme
        return cls(kind, _LOOPBACK[0] if host in _LOOPBACK else host, port)


class PurgedNames:
    def __init__(
        self, origin: str, viewer_url: str | None, services: Iterable[str], signer: Signer
    ) -> None:
        """`services` are the URLs of all that serve `/content/`."""
        self._origin, self._signer = origin, signer
        self._sites, self._services = _addresses([viewer_url]), _addresses(services)

    def paths_for(self, names: Iterable[str]) -> list[str]:
        """Raises HttpError for a URL that leads to none of this cluster's contents."""
        return list(dict.fromkeys(path for name in names for path in self._readings(name)))

    def _readings(self, name: str) -> list[str]:
        """What is not plainly a URL also stands for itself, as a site may have a `/content/`."""
        if _URL.match(url := name.strip()):
            if not (paths := self._paths_in(url, is_surely_url=True)):
                raise HttpError(422, self._refusal(url))
            return paths
        if name.startswith("/"):
            return [name, *filter(None, [_below_route(name)])]
        return [name, *self._paths_in(f"http://{name}", is_surely_url=False)]

    def _paths_in(self, url: str, *, is_surely_url: bool) -> list[str]:
        """There can be two, if the cluster and the origin share a host."""
        match = _URL.match(url)
        assert match is not None
        try:
            address = _Address.of(match[1])
        except ValueError:
            return []
        paths, target = [], match[2] if address.kind == "s3" else match[2].partition("#")[0]
        is_origin = address == _Address.of(self._origin)
        if is_origin:
            paths.append(_below_prefix(target, urlsplit(self._origin).path))
        # A service that listens on every address may have been reached under any name.
        wildcards = LOOPBACK_OF if is_surely_url and not is_origin else ()
        meant = {address._replace(host=host) for host in (address.host, *wildcards)}
        if meant & self._sites:
            paths.append(target if target.startswith("/") else f"/{target}")
        if meant & self._services or self._has_our_ticket(target):
            paths.append(_below_route(target))
        return list(filter(None, paths))

    def _has_our_ticket(self, target: str) -> bool:
        """The edge for which it was issued may have left since."""
        with contextlib.suppress(ForgedError, ValueError):
            parsed = parse_target(target)
            return bool(self._signer.verify_any(parsed.ticket or "", parsed.subject))
        return False

    def _refusal(self, url: str) -> str:
        shown = re.sub(r"//[^/]*@", "//", url.partition("?")[0])[:200]
        return (
            f"{shown} is not the URL of a content at this cluster or below its origin's prefix, so"
            " nothing was purged; give the content's path instead, like films/a.mp4"
        )


def _addresses(urls: Iterable[str | None]) -> set[_Address]:
    found = set()
    for url in filter(None, urls):
        with contextlib.suppress(ValueError):
            found.add(_Address.of(url))
    return found


def _below_route(target: str) -> str | None:
    if (route := _ROUTE.match(target)) is None:
        return None
    return "/" + parse_target(CONTENT + target[route.end() :]).spelled


def _below_prefix(target: str, prefix: str) -> str | None:
    path, mark, query = target.partition("?")
    wanted, segments = prefix.split("/")[:-1], path.split("/")
    if [*map(unquote, segments[: len(wanted)])] != [*map(unquote, wanted)]:
        return None
    return f"/{'/'.join(segments[len(wanted) :])}{mark}{query}"
