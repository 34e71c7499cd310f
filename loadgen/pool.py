"""A small HTTP client that keeps its connections and follows redirects.

loadgen shares its machine with the cluster that it measures, so it must be cheap. A general client
library spends several times as much processor time on a request as this one, which sends no bodies.
"""

import asyncio
import base64
import re
import string
import time
from collections import defaultdict
from typing import Self
from urllib.parse import quote, unquote_to_bytes, urljoin, urlsplit

from cdn_core.web.trust_store import client_context
from loadgen.connection import (
    CONNECTION_FAILED,
    TIMED_OUT,
    Connection,
    Consumer,
    FetchError,
    HeadReader,
    Response,
    UnansweredError,
)

_MAX_REDIRECTS = 10
_IDLE_SECONDS = 15
"""An unused connection is closed after this long. Longer would keep more files open."""
_CHECKS_PER_TIMEOUT = 10
"""One timer watches all connections. More checks notice a silent one sooner, and cost more."""
_REQUEST = (
    b"%b %b HTTP/1.1\r\nHost: %b\r\nUser-Agent: loadgen\r\nAccept-Encoding: identity\r\n%b\r\n"
)
_PLAIN_URL = re.compile(rb"(https?)://([\w.:\[\]-]+)(/[!\"$-~]*)")
"""An absolute URL that can be sent as it is. Its groups are the scheme, the host and the target."""

_Server = tuple[bytes, bytes]
"""A scheme, and a host with its port."""
_Readers = tuple[Consumer | None, HeadReader | None]


class ConnectionPool:
    """A context manager. A request fails once its server has been silent for `timeout` seconds."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._loop = asyncio.get_running_loop()
        self._connections: set[Connection] = set()
        self._idle: defaultdict[_Server, list[Connection]] = defaultdict(list)
        self._logins: dict[_Server, bytes] = {}
        """The Authorization header for each server whose URL came with a user and a password."""

    def __enter__(self) -> Self:
        self._close_silent_connections()
        return self

    def __exit__(self, *error: object) -> None:
        self._timer.cancel()
        for connection in self._connections:
            connection.close()

    async def get(
        self, url: str, consume: Consumer, headers: bytes = b"", begin: HeadReader | None = None
    ) -> Response:
        """Follow redirects, and give the final head to `begin` and its body to `consume`.

        `headers` are further lines for each request. Any failure is a FetchError.
        """
        return await self._follow(b"GET", url, headers, (consume, begin))

    async def head(self, url: str, headers: bytes) -> Response:
        return await self._follow(b"HEAD", url, headers, (None, None))

    async def _follow(self, method: bytes, url: str, headers: bytes, readers: _Readers) -> Response:
        base, location = b"", url.encode()
        for _ in range(_MAX_REDIRECTS):
            parts = _PLAIN_URL.fullmatch(location) or self._resolve(base, location)
            base, scheme, host, target = parts.group(0, 1, 2, 3)
            request = _REQUEST % (
                method,
                target,
                host,
                self._logins.get((scheme, host), b"") + headers,
            )
            response = await self._exchange((scheme, host), request, readers)
            if response.status >= 400:
                raise FetchError(f"status {response.status}")
            if not response.is_redirect:
                return response
            location = response.headers[b"location"]
        raise FetchError("too many redirects")

    async def _exchange(self, server: _Server, request: bytes, readers: _Readers) -> Response:
        """Use a kept connection, or a new one if there is none or the server has just closed it."""
        idle = self._idle[server]
        while idle and not idle[-1].is_open:
            idle.pop()
        if idle:
            try:
                return await self._send(server, idle.pop(), request, readers)
            except UnansweredError:
                pass
        return await self._send(server, await self._connect(server), request, readers)

    async def _send(
        self, server: _Server, connection: Connection, request: bytes, readers: _Readers
    ) -> Response:
        try:
            response = await connection.send(request, *readers)
        except asyncio.CancelledError:
            connection.close()
            raise
        self._idle[server].append(connection)
        return response

    async def _connect(self, server: _Server) -> Connection:
        scheme, host = server
        tls = client_context() if scheme == b"https" else None
        try:
            address = urlsplit(f"//{host.decode()}")
            name, port = address.hostname or "", address.port or (443 if tls else 80)
            async with asyncio.timeout(self._timeout):
                _, connection = await self._loop.create_connection(Connection, name, port, ssl=tls)
        except TimeoutError:
            raise FetchError(TIMED_OUT) from None
        except (OSError, ValueError):
            raise FetchError(CONNECTION_FAILED) from None
        self._connections.add(connection)
        return connection

    def _close_silent_connections(self) -> None:
        now = time.monotonic()
        for connection in self._connections:
            limit = self._timeout if connection.is_busy else _IDLE_SECONDS
            if now - connection.active_at > limit:
                connection.close(FetchError(TIMED_OUT))
        self._connections = {each for each in self._connections if each.is_open}
        for idle in self._idle.values():
            idle[:] = [each for each in idle if each.is_open]
        pause = min(self._timeout, _IDLE_SECONDS) / _CHECKS_PER_TIMEOUT
        self._timer = self._loop.call_later(pause, self._close_silent_connections)

    def _resolve(self, base: bytes, location: bytes) -> re.Match[bytes]:
        """Make a plain URL of one that is relative, needs escaping, or has a fragment or a login.

        A login is kept, and is sent to that server alone.
        """
        try:
            text = location.decode(errors="surrogateescape").strip()
            url = urlsplit(urljoin(base.decode(), text))
            login, _, host = url.netloc.rpartition("@")
            target = (url.path or "/") + (f"?{url.query}" if url.query else "")
            target = quote(target, safe=string.punctuation, errors="surrogateescape")
            parts = _PLAIN_URL.fullmatch(f"{url.scheme}://{host}{target}".encode())
        except ValueError:
            parts = None
        if parts is None:
            raise FetchError(CONNECTION_FAILED)
        if login:
            secret = base64.b64encode(unquote_to_bytes(login if ":" in login else f"{login}:"))
            self._logins[parts[1], parts[2]] = b"Authorization: Basic %b\r\n" % secret
        return parts
