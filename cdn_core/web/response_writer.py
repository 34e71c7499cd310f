"""Writing one HTTP/1.1 response to its connection, and noticing when the viewer stops reading."""

import asyncio
import contextlib
import fcntl
import functools
import os
import select
import socket
import struct
import termios
from collections.abc import Callable
from email.utils import formatdate
from http.client import responses
from typing import Any, NamedTuple

from cdn_core import clock
from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import ANY_ORIGIN, Fields
from cdn_core.storage.source import FileSlice, Piece
from cdn_core.web.open_file_limit import spare_duplicate


def render(status: int, fields: Fields) -> str:
    """The status line and the fields of a head, without a final line break."""
    lines = "".join([f"\r\n{name}: {value}" for name, value in fields])
    if not lines.count("\n") == lines.count("\r") == len(fields):
        raise HttpError(502, "a header field contains a line break")
    return f"HTTP/1.1 {status} {responses.get(status, '')}{lines}"


_PLAIN_TEXT = "content-type", "text/plain; charset=utf-8"
_NO_STORE = "cache-control", "no-store"
_REDIRECT_FIELDS = ("content-length", "0"), _NO_STORE
_REDIRECT = render(307, (*_REDIRECT_FIELDS, ANY_ORIGIN))
_LOOKS_FOR_PROGRESS = 10
"""How often a blocked connection is looked at before its viewer counts as not reading."""
_POLL_SECONDS = 0.02
"""How often a full socket is tried again if no descriptor can be spared for watching it."""


class Timeouts(NamedTuple):
    stall_seconds: float = 10.0
    """A viewer who takes no bytes for this long gives its stream back."""
    idle_seconds: float = 300.0
    """A viewer who takes no bytes for this long loses its connection."""


