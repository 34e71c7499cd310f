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
from cdn_core.http_caching.fields import ANY_ORIGIN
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
_ALLOWED = "GET, HEAD, OPTIONS"


def answer_other_method(request: Request, writer: ResponseWriter) -> None:
    """Answer a browser's preflight request, and refuse any write."""
    if request.method != "OPTIONS":
        raise HttpError(405, "contents can only be read", ("allow", _ALLOWED))
    allowed = [("allow", _ALLOWED), ("access-control-allow-methods", _ALLOWED)]
    allowed += [("access-control-allow-headers", "*"), ("access-control-max-age", "86400")]
    writer.start(204, [ANY_ORIGIN, *allowed])
    writer.finish()


class Exchange(ResponseWriter):
    """A request and its response, in the place of uvicorn's request cycle on a connection."""

    request: Request
    handler: Handler
    # uvicorn sets these on its cycle when the client leaves. The connection cancels the delivery.
    disconnected, more_body, message_event = False, False, asyncio.Event()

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

    _head_bytes, _body = 0, b""
    _handler: Handler | None = None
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

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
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
        cycle: Any = self.cycle
        # An ASGI route bounds its own body.
        if self._handler is None and not (
            cycle and cycle.more_body and not cycle.response_complete
        ):
            self._head_bytes += len(data)
            if self._head_bytes > MAX_HEAD_BYTES and b"\r\n\r\n" not in data[:MAX_HEAD_BYTES]:
                self.send_400_response(f"the request head is over {MAX_HEAD_BYTES} bytes")
                return
        while data:
            data = self._parse(data)

    def on_headers_complete(self) -> None:
        self._unset_keepalive_if_required()
        self._head_bytes, self._body, self._handler = 0, b"", None
        upgrades = self.parser.should_upgrade()
        self._is_declined = upgrades and self._offers_other_protocol()
        if not upgrades and len(self.connections) < MAX_CONNECTIONS:
            self._handler = self._find_handler()
        if not (self._handler or self._is_declined):
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        if self._handler:
            self._body += body
            if len(self._body) > _MAX_BODY_BYTES:
                raise ValueError("the body is too long")
        elif not self._is_declined:
            super().on_body(body)

    def on_message_complete(self) -> None:
        handler, self._handler = self._handler, None
        if handler:
            self._serve(handler)
        elif not self._is_declined:
            super().on_message_complete()

    def _find_handler(self) -> Handler | None:
        if not self.url.startswith(b"/") or b"#" in self.url:
            url = httptools.parse_url(self.url)
            self.url = url.path + (b"?" + url.query if url.query else b"")
        for prefix, handler in self.handlers:
            if self.url.startswith(prefix):
                return handler
        return None

    def _serve(self, handler: Handler) -> None:
        method, is_modern = (
            self.parser.get_method().decode(),
            self.parser.get_http_version() != "1.0",
        )
        exchange = Exchange(
            self.transport,
            self.timeouts,
            self._on_exchange_complete,
            is_head=method == "HEAD",
            can_chunk=is_modern,
            keep_alive=is_modern and self.parser.should_keep_alive(),
        )
        local_host = self.server[0] if self.server else ""
        target = self.url.decode("latin-1")
        exchange.request = Request(method, target, self.headers, local_host, self._body)
        exchange.handler = handler
        self._unfinished.append(exchange)
        cycle: Any = exchange
        earlier, self.cycle = self.cycle, cycle
        if (earlier is not None and not earlier.response_complete) or self.pipeline:
            self.flow.pause_reading()
            self.pipeline.appendleft((cycle, self.app))
        elif work := exchange.begin():
            self.tasks.add(task := self.loop.create_task(work))
            task.add_done_callback(self.tasks.discard)

    def _on_exchange_complete(self) -> None:
        del self._unfinished[:1]
        self.on_response_complete()
        if self.flow.write_paused and not self.pipeline:
            # A client that sends requests and reads no answer must not fill our memory with them.
            self.flow.pause_reading()

    def _parse(self, data: bytes) -> bytes:
        """Return the bytes that have to be parsed again."""
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserError:
            self.send_400_response("this is not a valid HTTP request")
        except httptools.HttpParserUpgrade as upgrade:
            if self._is_declined:
                body_start: int = upgrade.args[0]
                return self._start_over_without_offer() + data[body_start:]
            if self._should_upgrade():
                self.handle_websocket_upgrade()
        return b""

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
