"""uvicorn's HTTP protocol, with a bound on request heads and a short cut for redirects."""

from collections.abc import Callable
from typing import Any

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from cdn_core.web.replies import REDIRECT_HEADERS

MAX_HEAD_BYTES = 64 * 1024
MAX_CONNECTIONS = 50_000

Shortcut = Callable[[bytes], str | None]
"""Where to redirect a GET of this target, or None to leave it to the application."""

_REDIRECT = (
    b"HTTP/1.1 307 Temporary Redirect\r\n%b: %b\r\nlocation: %b\r\n"
    + b"".join(b"%b: %b\r\n" % header for header in REDIRECT_HEADERS)
    + b"\r\n"
)


class BoundedProtocol(HttpToolsProtocol):
    """httptools buffers a request line and headers of any length."""

    _head_bytes = 0

    def data_received(self, data: bytes) -> None:
        cycle: Any = self.cycle
        # A body is bounded by its route.
        if cycle is None or cycle.response_complete or not cycle.more_body:
            self._head_bytes += len(data)
            if self._head_bytes > MAX_HEAD_BYTES and b"\r\n\r\n" not in data[:MAX_HEAD_BYTES]:
                self.send_400_response(f"the request head is over {MAX_HEAD_BYTES} bytes")
                return
        super().data_received(data)

    def on_headers_complete(self) -> None:
        self._head_bytes = 0
        super().on_headers_complete()


def with_shortcut(shortcut: Shortcut) -> type[BoundedProtocol]:
    """A task and an ASGI exchange cost more than a decision, so plain requests get neither."""

    class Redirecting(BoundedProtocol):
        _is_answered = False

        def on_headers_complete(self) -> None:
            location = shortcut(self.url) if self._is_plain() else None
            self._is_answered = location is not None
            if location is None:
                return super().on_headers_complete()
            self._head_bytes = 0
            date = self.server_state.default_headers[0]
            self.transport.write(_REDIRECT % (*date, location.encode()))
            return self.on_response_complete()

        def on_body(self, body: bytes) -> None:
            if not self._is_answered:
                super().on_body(body)

        def on_message_complete(self) -> None:
            if not self._is_answered:
                super().on_message_complete()

        def _is_plain(self) -> bool:
            parser, cycle = self.parser, self.cycle
            return bool(
                parser.get_method() == b"GET"
                and parser.get_http_version() == "1.1"
                and parser.should_keep_alive()
                and not parser.should_upgrade()
                and (cycle is None or cycle.response_complete)
                and not (self.flow.write_paused or self.transport.is_closing())
                and self.server_state.default_headers
                and len(self.connections) < MAX_CONNECTIONS
            )

    return Redirecting
