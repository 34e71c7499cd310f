"""A request on a content route."""

import functools
from collections.abc import Mapping

from cdn_core.http_caching.fields import Fields, by_name, end_to_end, without
from cdn_core.web.addresses import WILDCARD_URLS, for_client


class Request:
    __slots__ = ("_local_host", "_raw_fields", "body", "headers", "method", "peer", "target")

    def __init__(
        self,
        method: str,
        target: str,
        raw_fields: list[tuple[bytes, bytes]],
        local_host: str,
        body: bytes = b"",
        peer: str = "",
    ) -> None:
        """The target is the path and the query, as the client has spelled them.

        `peer` is the address at the other end of the connection, which may be a proxy's.
        """
        self.method, self.target, self.body, self.peer = method, target, body, peer
        self._raw_fields, self._local_host = raw_fields, local_host
        self.headers = _by_name(tuple(raw_fields))

    @property
    def fields(self) -> Fields:
        """The fields to send in the viewer's place, without those that services tell each other."""
        return without(end_to_end(self._raw_fields), "content-length", "expect", "x-edgecdn-")

    def reachable(self, url: str) -> str:
        """The URL as this client can reach it, if it is that of a service on this machine."""
        if not url.startswith(WILDCARD_URLS):
            return url
        return for_client(url, self.headers.get("host"), self._local_host)


@functools.lru_cache(maxsize=64)
def _by_name(raw_fields: tuple[tuple[bytes, bytes], ...]) -> Mapping[str, str]:
    """A client sends the same fields with request after request."""
    return by_name(
        [(n.decode("latin-1").lower(), v.decode("latin-1").strip()) for n, v in raw_fields]
    )
