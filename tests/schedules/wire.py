"""A link, which is a WebSocket.

Within one, frames arrive in order and once, however late. It loses frames only by breaking: each
end then gets some first part of what was sent, and learns of the break at its own time or never.
Links keep no order among them, so an old one's hello can follow a new one's. No real link repeats
a message, but an edge may say a thing twice, so its reports and hellos are also repeated later.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Any

from starlette.websockets import WebSocketDisconnect

from cdn_core.protocol.cluster_token import bearer
from tests.schedules.timeline import Process, settle
from tests.schedules.world import TOKEN, Violation, World

_TURNED_AWAY = 1008


class Pipe:
    """One direction. None is the end of it."""

    def __init__(
        self, world: World, edge: str, ends: tuple[Process, Process], take: Callable[[Any], None]
    ) -> None:
        self.in_flight: deque[bytes | None] = deque()
        self._world, self._edge, self._take = world, edge, take
        self._sender, self._receiver = ends
        self._is_open, self._clear_at = True, 0.0

    def send(self, frame: bytes | None) -> None:
        world, now = self._world, self._world.timeline.now
        if not world.connects(self._sender.name, self._receiver.name):
            self._is_open = False
        if self._is_open and (self._sender.is_alive or frame is None):
            self._is_open = frame is not None
            self._clear_at = max(self._clear_at, now + world.delay(self._edge))
            self.in_flight.append(frame)
            self._receiver.after(self._clear_at - now, self._arrive)

    def sever(self, is_noticed: bool) -> None:
        for _ in range(self._world.random.randint(0, len(self.in_flight))):
            self._world.reached["lost frames"] += self.in_flight.pop() is not None
        if is_noticed:
            self.send(None)
        self._is_open = False

    def _arrive(self) -> None:
        if self.in_flight:
            frame = self.in_flight.popleft()
            if self._receiver.is_alive:
                self._take(frame)


class Link:
    """To the coordinator it is Starlette's WebSocket."""

    def __init__(
        self, world: World, edge: Process, coordinator: Process, obey: Callable[..., None]
    ) -> None:
        self.coordinator, self._world = coordinator, world
        self.up = Pipe(world, edge.name, (edge, coordinator), self._take)
        self.down = Pipe(world, edge.name, (coordinator, edge), lambda frame: obey(self, frame))
        self.headers = {name.lower(): value for name, value in bearer(TOKEN).items()}
        self.scope = {"server": (coordinator.name, 80)}
        self._unread: deque[bytes | None] = deque()
        self._reader: asyncio.Future[None] | None = None

    def sever(self) -> None:
        for pipe in (self.up, self.down):
            pipe.sever(is_noticed=self._world.random.random() < 0.7)

    async def accept(self) -> None:
        pass

    async def send_denial_response(self, response: object) -> None:
        self.down.send(None)

    async def send_bytes(self, frame: bytes) -> None:
        self.down.send(frame)

    async def receive_bytes(self) -> bytes:
        if not self._unread:
            self._reader = self.coordinator.create_future()
            await self._reader
        if (frame := self._unread.popleft()) is None:
            raise WebSocketDisconnect
        return frame

    async def close(self, code: int = 1000, reason: str = "") -> None:
        if code == _TURNED_AWAY:
            raise Violation("error", f"an honest edge was turned away: {reason}")
        self.down.send(None)

    def _take(self, frame: bytes | None) -> None:
        self._unread.append(frame)
        if self._reader is not None:
            settle(self._reader, None)
