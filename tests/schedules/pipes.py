"""One direction of a connection between two simulated processes.

Messages arrive in order and once, however late. A pipe loses messages only by breaking. The
receiver then gets some first part of what was sent, and learns of the break later or never. Pipes
keep no order among themselves, so an old connection's message can arrive after a new one's.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Any

from tests.schedules.timeline import Process, settle
from tests.schedules.world import World


class Pipe:
    """The message None is the end of the connection."""

    def __init__(
        self,
        world: World,
        sender: Process,
        receiver: Process,
        take: Callable[[Any], None],
        on_cut: Callable[[], None] | None = None,
    ) -> None:
        """`on_cut` is called when a cut in the network breaks this pipe."""
        self.in_flight: deque[Any] = deque()
        self.is_open = True
        self._world, self._sender, self._receiver, self._take = world, sender, receiver, take
        self._on_cut, self._clear_at = on_cut, 0.0

    def send(self, message: Any) -> None:
        world, now, ends = self._world, self._world.timeline.now, (self._sender, self._receiver)
        if self.is_open and not world.connects(ends[0].name, ends[1].name):
            self.is_open = False
            if self._on_cut:
                self._on_cut()
        if self.is_open and (self._sender.is_alive or message is None):
            self.is_open = message is not None
            self._clear_at = max(self._clear_at, now + world.delay(ends[0].name, ends[1].name))
            self.in_flight.append(message)
            self._receiver.after(self._clear_at - now, self._arrive)

    def sever(self, is_noticed: bool) -> None:
        for _ in range(self._world.random.randint(0, len(self.in_flight))):
            self._world.reached["lost frames"] += self.in_flight.pop() is not None
        if is_noticed:
            self.send(None)
        self.is_open = False

    def _arrive(self) -> None:
        if self.in_flight:
            message = self.in_flight.popleft()
            if self._receiver.is_alive:
                self._take(message)


class Inbox:
    """The messages that have arrived at a process, for one reader."""

    def __init__(self, process: Process) -> None:
        self._process = process
        self._unread: deque[Any] = deque()
        self._reader: asyncio.Future[None] | None = None

    def put(self, message: Any) -> None:
        self._unread.append(message)
        if self._reader is not None:
            settle(self._reader, None)

    async def get(self, seconds: float | None = None) -> Any:
        """Raises TimeoutError if nothing arrives within these seconds."""
        if not self._unread:
            self._reader = reader = self._process.create_future()
            timer = seconds and self._process.after(seconds, settle, reader, TimeoutError())
            try:
                await reader
            finally:
                if timer:
                    timer.cancel()
        return None if self._unread[0] is None else self._unread.popleft()
