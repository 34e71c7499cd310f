"""The HTTP client with which a service calls the others."""

from typing import Any

import aiohttp
from yarl import URL

from cdn_core.http_caching.fields import Fields
from cdn_core.web import trust_store
from cdn_core.web.addresses import at_host
from cdn_core.web.connector import Connector

NETWORK_ERRORS = aiohttp.ClientError, OSError

_CONNECT_SECONDS = 2


def open_session(
    timeout: aiohttp.ClientTimeout, *, is_reused: bool = True, **options: Any
) -> aiohttp.ClientSession:
    """A session with no limit on connections and no cookies, which soon follows a moved name."""
    # aiohttp has loaded the system's authorities already, which takes a while.
    checked = trust_store.client_context() if trust_store.private else True
    return aiohttp.ClientSession(
        connector=Connector(limit=0, ttl_dns_cache=1, ssl=checked, force_close=not is_reused),
        timeout=timeout,
        cookie_jar=aiohttp.DummyCookieJar(),
        requote_redirect_url=False,
        **options,
    )


class HttpClient:
    """It sends what it is given, follows no redirect and decompresses nothing.

    Its methods raise one of NETWORK_ERRORS. They limit only the time to connect, so a caller sets
    its own timeout. The fault schedules put a simulated network in its place.
    """

    def __init__(self, connect_seconds: float | None = _CONNECT_SECONDS) -> None:
        self._timeout = aiohttp.ClientTimeout(sock_connect=connect_seconds)
        self._opened: aiohttp.ClientSession | None = None

    async def request(
        self, method: str, url: str, fields: Fields, body: bytes | None = None, **options: Any
    ) -> aiohttp.ClientResponse:
        """Return as soon as the response's head has arrived. The caller releases the response."""
        return await self._session().request(
            method,
            URL(at_host(url), encoded=True),
            # aiohttp writes UTF-8, whatever it is given.
            headers=[(n, v.encode("latin-1").decode(errors="ignore")) for n, v in fields],
            data=body or None,
            allow_redirects=False,
            **options,
        )

    async def ws_connect(self, url: str, **options: Any) -> aiohttp.ClientWebSocketResponse:
        socket: aiohttp.ClientWebSocketResponse = await self._session().ws_connect(url, **options)
        return socket

    async def aclose(self) -> None:
        if self._opened is not None:
            await self._opened.close()

    def _session(self) -> aiohttp.ClientSession:
        self._opened = self._opened or open_session(
            self._timeout,
            auto_decompress=False,
            skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent", "Content-Type"),
            read_bufsize=256 * 1024,
        )
        return self._opened
