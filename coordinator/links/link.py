"""The coordinator's end of an edge's WebSocket."""

import asyncio
import contextlib
import logging
from collections.abc import Callable

from starlette.responses import JSONResponse
from starlette.websockets import WebSocket, WebSocketDisconnect

from cdn_core.errors import InputError
from cdn_core.protocol.cluster_token import is_authorized
from cdn_core.protocol.keys import Identity, invited_by
from cdn_core.protocol.messages import CAPPED, FROM_EDGE, TO_EDGE, hello_in
from cdn_core.tasks import race
from coordinator.guests.probe import UNRULY, Fault
from coordinator.guests.reception import DismissedError
from coordinator.guests.screening import UnrulyError
from coordinator.links.heartbeat import until_silent
from coordinator.links.line import Line
from coordinator.routing.fleet import Node
from coordinator.routing.region import Region
from coordinator.service import Coordinator

log = logging.getLogger(__name__)

_HELLO_SECONDS, _FAREWELL_SECONDS = 10, 2
_POLICY_VIOLATION = 1008


async def serve_link(coordinator: Coordinator, socket: WebSocket) -> None:
    offered, reception = socket.headers.get("authorization"), coordinator.reception
    who = invited_by(offered, reception.signer)
    if not (who or is_authorized(offered, coordinator.settings.token)):
        await socket.send_denial_response(JSONResponse({"detail": "wrong token or key"}, 401))
        return
    region, origin = coordinator.region, coordinator.origin
    if region is None or (who and not reception.invitations.is_loaded):
        await socket.send_denial_response(JSONResponse({"detail": "not leading"}, 503))
        return
    await socket.accept()
    # With the data center down from the start, nothing else has told this yet.
    origin.own_url = origin.own_url or coordinator.listener.url_at(socket.scope["server"][0])
    code, reason, last_frame = 1000, "", None
    # Starlette raises RuntimeError for a send on a socket that the other end has closed.
    with contextlib.suppress(WebSocketDisconnect, RuntimeError, TimeoutError):
        try:
            if who:
                await _with_guest(coordinator, region, socket, who)
            else:
                await _with_member(coordinator, region, socket)
        except DismissedError as error:
            last_frame = TO_EDGE.dump_json([error.dismissal])
        except InputError as error:
            log.warning("an edge was turned away", extra={"why": str(error)})
            code, reason = _POLICY_VIOLATION, str(error).encode()[:120].decode(errors="ignore")
        except (ValueError, LookupError) as error:
            log.warning("an edge broke the protocol", extra={"why": repr(error)})
            code, reason = _POLICY_VIOLATION, ascii(error)[:120]
        async with asyncio.timeout(_FAREWELL_SECONDS):
            if last_frame:
                await socket.send_bytes(last_frame)
            await socket.close(code, reason)


async def _with_member(coordinator: Coordinator, region: Region, socket: WebSocket) -> None:
    hello = hello_in(await _first_frame(socket))
    if coordinator.region is not region:
        return
    node = region.join(hello)

    def hear(frame: bytes) -> None:
        for message in FROM_EDGE.validate_json(frame):
            region.receive(node, message)

    try:
        await _converse(coordinator, socket, node, hear)
    finally:
        region.leave(node)


async def _with_guest(
    coordinator: Coordinator, region: Region, socket: WebSocket, who: Identity
) -> None:
    reception = coordinator.reception
    guest = reception.expect(who, region)

    def hear(frame: bytes) -> None:
        visit.hear(frame)
        reception.inspector.offer(visit)

    try:
        frame = await _first_frame(socket)
        if coordinator.region is not region:
            return
        visit = reception.admit(who, region, frame)
        del frame
        try:
            await _converse(coordinator, socket, visit.node, hear)
        finally:
            reception.see_off(visit)
    except WebSocketDisconnect as closed:
        guest.is_capped = closed.code == CAPPED
        raise
    except InputError:
        raise
    except (UnrulyError, ValueError, LookupError) as error:
        why = str(error) if isinstance(error, UnrulyError) else "it broke the protocol"
        raise DismissedError(guest.set_aside(Fault(UNRULY, why))) from None
    if visit.dismissal:
        raise DismissedError(visit.dismissal)


async def _first_frame(socket: WebSocket) -> bytes:
    async with asyncio.timeout(_HELLO_SECONDS):
        return await socket.receive_bytes()


async def _converse(
    coordinator: Coordinator, socket: WebSocket, node: Node, hear: Callable[[bytes], None]
) -> None:
    def hear_if_present(frame: bytes) -> None:
        if not node.gone.is_set():
            hear(frame)

    async def listen() -> None:
        while True:
            hear_if_present(await socket.receive_bytes())

    line = Line.under(socket.scope)
    await race(
        *([line.tap(hear_if_present)] if line else []),
        listen(),
        until_silent(node, coordinator.origin, line.send_at_once if line else lambda frame: False),
        node.outbox.pump(socket.send_bytes),
        node.gone.wait(),
    )
