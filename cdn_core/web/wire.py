"""The socket under one of uvicorn's responses, for the two things that ASGI cannot say."""

import asyncio
import contextlib
import fcntl
import os
import termios
from collections.abc import AsyncGenerator

from starlette.types import Send
from uvicorn.protocols.http.httptools_impl import RequestResponseCycle


class Wire:
    def __init__(self, cycle: RequestResponseCycle) -> None:
        self._cycle, self._transport = cycle, cycle.transport

    @classmethod
    def under(cls, send: Send) -> "Wire | None":
        """None if something stands between, which then has to see every byte."""
        cycle = getattr(send, "__self__", None)
        return cls(cycle) if isinstance(cycle, RequestResponseCycle) else None

    @property
    def takes_files(self) -> bool:
        return self._transport.get_extra_info("sslcontext") is None

    def backlog(self) -> bytes | None:
        """What the kernel has yet to deliver, as a value that changes when that does."""
        with contextlib.suppress(OSError):
            return fcntl.ioctl(self._socket(), termios.TIOCOUTQ, bytes(4))
        return None

    async def send_file(self, file: int, start: int, stop: int) -> AsyncGenerator[int, None]:
        """Part of a body of stated length, with sendfile. Yields the size of each step."""
        self._transport.set_write_buffer_limits(0)
        await self._cycle.flow.drain()
        while start < stop:
            try:
                count = os.sendfile(self._socket(), file, start, stop - start)
            except BlockingIOError:
                count = 0
            self._cycle.expected_content_length -= count
            yield count
            if (start := start + count) < stop:
                await self._writable()

    def _socket(self) -> int:
        if self._transport.is_closing():
            raise ConnectionResetError  # Its number may be another connection's by now.
        number: int = self._transport.get_extra_info("socket").fileno()
        return number

    async def _writable(self) -> None:
        # The loop lets nobody else watch a transport's own descriptor.
        loop, twin, ready = asyncio.get_running_loop(), os.dup(self._socket()), asyncio.Event()
        try:
            loop.add_writer(twin, ready.set)
            await ready.wait()
        finally:
            loop.remove_writer(twin)
            os.close(twin)
