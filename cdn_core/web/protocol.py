"""uvicorn's HTTP protocol, with bounded heads, declined upgrades and a short cut for redirects."""

from collections.abc import Callable
from typing import Any, cast

import httptools
from starlette.types import Scope
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from cdn_core.web.renewal import STAY_AT
from cdn_core.web.replies import REDIRECT_HEADERS, for_viewer
from cdn_core.web.selection import REQUEST_HEADERS

MAX_HEAD_BYTES = 64 * 1024
MAX_CONNECTIONS = 50_000

Shortcut = Callable[[bytes], str | None]
"""Where to redirect a GET of all of this target, or None to leave it to the application."""

_SELECTING = frozenset((*REQUEST_HEADERS, STAY_AT, b"authorization", b"cache-control"))
_REDIRECT = (
    b"HTTP/1.1 307 Temporary Redirect\r\n%b: %b\r\nlocation: %b\r\n"
    + b"".join(b"%b: %b\r\n" % header for header in REDIRECT_HEADERS)
    + b"\r\n"
)


class BoundedProtocol(HttpToolsProtocol):
    """httptools buffers a head of any length, and skips the body after an offer to upgrade."""

    _head_bytes = 0
    _is_taken = False
    """Whether the request that is being parsed is kept from the application."""

    def data_received(self, data: bytes) -> None:
        cycle: Any = self.cycle
        # A body is bounded by its route.
        if cycle is None or cycle.response_complete or not cycle.more_body:
            self._head_bytes += len(data)
            if self._head_bytes > MAX_HEAD_BYTES and b"\r\n\r\n" not in data[:MAX_HEAD_BYTES]:
                self.send_400_response(f"the request head is over {MAX_HEAD_BYTES} bytes")
                return
        self._unset_keepalive_if_required()
        while data:
            data = self._parse(data)

    def on_headers_complete(self) -> None:
        self._head_bytes = 0
        self._is_taken = self._offers_other_protocol() or self._answer_at_once()
        if not self._is_taken:
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        if not self._is_taken:
            super().on_body(body)

    def on_message_complete(self) -> None:
        if not self._is_taken:
            super().on_message_complete()

    def _answer_at_once(self) -> bool:
        return False

    def _parse(self, data: bytes) -> bytes:
        """Returns what has to be parsed again."""
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserError:
            self.send_400_response("this is not a valid HTTP request")
        except httptools.HttpParserUpgrade as upgrade:
            if self._is_taken:
                body_start: int = upgrade.args[0]
                return self._start_over_without_offer() + data[body_start:]
            if self._should_upgrade():
                self.handle_websocket_upgrade()
        return b""

    def _offers_other_protocol(self) -> bool:
        """Such as h2c, which Java's client and `curl --http2` offer. A server may ignore it."""
        parser = self.parser
        return bool(
            parser.should_upgrade()
            and parser.get_method() != b"CONNECT"
            and not self._should_upgrade()
        )

    def _start_over_without_offer(self) -> bytes:
        method, version = self.parser.get_method(), self.parser.get_http_version().encode()
        self.parser = httptools.HttpRequestParser(self)
        self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # As uvicorn's has.
        lines = [b"%b: %b" % header for header in self.headers if header[0] != b"upgrade"]
        return b"\r\n".join([b"%b %b HTTP/%b" % (method, self.url, version), *lines, b"", b""])


def with_shortcut(shortcut: Shortcut) -> type[BoundedProtocol]:
    """A task and an ASGI exchange cost more than a decision, so plain requests get neither."""

    class Redirecting(BoundedProtocol):
        def _answer_at_once(self) -> bool:
            location = shortcut(self.url) if self._is_plain() else None
            if location is None:
                return False
            date = self.server_state.default_headers[0]
            location = for_viewer(cast(Scope, self.scope), location)
            self.transport.write(_REDIRECT % (*date, location.encode()))
            self.on_response_complete()
            return True

        def _is_plain(self) -> bool:
            parser, cycle = self.parser, self.cycle
            return bool(
                parser.get_method() == b"GET"
                and parser.get_http_version() == "1.1"
                and parser.should_keep_alive()
                and not parser.should_upgrade()
                and _SELECTING.isdisjoint(dict(self.headers))
                and (cycle is None or cycle.response_complete)
                and not (self.flow.write_paused or self.transport.is_closing())
                and self.server_state.default_headers
                and len(self.connections) < MAX_CONNECTIONS
            )

    return Redirecting
