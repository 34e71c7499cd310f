"""The messages that one end of an edge's link has yet to send."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

from pydantic import TypeAdapter

M = TypeVar("M")

_MESSAGES_PER_FRAME = 200
_BATCH_SECONDS = 0.05
"""How long a message may wait for others. A frame costs both ends more than a small response."""


class Outbox(Generic[M]):
    """Messages leave in order, and those posted in one turn of the event loop share a frame."""

    def __init__(self, codec: TypeAdapter[list[M]]) -> None:
        self.observer: Callable[[M], None] | None = None
        self._codec = codec
        self._waiting: list[M] = []
        self._is_due = asyncio.Event()

    def post(self, message: M, batch: int = 1) -> None:
        """With a `batch` above 1, the message waits a moment for so many to gather."""
        self._waiting.append(message)
        if len(self._waiting) >= batch:
            self._is_due.set()
        elif len(self._waiting) == 1:
            asyncio.get_running_loop().call_later(_BATCH_SECONDS, self._is_due.set)
        if self.observer:
            self.observer(message)

    def hurry(self, message: M, send_at_once: Callable[[bytes], bool]) -> None:
        """Send a message without waking the pump, or post it if that would break the order."""
        if self._waiting or not send_at_once(self._codec.dump_json([message])):
            self.post(message)
        elif self.observer:
            self.observer(message)

    async def pump(self, send: Callable[[bytes], Awaitable[None]]) -> None:
        while True:
            await self._is_due.wait()
            self._is_due.clear()
            batch, self._waiting = self._waiting, []
            for first in range(0, len(batch), _MESSAGES_PER_FRAME):
                await send(self._codec.dump_json(batch[first : first + _MESSAGES_PER_FRAME]))
