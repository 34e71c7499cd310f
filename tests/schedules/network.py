"""HTTP between simulated processes.

A request reaches a service's real handler as an Exchange, which writes its response to a transport
in memory. The client parses those bytes into an object with the interface of aiohttp's response.
Each request has a connection of its own.
"""

import asyncio
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Self

import aiohttp

from cdn_core.http_caching.fields import Fields
from cdn_core.web.exchange import Exchange, Handler
from cdn_core.web.request import Request
from cdn_core.web.response_writer import ResponseWriter, Timeouts
from tests.schedules.links import EdgeSocket, Link
from tests.schedules.pipes import Inbox, Pipe
from tests.schedules.timeline import Process
from tests.schedules.world import EDGES, World

TIMEOUTS = Timeouts(stall_seconds=0.3, idle_seconds=2.0)

_CONNECT_SECONDS = 2
_REPEAT_SECONDS = 3


class Service(NamedTuple):
    """What listens under one name on the network."""

    process: Process
    handlers: Mapping[str, Handler]
    serve_link: Callable[[Any], Any] | None = None


class Pause(NamedTuple):
    """A client stops reading for a while, once it has taken so many pieces of a body."""

    after_pieces: int
    seconds: float


class Network:
    def __init__(self, world: World) -> None:
        self.world = world
        self.services: dict[str, Service] = {}


class Client:
    """One process's access to the network, with the interface of HttpClient."""

    def __init__(self, network: Network, process: Process) -> None:
        self.link: Link | None = None
        """The WebSocket that was opened last."""
        self._network, self._world, self._process = network, network.world, process

    async def request(
        self, method: str, url: str, fields: Fields, body: bytes | None = None, **options: Any
    ) -> "Answer":
        _, _, name, path = url.split("/", 3)
        service = await self._connect(name)
        raw_fields = [(key.lower().encode(), value.encode("latin-1")) for key, value in fields]
        request = Request(
            method, f"/{path}", raw_fields, name, body or b"", options.get("source", "")
        )
        connection = _Connection(self._world, self._process, service, options.get("pause"))
        connection.up.send(request)
        answer, timeout = Answer(connection), options.get("timeout")
        try:
            await answer.read_head(timeout and timeout.sock_read)
        except BaseException:
            answer.release()
            raise
        return answer

    async def ws_connect(self, url: str, headers: Mapping[str, str], **options: Any) -> EdgeSocket:
        service = await self._connect(url.split("/")[2])
        link = Link(self._world, self._process, service.process, headers)
        socket = await link.open(service.serve_link)
        self.link = link
        return socket

    async def aclose(self) -> None:
        """No connection is kept for later requests, so there is none to close."""

    async def _connect(self, name: str) -> Service:
        """A machine that cannot be reached either refuses at once or never answers."""
        world, service = self._world, self._network.services.get(name)
        if not (service and service.process.is_alive and self._process.is_alive):
            raise ConnectionRefusedError("the connection was refused")
        if world.connects(self._process.name, name):
            return service
        if world.random.random() < 0.5:
            await asyncio.sleep(_CONNECT_SECONDS)
        raise ConnectionError("there is no route to that machine")


