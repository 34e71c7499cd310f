"""One client's connection: uvicorn's HTTP protocol, with the content routes taken out of ASGI.

An ASGI exchange costs more than routing a request or sending a small content, and it can neither
use sendfile nor tell whether a viewer is reading. So the content routes get a Request and a
ResponseWriter instead. The protocol also bounds a request's head, and declines upgrades to h2c.
"""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Mapping
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from cdn_core.http_caching.errors import HttpError
from cdn_core.web.request import Request
from cdn_core.web.response_writer import ResponseWriter, Timeouts

log = logging.getLogger(__name__)

MAX_HEAD_BYTES = 64 * 1024
MAX_CONNECTIONS = 50_000

Work = Coroutine[Any, Any, None]
Handler = Callable[[Request, ResponseWriter], Work | None]
"""It answers at once, or returns a coroutine that will. Either may raise HttpError."""

_MAX_BODY_BYTES = 8 * MAX_HEAD_BYTES
"""The largest body is a lookup, which holds a viewer's head as JSON."""
_BUSY = object()


class Exchange(ResponseWriter):
    """A request and its response, in the place of uvicorn's request cycle on a connection."""

    request: Request
    handler: Handler
    # uvicorn sets these on its cycle when the client leaves. The connection cancels the delivery.
    disconnected, message_event = False, asyncio.Event()

    def begin(self) -> Work | None:
        """Call the handler, and return the work that is left."""
        try:
            work = self.handler(self.request, self)
        except Exception as error:
            self._fail(error)
            return None
        return work and self._complete(work)

    async def run_asgi(self, app: object) -> None:
        """uvicorn calls this when the turn of a pipelined request has come."""
        if work := self.begin():
            await work

    async def _complete(self, work: Work) -> None:
        try:
            await work
        except Exception as error:
            self._fail(error)
        finally:
            if not self.response_complete:
                self.cut_short()

    def _fail(self, error: Exception) -> None:
        if not isinstance(error, HttpError | ConnectionError):
            log.error("a request failed", exc_info=error)
        if not self.response_started:
            self.refuse(error if isinstance(error, HttpError) else HttpError(500, "internal error"))