class ResponseWriter:
    """No method blocks. A body is written piece by piece, each once the writer `is_writable`."""

    is_head, can_chunk, keep_alive = False, True, True
    """What the request allows. The connection sets these."""
    response_started = response_complete = False
    sent_bytes = 0
    delivery: asyncio.Task[Any] | None = None
    """The task to cancel if the viewer leaves."""
    _unsent_head, _is_chunked, _is_socket_full = b"", False, False
    _ends_by_closing = False
    _waiter: asyncio.Future[None] | None = None

    def __init__(
        self, transport: asyncio.Transport, timeouts: Timeouts, on_complete: Callable[[], None]
    ) -> None:
        self._transport, self.timeouts, self._on_complete = transport, timeouts, on_complete

    @property
    def is_gone(self) -> bool:
        return self._transport.is_closing()

    @property
    def is_writable(self) -> bool:
        return not (self._is_socket_full or self._transport.get_write_buffer_size())

    def respond(self, status: int, fields: Fields, body: bytes = b"") -> None:
        """Send a whole response, whose fields state its length."""
        self.respond_rendered(render(status, fields), b"" if self.is_head else body)

    def respond_rendered(self, lines: str, body: bytes | memoryview = b"") -> None:
        """Like `respond`, for a caller that keeps what `render` has returned."""
        if not self._transport.is_closing():
            self._transport.writelines((self._head(lines), body))
        self.response_started, self.sent_bytes = True, len(body)
        self.finish()

    def redirect(self, location: str, cors: Fields | None = None) -> None:
        """If `cors` is given, its fields replace the usual Access-Control-Allow-Origin."""
        lines = _REDIRECT if cors is None else render(307, (*_REDIRECT_FIELDS, *cors))
        self.respond_rendered(f"{lines}\r\nlocation: {location}")

    def refuse(self, error: HttpError) -> None:
        body = f"{error.reason}\n".encode()
        length = "content-length", str(len(body))
        self.respond(
            error.status, (_PLAIN_TEXT, length, _NO_STORE, ANY_ORIGIN, *error.fields), body
        )

    def start(self, status: int, fields: Fields) -> None:
        """Prepare the head, which leaves together with the first piece of the body."""
        lines = render(status, fields)
        if not ("\ncontent-length:" in lines or status in (204, 304) or self.is_head):
            self._is_chunked, self._ends_by_closing = self.can_chunk, not self.can_chunk
            self.keep_alive &= self.can_chunk
            lines += "\r\ntransfer-encoding: chunked" * self.can_chunk
        self._unsent_head, self.response_started = self._head(lines), True

    def flush_head(self) -> None:
        if self._unsent_head:
            self.write(b"")

    def write(self, piece: Piece) -> int:
        """Return how many bytes were taken, which is all of them unless the piece is a file."""
        if isinstance(piece, FileSlice):
            count = self._send_file(piece)
        else:
            count, before, after, self._unsent_head = len(piece), self._unsent_head, b"", b""
            if self._is_chunked and count:
                before, after = b"%b%x\r\n" % (before, count), b"\r\n"
            if not self._transport.is_closing():
                self._transport.writelines((before, piece, after))
        self.sent_bytes += count
        return count

    def finish(self) -> None:
        if self._is_chunked or self._unsent_head:
            self._unsent_head += b"0\r\n\r\n" * self._is_chunked
            self.flush_head()
        self.response_complete = True
        if not self.keep_alive:
            self._transport.close()
        self._on_complete()

    def cut_short(self, *, flush: bool = True) -> None:
        """Close the connection before the body is complete, which is how the viewer learns."""
        if self._ends_by_closing:
            # An orderly close would tell an HTTP/1.0 client that it has the whole body.
            if not self.is_gone and (own := self._transport.get_extra_info("socket")):
                own.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self._transport.abort()
        elif flush:
            self._transport.close()
        else:
            self._transport.abort()

    async def until_writable(self, patience: float) -> bool:
        """Wait for room, or return False once the viewer has read nothing for `patience` seconds.

        A slow viewer may take minutes over what the kernel holds, so that is watched too.
        """
        loop, idle_looks, backlog = asyncio.get_running_loop(), 0, None
        while not self.is_writable:
            self._waiter = loop.create_future()
            timer = loop.call_later(patience / _LOOKS_FOR_PROGRESS, self.wake)
            try:
                await (self._until_socket_has_room() if self._is_socket_full else self._waiter)
            finally:
                timer.cancel()
            if not self.is_writable:
                backlog, before = self._backlog(), backlog
                idle_looks = idle_looks + 1 if backlog == before else 0
                if idle_looks == _LOOKS_FOR_PROGRESS:
                    return False
        return True

    def wake(self) -> None:
        """The connection calls this when its buffer has drained."""
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)

    def _head(self, lines: str) -> bytes:
        end = "\r\n\r\n" if self.keep_alive else "\r\nconnection: close\r\n\r\n"
        if self.keep_alive and not self.can_chunk:  # HTTP/1.0 closes unless it is told otherwise.
            end = "\r\nconnection: keep-alive\r\n\r\n"
        date = "" if "\ndate:" in lines else _date_line(int(clock.wall()))
        return f"{lines}{date}{end}".encode("latin-1")

    def _send_file(self, piece: FileSlice) -> int:
        self.flush_head()
        if not self.is_writable:
            return 0
        try:
            count = os.sendfile(self._socket(), piece.descriptor, piece.offset, piece.length)
        except BlockingIOError:
            count = 0
        self._is_socket_full = count < piece.length
        return count

    async def _until_socket_has_room(self) -> None:
        def on_room() -> None:
            self._is_socket_full = False
            self.wake()

        # The loop lets nobody else watch a transport's own descriptor.
        loop, twin = asyncio.get_running_loop(), spare_duplicate(self._socket())
        if twin is None:
            while not (self._waiter is None or self._waiter.done() or self._has_room()):
                await asyncio.sleep(_POLL_SECONDS)
            self._is_socket_full = not self._has_room()
            return
        try:
            loop.add_writer(twin, on_room)
            assert self._waiter is not None
            await self._waiter
        finally:
            loop.remove_writer(twin)
            os.close(twin)

    def _has_room(self) -> bool:
        poll = select.poll()
        poll.register(self._socket(), select.POLLOUT)
        return bool(poll.poll(0))

    def _backlog(self) -> tuple[int, bytes]:
        """A value that changes whenever the viewer takes bytes."""
        in_kernel = b""
        with contextlib.suppress(OSError):
            in_kernel = fcntl.ioctl(self._socket(), termios.TIOCOUTQ, bytes(4))
        return self._transport.get_write_buffer_size(), in_kernel

    def _socket(self) -> int:
        if self.is_gone or (own := self._transport.get_extra_info("socket")) is None:
            raise ConnectionResetError  # The descriptor may be another connection's by now.
        number: int = own.fileno()
        return number


@functools.lru_cache(maxsize=1)
def _date_line(now: int) -> str:
    return f"\r\ndate: {formatdate(now, usegmt=True)}"