class _Connection:
    """One request's connection. The service's Exchange uses this object as its transport."""

    def __init__(self, world: World, client: Process, service: Service, pause: Pause | None):
        self.inbox = Inbox(client)
        self.up = Pipe(world, client, service.process, self._receive, self._reset_once_mended)
        self._down = Pipe(world, service.process, client, self.inbox.put, self._reset_once_mended)
        self._world, self._client = world, client
        self._service, self._pause = service, pause
        self._unread: list[bytes] | None = None
        """What has been written while the client pauses, or None while it reads."""
        self._pieces, self._is_closing = 0, False
        self._is_between_edges = {client.name, service.process.name} <= EDGES.keys()
        """Only such a connection may break within a body by chance, as if the peer had died."""

    def writelines(self, pieces: Iterable[bytes | memoryview]) -> None:
        data, pause = b"".join(pieces), self._pause
        has_body = not data.endswith(b"\r\n\r\n")
        if has_body and self._is_between_edges and self._world.happens(0.1):
            self._down.send(data[:-1])
            self.abort()
        if not self._pieces and not data.startswith(b"HTTP/1.1 2"):
            pause = None
        if pause and self._pieces == pause.after_pieces:
            self._unread = []
            self._service.process.after(pause.seconds, self._resume)
        self._pieces += 1
        if self._unread is None:
            self._down.send(data)
        else:
            self._unread.append(data)

    def get_write_buffer_size(self) -> int:
        return sum(map(len, self._unread)) if self._unread else 0

    def get_extra_info(self, name: str) -> None:
        """There is no socket."""

    def is_closing(self) -> bool:
        return self._is_closing

    def close(self) -> None:
        self._is_closing = True
        if self._unread is None:
            self._down.send(None)

    def abort(self) -> None:
        self._unread = None
        self.close()

    def _reset_once_mended(self) -> None:
        """TCP repeats what was lost, so the client gets a reset once the machine can be reached."""
        if self._world.connects(self._service.process.name, self._client.name):
            self._client.after(0, self.inbox.put, None)
        else:
            self._world.after(_REPEAT_SECONDS, self._reset_once_mended)

    def _resume(self) -> None:
        unread, self._unread = self._unread or [], None
        for data in unread:
            self._down.send(data)
        if self._is_closing:
            self._down.send(None)
        self._exchange.wake()

    def _receive(self, request: Request | None) -> None:
        if request is None:
            self.abort()
            if self._exchange.delivery is not None:
                self._exchange.delivery.cancel()
            return
        handlers = self._service.handlers
        self._exchange = exchange = Exchange(self, TIMEOUTS, lambda: None)
        exchange.request = request
        exchange.handler = next(handlers[p] for p in handlers if request.target.startswith(p))
        if work := exchange.begin():
            self._service.process.start(work)


class Answer:
    """A response as its client reads it, with the interface of aiohttp's and of its `content`."""

    def __init__(self, connection: _Connection) -> None:
        self._connection, self._buffer, self._missing = connection, b"", -1

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        self.release()

    @property
    def content(self) -> Self:
        return self

    async def read_head(self, seconds: float | None) -> None:
        if (data := await self._connection.inbox.get(seconds)) is None:
            raise aiohttp.ServerDisconnectedError
        head, _, self._buffer = data.partition(b"\r\n\r\n")
        self.status, self.raw_headers, self.headers = _parsed(head)
        self.content_length = int(self.headers["content-length"])
        self._missing = self.content_length - len(self._buffer)

    async def read(self, most: int | None = None) -> bytes:
        """Return the next piece of the body, or all of the body if there is no limit."""
        while self._missing and (most is None or not self._buffer):
            if (data := await self._connection.inbox.get()) is None:
                raise aiohttp.ClientPayloadError("the body was cut short")
            self._buffer += data
            self._missing -= len(data)
        assert self._missing >= 0, "a body is longer than its Content-Length"
        piece = self._buffer[:most]
        self._buffer = self._buffer[len(piece) :]
        return piece

    async def text(self) -> str:
        return (await self.read()).decode()

    def release(self) -> None:
        """As in aiohttp, a connection is closed only if its body has not all arrived."""
        if self._missing:
            self._connection.up.send(None)


def reply(writer: ResponseWriter, text: str) -> None:
    """Answer with a 200, as the routes that go through ASGI do."""
    writer.start(200, [("content-length", str(len(body := text.encode())))])
    writer.write(body)
    writer.finish()


@functools.lru_cache(maxsize=256)
def _parsed(head: bytes) -> tuple[int, list[tuple[bytes, bytes]], dict[str, str]]:
    first, *lines = head.split(b"\r\n")
    fields = [(name, value) for name, _, value in (line.partition(b": ") for line in lines)]
    return int(first.split()[1]), fields, {n.decode(): v.decode("latin-1") for n, v in fields}
