"""The coordinator's end of an edge's WebSocket."""

import asyncio
import contextlib
import logging

from starlette.responses import JSONResponse
from starlette.websockets import WebSocket, WebSocketDisconnect

from cdn_core.errors import InputError
from cdn_core.protocol.cluster_token import is_authorized
from cdn_core.protocol.messages import FROM_EDGE, HEARTBEAT_SECONDS, PROTOCOL, Hello, Ping
from cdn_core.protocol.tickets import clock_ms
from cdn_core.web.tasks import race
from coordinator.fleet import Node
from coordinator.origin import Origin
from coordinator.region import Region
from coordinator.service import Coordinator

log = logging.getLogger(__name__)

MISSED_PINGS = 4
"""Counted rather than timed, so that a coordinator that was itself stalled blames no edge."""
_HELLO_SECONDS = 10
_POLICY_VIOLATION = 1008


async def serve_link(coordinator: Coordinator, socket: WebSocket) -> None:
    if not is_authorized(socket.headers.get("authorization"), coordinator.settings.token):
        await socket.send_denial_response(JSONResponse({"detail": "wrong token"}, 401))
        return
    if coordinator.region is None:
        await socket.send_denial_response(JSONResponse({"detail": "not leading"}, 503))
        return
    await socket.accept()
    # Starlette raises RuntimeError for a send on a socket that the other end has closed.
    with contextlib.suppress(WebSocketDisconnect, RuntimeError, TimeoutError):
        try:
            await _converse(coordinator, socket)
        except InputError as error:
            log.warning("an edge was turned away", extra={"why": str(error)})
            await socket.close(_POLICY_VIOLATION, str(error).encode()[:120].decode(errors="ignore"))
        except (ValueError, LookupError) as error:
            log.warning("an edge broke the protocol", extra={"why": repr(error)})
            await socket.close(_POLICY_VIOLATION, ascii(error)[:120])
        else:
            await socket.close()


async def _converse(coordinator: Coordinator, socket: WebSocket) -> None:
    async with asyncio.timeout(_HELLO_SECONDS):
        hello, *early = FROM_EDGE.validate_json(await socket.receive_bytes())
    if not isinstance(hello, Hello):
        raise ValueError("expected a hello")
    if hello.protocol != PROTOCOL:
        older = "edge" if hello.protocol < PROTOCOL else "coordinator"
        raise InputError(
            f"the edge speaks protocol {hello.protocol} and the coordinator {PROTOCOL};"
            f" upgrade edgecdn on the {older}"
        )
    region, origin = coordinator.region, coordinator.origin
    if region is None:
        return
    # With the data center down from the start, nothing else has told this yet.
    origin.own_url = origin.own_url or coordinator.listener.url_at(socket.scope["server"][0])
    node = region.join(hello)
    try:
        for message in early:
            region.receive(node, message)
        await race(
            _listen(region, node, socket),
            _ping(node, origin),
            node.outbox.pump(socket.send_bytes),
            node.gone.wait(),
        )
    finally:
        region.leave(node)


async def _listen(region: Region, node: Node, socket: WebSocket) -> None:
    async for frame in socket.iter_bytes():
        if node.gone.is_set():
            return
        for message in FROM_EDGE.validate_json(frame):
            region.receive(node, message)


async def _ping(node: Node, origin: Origin) -> None:
    while node.unanswered_pings < MISSED_PINGS:
        node.unanswered_pings += 1
        node.outbox.post(Ping(sent=clock_ms(), data_center_url=origin.status.url))
        await asyncio.sleep(HEARTBEAT_SECONDS)
    log.warning("an edge has gone silent", extra={"node": node.name})
