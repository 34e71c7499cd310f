"""uvicorn's WebSocket protocol, with a short cut for an edge's link.

Waking a task and passing through ASGI cost more than a heartbeat itself, in each direction.
"""

import asyncio
from collections.abc import Callable

from starlette.types import Scope
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.frames import Frame
from websockets.http11 import Request
from websockets.protocol import State

_EXTENSION = "edgecdn.line"


class LinkProtocol(WebSocketsSansIOProtocol):
    _hear: Callable[[bytes], None] | None = None

    @classmethod
    def under(cls, scope: Scope) -> "LinkProtocol | None":
        """None under another server."""
        line: LinkProtocol | None = scope.get("extensions", {}).get(_EXTENSION, {}).get("line")
        return line

    def handle_connect(self, event: Request) -> None:
        super().handle_connect(event)
        if self.response.status_code == 101:
            self.scope["extensions"][_EXTENSION] = {"line": self}

    def handle_bytes(self, event: Frame) -> None:
        if self._hear and event.fin and self.queue.empty():
            self._hear(bytes(event.data))
        else:
            super().handle_bytes(event)

    async def tap(self, hear: Callable[[bytes], None]) -> None:
        """Hand it each whole frame that ASGI has none before, until it raises."""
        failure = asyncio.get_running_loop().create_future()

        def guarded(frame: bytes) -> None:
            try:
                if not failure.done():
                    hear(frame)
            except Exception as error:
                failure.set_exception(error)

        self._hear = guarded
        try:
            await failure
        finally:
            self._hear = None

    def send_at_once(self, frame: bytes) -> bool:
        """One of under 64 KiB. False if earlier bytes are still waiting, or the link is closing."""
        transport = self.transport
        if self.conn.state != State.OPEN or transport.is_closing():
            return False
        if transport.get_write_buffer_size():
            return False
        # RFC 6455, section 5.2: one final, binary, unmasked frame.
        size = len(frame)
        transport.write(
            b"\x82%b%b" % (bytes([size]) if size < 126 else b"~" + size.to_bytes(2), frame)
        )
        return True
