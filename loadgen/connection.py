"""One HTTP/1.1 connection, which carries one request at a time.

httptools parses the response inside the event loop's read callback, and each piece of the body goes
straight to its consumer. So a request's task wakes only once, however many pieces the body has.
"""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import cast

import httptools

Consumer = Callable[[bytes], object]
"""Takes each piece of a body as it arrives."""

TIMED_OUT = "timed out"
CUT_SHORT = "body cut short"
CONNECTION_FAILED = "connection failed"

_REDIRECT_STATUSES = frozenset((301, 302, 303, 307, 308))
_MAX_HEAD_BYTES = 2**20
"""A server that never ends its headers cannot make this client hold more than this."""


class FetchError(Exception):
    """A request failed. The message is the kind of failure, under which it is counted."""


class UnansweredError(FetchError):
    """The connection closed before the first byte of a response arrived."""


@dataclass(slots=True)
class Response:
    status: int = 0
    """This is 0 until all the headers have arrived."""
    headers: dict[bytes, bytes] = field(default_factory=dict)
    """The first value of each header, by its name in lower case."""
    began_at: float = 0.0
    """When the headers arrived, on the monotonic clock."""
    size: int = 0

    @property
    def is_redirect(self) -> bool:
        return self.status in _REDIRECT_STATUSES and b"location" in self.headers

    @property
    def ends_by_closing(self) -> bool:
        is_chunked = self.headers.get(b"transfer-encoding", b"").lower().endswith(b"chunked")
        return not is_chunked and b"content-length" not in self.headers


HeadReader = Callable[[Response], object]
"""Takes the response once its head has arrived, before any of its body."""


class Connection(asyncio.Protocol):
    def __init__(self) -> None:
        self.is_open = True
        self.active_at = time.monotonic()
        """When a request last left or a byte last arrived."""
        self._loop = asyncio.get_running_loop()
        self._parser = httptools.HttpResponseParser(self)
        self._waiter: asyncio.Future[Response] | None = None

    @property
    def is_busy(self) -> bool:
        return self._waiter is not None

    def send(
        self, request: bytes, consume: Consumer | None, begin: HeadReader | None
    ) -> asyncio.Future[Response]:
        """Send a request. The future gets the response once it has ended, or a FetchError.

        The body of a redirect or of an error is neither consumed nor waited for. Nor is any body if
        there is no consumer, as for a HEAD.
        """
        self._response, self._head_bytes = Response(), 0
        self._consume, self._begin = consume, begin
        self._waiter = waiter = self._loop.create_future()
        self.active_at = time.monotonic()
        if self.is_open and not self._transport.is_closing():
            self._transport.write(request)
        else:
            self.close(UnansweredError(CONNECTION_FAILED))
        return waiter

    def close(self, error: FetchError | None = None) -> None:
        """Drop the connection. A request under way fails with the error, if one is given."""
        self.is_open = False
        self._transport.abort()
        if error is not None:
            self._finish(error)

    def _finish(self, error: FetchError | None = None) -> None:
        waiter, self._waiter = self._waiter, None
        if waiter is None or waiter.done():
            return
        if error is None:
            waiter.set_result(self._response)
        else:
            waiter.set_exception(error)

    # The event loop calls the next three methods.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if self._waiter is None:
            self.close()  # Nobody asked for these bytes, so what follows cannot be trusted.
            return
        self.active_at, response = time.monotonic(), self._response
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self.close(FetchError(CUT_SHORT if response.status else CONNECTION_FAILED))
            return
        if not response.status:
            self._head_bytes += len(data)
            if self._head_bytes > _MAX_HEAD_BYTES:
                self.close(FetchError(CONNECTION_FAILED))
        elif self._consume is None and self.is_busy:
            self._finish()
            self.close()

    def connection_lost(self, error: Exception | None) -> None:
        self.is_open = False
        if self._waiter is None:
            return
        if not self._response.status:
            self._finish((FetchError if self._head_bytes else UnansweredError)(CONNECTION_FAILED))
        elif error is None and self._response.ends_by_closing:
            self._finish()
        else:
            self._finish(FetchError(CUT_SHORT))

    # The parser calls the rest.

    def on_message_begin(self) -> None:
        if self._waiter is None:
            raise FetchError(CONNECTION_FAILED)  # One request got a second response.

    def on_header(self, name: bytes, value: bytes) -> None:
        self._response.headers.setdefault(name.lower(), value)

    def on_headers_complete(self) -> None:
        response, status = self._response, self._parser.get_status_code()
        if status < 200:
            response.headers.clear()  # This is an interim response, and the final one follows.
            return
        response.status, response.began_at = status, self.active_at
        if status >= 400 or response.is_redirect:
            self._consume = None
        elif self._begin is not None:
            self._begin(response)

    def on_body(self, piece: bytes) -> None:
        if self._consume is not None:
            self._response.size += len(piece)
            self._consume(piece)

    def on_message_complete(self) -> None:
        if self._response.status:
            self._finish()
            if not self._parser.should_keep_alive():
                self.close()