class Connection(HttpToolsProtocol):
    handlers: tuple[tuple[bytes, Handler], ...] = ()
    timeouts = Timeouts()

    _is_in_head, _head_bytes, _body = True, 0, b""
    _handler: Handler | None = None
    _idle_check: asyncio.TimerHandle
    _is_declined = False
    """Whether the request that is being parsed offers a protocol that is not spoken here."""

    @classmethod
    def serving(cls, handlers: Mapping[str, Handler], timeouts: Timeouts) -> type["Connection"]:
        """The protocol for a service with these handlers, by the beginnings of their paths."""
        table = tuple((prefix.encode(), handler) for prefix, handler in handlers.items())
        return type(cls.__name__, (cls,), {"handlers": table, "timeouts": timeouts})

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        # A writer is to be woken once the buffer is empty. TLS pauses at its limit, and not above.
        transport.set_write_buffer_limits(int(self.scheme == "https"), 0)
        self._unfinished: list[Exchange] = []
        self._local_host = self.server[0] if self.server else ""
        self._close_if_idle(_BUSY)

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._idle_check.cancel()
        for exchange in self._unfinished:
            if exchange.delivery is not None:
                exchange.delivery.cancel()
        self._unfinished.clear()

    def resume_writing(self) -> None:
        super().resume_writing()
        if not self.pipeline:
            self.flow.resume_reading()
        if self._unfinished:
            self._unfinished[0].wake()

    def data_received(self, data: bytes) -> None:
        if self._is_in_head:
            self._head_bytes += len(data)
            if self._head_bytes > MAX_HEAD_BYTES and b"\r\n\r\n" not in data[:MAX_HEAD_BYTES]:
                return self.send_400_response(f"the request head is over {MAX_HEAD_BYTES} bytes")
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserError:
            self.send_400_response("this is not a valid HTTP request")
        except httptools.HttpParserUpgrade as upgrade:
            if self._is_declined:
                self.data_received(self._start_over_without_offer() + data[upgrade.args[0] :])
            elif self._should_upgrade():
                self._idle_check.cancel()
                self.handle_websocket_upgrade()
        return None

    def on_message_begin(self) -> None:
        self.url, self.headers = b"", []

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers.append((name, value))

    def on_headers_complete(self) -> None:
        self._is_in_head, self._head_bytes, self._body = False, 0, b""
        if self.timeout_keep_alive_task:
            self._unset_keepalive_if_required()
        if self.url[:1] != b"/" or b"#" in self.url:
            url = httptools.parse_url(self.url)
            self.url = (url.path or b"/") + (b"?" + url.query if url.query else b"")
        self._handler = self._handler_for_head()
        if self._handler:
            self._is_declined = False
            return
        # uvicorn is shown the head only now, since its scope costs as much as a redirect.
        target, fields = self.url, self.headers
        super().on_message_begin()
        self.on_url(target)
        for field in fields:
            super().on_header(*field)
        self._is_declined = self.parser.should_upgrade() and self._offers_other_protocol()
        if not self._is_declined:
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        if self._handler:
            self._body += body
            if len(self._body) > _MAX_BODY_BYTES:
                raise ValueError("the body is too long")
        elif not self._is_declined:
            super().on_body(body)

    def on_message_complete(self) -> None:
        self._is_in_head, parser = True, self.parser
        if self._handler is None:
            return None if self._is_declined else super().on_message_complete()
        method, is_modern = parser.get_method().decode(), parser.get_http_version() != "1.0"
        exchange: Any = Exchange(self.transport, self.timeouts, self._on_exchange_complete)
        exchange.is_head, exchange.can_chunk = method == "HEAD", is_modern
        exchange.keep_alive = is_modern and parser.should_keep_alive() and method != "CONNECT"
        target, exchange.handler = self.url.decode("latin-1"), self._handler
        exchange.request = Request(method, target, self.headers, self._local_host, self._body)
        self._unfinished.append(exchange)
        earlier, self.cycle = self.cycle, exchange
        if self.pipeline or (earlier and not earlier.response_complete):
            self.flow.pause_reading()
            self.pipeline.appendleft((exchange, self.app))
        elif work := exchange.begin():
            self.tasks.add(task := self.loop.create_task(work))
            task.add_done_callback(self.tasks.discard)
        return None

    def _handler_for_head(self) -> Handler | None:
        """The handler of the request that is being parsed, or None if it has none."""
        if not self.parser.should_upgrade() and len(self.connections) < MAX_CONNECTIONS:
            for prefix, handler in self.handlers:
                if self.url.startswith(prefix):
                    return handler
        return None

    def _on_exchange_complete(self) -> None:
        del self._unfinished[:1]
        if self.pipeline or self.flow.read_paused:
            self.on_response_complete()
        if self.flow.write_paused and not self.pipeline:
            # A client that sends requests and reads no answer must not fill our memory with them.
            self.flow.pause_reading()

    def _close_if_idle(self, last_seen: object) -> None:
        """One timer for the connection is cheaper than one for each request."""
        is_busy = self.cycle is not None and not self.cycle.response_complete
        if self.cycle is last_seen and not is_busy:
            return self.transport.close()
        seen = _BUSY if is_busy else self.cycle
        self._idle_check = self.loop.call_later(self.timeout_keep_alive, self._close_if_idle, seen)
        return None

    def _offers_other_protocol(self) -> bool:
        """Java's client and `curl --http2` offer h2c, which a server may ignore."""
        return self.parser.get_method() != b"CONNECT" and not self._should_upgrade()

    def _start_over_without_offer(self) -> bytes:
        """httptools skips the body after an offer, so the request is parsed again without it."""
        method, version = self.parser.get_method(), self.parser.get_http_version().encode()
        self.parser = httptools.HttpRequestParser(self)
        self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # As uvicorn's has.
        lines = [b"%b: %b" % header for header in self.headers if header[0] != b"upgrade"]
        return b"\r\n".join([b"%b %b HTTP/%b" % (method, self.url, version), *lines, b"", b""])


class SiteConnection(Connection):
    """A connection on which every request goes to one handler, and none ever reaches ASGI."""

    def _handler_for_head(self) -> Handler | None:
        # An offer of another protocol is declined, after which the head is parsed again.
        is_offer = self.parser.should_upgrade() and self._offers_other_protocol()
        return None if is_offer else self.handlers[0][1]

    def _should_upgrade(self) -> bool:
        return False
