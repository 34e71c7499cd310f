"""Running a service under uvicorn, from its first request to a drained shutdown."""

import asyncio
import contextlib
import gc
import signal
from collections.abc import Iterator
from typing import Any, Protocol

import uvicorn
import uvloop
from starlette.types import ASGIApp
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from cdn_core.file_limit import raise_file_limit
from cdn_core.messages import MAX_FRAME_BYTES
from cdn_core.tasks import race
from cdn_core.web.addresses import Listener

MAX_HEAD_BYTES = 64 * 1024
MAX_CONNECTIONS = 50_000
DRAIN_SECONDS = 20


class Service(Protocol):
    async def run(self) -> None:
        """Background work, which is cancelled once the last response has been sent."""

    async def drain(self) -> None:
        """Stop attracting requests. Called on SIGTERM, while the port is still open."""


def serve(app: ASGIApp, service: Service, listener: Listener) -> None:
    raise_file_limit()
    gc.freeze()  # Full collections would walk every imported module, and delay releases.
    uvloop.run(_serve(app, service, listener))


def uvicorn_config(app: ASGIApp) -> uvicorn.Config:
    return uvicorn.Config(
        app,
        http=_BoundedHeads,
        interface="asgi3",
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        backlog=4096,
        limit_concurrency=MAX_CONNECTIONS,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=DRAIN_SECONDS,
        ws_max_size=MAX_FRAME_BYTES,
        ws_ping_interval=None,
        ws_per_message_deflate=False,
    )


async def _serve(app: ASGIApp, service: Service, listener: Listener) -> None:
    server, stop = _Server(uvicorn_config(app)), asyncio.Event()

    def on_signal() -> None:
        server.force_exit = stop.is_set()
        stop.set()

    async def drain_when_told() -> None:
        await stop.wait()
        await service.drain()
        server.should_exit = True
        await asyncio.Future()

    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, on_signal)
    await race(server.serve([listener.socket]), service.run(), drain_when_told())


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield


class _BoundedHeads(HttpToolsProtocol):
    """httptools buffers a request line and headers of any length."""

    _head_bytes = 0

    def data_received(self, data: bytes) -> None:
        cycle: Any = self.cycle
        if cycle is not None and cycle.more_body and not cycle.response_complete:
            super().data_received(data)  # A body, which its route bounds.
            return
        self._head_bytes += len(data)
        if self._head_bytes > MAX_HEAD_BYTES and b"\r\n\r\n" not in data[:MAX_HEAD_BYTES]:
            self.send_400_response(f"the request head is over {MAX_HEAD_BYTES} bytes")
            return
        super().data_received(data)
        if self.cycle is not cycle:
            self._head_bytes = 0
