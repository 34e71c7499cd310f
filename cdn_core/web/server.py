"""Running a service under uvicorn, from its first request to a drained shutdown."""

import asyncio
import contextlib
import gc
import signal
from collections.abc import Iterator
from typing import Literal, Protocol

import uvicorn
import uvloop
from starlette.types import ASGIApp, Receive, Scope, Send

from cdn_core.protocol.messages import MAX_FRAME_BYTES
from cdn_core.tasks import race
from cdn_core.web import trust_store
from cdn_core.web.addresses import Listener
from cdn_core.web.open_file_limit import raise_file_limit
from cdn_core.web.protocol import MAX_CONNECTIONS, BoundedProtocol, Shortcut, with_shortcut
from cdn_core.web.replies import header

DRAIN_SECONDS = 3600
"""Long enough for a film. A supervisor or a second signal ends the wait sooner."""

Links = type[asyncio.Protocol] | Literal["none"]
"""What speaks WebSocket, if anything does."""


class Service(Protocol):
    async def run(self) -> None:
        """Background work, which is cancelled once the last response has been sent."""

    async def drain(self) -> None:
        """Stop attracting requests. Called on SIGTERM, while the port is still open."""


def serve(
    app: ASGIApp,
    service: Service,
    listener: Listener,
    shortcut: Shortcut | None = None,
    links: Links = "none",
) -> None:
    raise_file_limit()
    gc.freeze()  # Full collections would walk every imported module, and delay releases.
    uvloop.run(
        _serve(uvicorn_config(_with_forwarded_scheme(app), shortcut, links), service, listener)
    )


def uvicorn_config(
    app: ASGIApp, shortcut: Shortcut | None = None, links: Links = "none"
) -> uvicorn.Config:
    return uvicorn.Config(
        app,
        http=with_shortcut(shortcut) if shortcut else BoundedProtocol,
        ws=links,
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


def _with_forwarded_scheme(app: ASGIApp) -> ASGIApp:
    """Anyone is believed: the scheme only shapes the redirects that the same client gets."""

    async def forwarded(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and (schemes := header(scope, b"x-forwarded-proto")):
            viewers = schemes.partition(",")[0].strip().lower()
            if viewers in ("http", "https"):
                scope["scheme"] = viewers
        await app(scope, receive, send)

    return forwarded


async def _serve(config: uvicorn.Config, service: Service, listener: Listener) -> None:
    server, stop = _Server(config), asyncio.Event()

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
    renewals = [trust_store.keep_current(trust_store.private)] if trust_store.private else []
    if listener.certificate:
        config.load()
        config.ssl = listener.certificate.context
        renewals.append(listener.certificate.keep_current())
    await race(server.serve([listener.socket]), service.run(), drain_when_told(), *renewals)


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield
