"""The WebSocket between an edge and a coordinator, as two pipes.

No real link repeats a message, but an edge may report the same thing twice. So the frames with an
edge's reports and hellos are sometimes sent again a little later.
"""

import json
from collections.abc import Callable, Mapping
from typing import Any

import aiohttp
from starlette.responses import Response
from starlette.websockets import WebSocketDisconnect

from tests.schedules.pipes import Inbox, Pipe
from tests.schedules.timeline import Process
from tests.schedules.world import World

_SWITCHING_PROTOCOLS, _TURNED_AWAY = 101, 1008


class Link:
    def __init__(
        self, world: World, edge: Process, coordinator: Process, headers: Mapping[str, str]
    ) -> None:
        self.world, self.coordinator, self.headers = world, coordinator, headers
        self.at_edge, self.at_coordinator = Inbox(edge), Inbox(coordinator)
        self.up = Pipe(world, edge, coordinator, self._arrive_at_coordinator)
        self.down = Pipe(world, coordinator, edge, self.at_edge.put)
        self._edge = edge

    @property
    def is_quiet(self) -> bool:
        """Whether the link is intact, with no frame on its way."""
        return all(pipe.is_open and not pipe.in_flight for pipe in (self.up, self.down))

    async def open(self, serve: Callable[["CoordinatorSocket"], Any]) -> "EdgeSocket":
        """Make the handshake, which has the coordinator call `serve`."""
        self.up.send(serve)
        try:
            if (status := await self.at_edge.get()) != _SWITCHING_PROTOCOLS:
                raise aiohttp.WSServerHandshakeError(None, (), status=status or 502)
        except BaseException:
            self.up.send(None)
            raise
        return EdgeSocket(self, self._edge)

    def sever(self) -> None:
        for pipe in (self.up, self.down):
            pipe.sever(is_noticed=self.world.random.random() < 0.7)

    def _arrive_at_coordinator(self, message: Any) -> None:
        if callable(message):
            self.coordinator.start(message(CoordinatorSocket(self)))
        else:
            self.at_coordinator.put(message)


class CoordinatorSocket:
    """The coordinator's end, with the interface of Starlette's WebSocket."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self.headers = {name.lower(): value for name, value in link.headers.items()}
        self.scope = {"server": (link.coordinator.name, 80)}

    async def accept(self) -> None:
        self.link.down.send(_SWITCHING_PROTOCOLS)

    async def send_denial_response(self, response: Response) -> None:
        self.link.down.send(response.status_code)

    async def send_bytes(self, frame: bytes) -> None:
        self.link.down.send(frame)

    async def receive_bytes(self) -> bytes:
        if (frame := await self.link.at_coordinator.get()) is None:
            raise WebSocketDisconnect
        return frame

    async def close(self, code: int = 1000, reason: str = "") -> None:
        if code == _TURNED_AWAY:
            self.link.world.fail("error", f"an honest edge was turned away: {reason}")
        self.link.down.send(None)


class EdgeSocket:
    """The edge's end, with the interface of aiohttp's WebSocket."""

    def __init__(self, link: Link, process: Process) -> None:
        self._link, self._world, self._process = link, link.world, process

    def get_extra_info(self, name: str) -> None:
        """There is no socket."""

    async def send_bytes(self, frame: bytes) -> None:
        world = self._world
        self._link.up.send(frame)
        if frame.count(b'"kind"') == frame.count(b'"pong"'):
            return
        if world.happens(0.02):
            world.note("sees its link break")
            self._link.sever()
        if world.happens(0.1):
            self._process.after(world.random.random(), self._repeat, frame)

    async def receive(self, timeout: float) -> aiohttp.WSMessage:
        frame = await self._link.at_edge.get(timeout)
        kind = aiohttp.WSMsgType.CLOSED if frame is None else aiohttp.WSMsgType.BINARY
        return aiohttp.WSMessage(kind, frame, None)

    async def close(self, code: int) -> None:
        self._world.note("has lost its link")
        self._link.up.send(None)

    def _repeat(self, frame: bytes) -> None:
        if self._link.up.is_open and self._world.is_stormy:
            reports = [message for message in json.loads(frame) if message["kind"] != "pong"]
            self._world.reached["repeated messages"] += 1
            self._world.note("repeats %s", reports)
            self._link.up.send(json.dumps(reports).encode())
