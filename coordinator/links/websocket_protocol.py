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
    _on_frame: Callable[[bytes], None] | None = None

    @classmethod
    def under(cls, scope: Scope) -> "LinkProtocol | None":
        """Return the protocol of this connection, or None if another server has accepted it."""
        found: LinkProtocol | None = scope.get("extensions", {}).get(_EXTENSION, {}).get("line")
        return found

    def handle_connect(self, event: Request) -> None:
        super().handle_connect(event)
        if self.response.status_code == 101:
            self.scope["extensions"][_EXTENSION] = {"line": self}

    def handle_bytes(self, event: Frame) -> None:
        if self._on_frame and event.fin and self.queue.empty():
            self._on_frame(bytes(event.data))
        else:
            super().handle_bytes(event)

    async def tap(self, on_frame: Callable[[bytes], None]) -> None:
        """Call `on_frame` with each whole frame, until it raises. Frames never overtake ASGI's."""
        failure = asyncio.get_running_loop().create_future()

        def guarded(frame: bytes) -> None:
            try:
                if not failure.done():
                    on_frame(frame)
            except Exception as error:
                failure.set_exception(error)

        self._on_frame = guarded
        try:
            await failure
        finally:
            self._on_frame = None

    def send_at_once(self, frame: bytes) -> bool:
        """Send a frame of under 64 KiB. Return False if earlier bytes wait or the link closes."""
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
