"""The coordinator's end of an edge's WebSocket."""

import asyncio
import contextlib
import logging
from collections.abc import Callable

from starlette.responses import JSONResponse
from starlette.websockets import WebSocket, WebSocketDisconnect

from cdn_core.errors import InputError
from cdn_core.protocol.cluster_token import is_authorized
from cdn_core.protocol.edge_keys import Identity, invited_by
from cdn_core.protocol.edge_link import CAPPED, TO_EDGE, hello_in
from cdn_core.tasks import race
from cdn_core.web.addresses import Listener
from coordinator.data_center_client import DataCenterClient
from coordinator.invited.edge_record import DismissedError
from coordinator.invited.enrolment import Enrolment
from coordinator.invited.message_validation import ProtocolViolationError
from coordinator.invited.probe import BAD_MESSAGES, Fault, NoVerdictError
from coordinator.leading.leadership import Leadership
from coordinator.links.heartbeat import until_silent
from coordinator.links.long_inventory import hear_out
from coordinator.links.websocket_protocol import LinkProtocol
from coordinator.routing.fleet import RemoteEdge
from coordinator.routing.region import Region

log = logging.getLogger(__name__)

_HELLO_SECONDS, _CLOSE_SECONDS = 10, 2
_POLICY_VIOLATION = 1008


class EdgeLinks:
    def __init__(
        self,
        leadership: Leadership,
        enrolment: Enrolment,
        data_center: DataCenterClient,
        token: str,
        listener: Listener,
    ) -> None:
        self._leadership, self._enrolment, self._data_center = leadership, enrolment, data_center
        self._token, self._listener = token, listener

    async def serve(self, socket: WebSocket) -> None:
        offered, enrolment = socket.headers.get("authorization"), self._enrolment
        who = invited_by(offered, enrolment.signer)
        if not (who or is_authorized(offered, self._token)):
            await socket.send_denial_response(JSONResponse({"detail": "wrong token or key"}, 401))
            return
        region, data_center = self._leadership.region, self._data_center
        if region is None or (who and not enrolment.invitations.is_loaded):
            await socket.send_denial_response(JSONResponse({"detail": "not leading"}, 503))
            return
        await socket.accept()
        # If the data center has been down from the start, our own URL is not known yet.
        local_address = socket.scope["server"][0]
        data_center.own_url = data_center.own_url or self._listener.url_at(local_address)
        code, reason, last_frame = 1000, "", None
        # Starlette raises RuntimeError for a send on a socket that the other end has closed.
        with contextlib.suppress(WebSocketDisconnect, RuntimeError, TimeoutError):
            try:
                if who:
                    await self._with_invitee(region, socket, who)
                else:
                    await self._with_member(region, socket)
            except DismissedError as error:
                last_frame = TO_EDGE.dump_json([error.dismissal])
            except NoVerdictError:
                pass  # The edge dials again, and gets another check.
            except InputError as error:
                log.warning("an edge was turned away", extra={"why": str(error)})
                code, reason = _POLICY_VIOLATION, str(error).encode()[:120].decode(errors="ignore")
            except (ValueError, LookupError) as error:
                log.warning("an edge broke the protocol", extra={"why": repr(error)})
                code, reason = _POLICY_VIOLATION, ascii(error)[:120]
            async with asyncio.timeout(_CLOSE_SECONDS):
                if last_frame:
                    await socket.send_bytes(last_frame)
                await socket.close(code, reason)

    async def _with_member(self, region: Region, socket: WebSocket) -> None:
        hello, own_edges = hello_in(await _first_frame(socket)), self._enrolment.own_edges
        if why := self._enrolment.why_insecure(hello.url):
            raise InputError(f"{why}; give --tls-cert, or --advertise a TLS proxy")
        await own_edges.try_out(hello)
        announced, reports = (
            await hear_out(socket, region, hello) if hello.has_more else (None, b"")
        )
        if self._leadership.region is not region:
            return
        session = own_edges.admit(region, hello, announced)
        del announced  # It must not go on noting what is withdrawn.
        try:
            if reports:
                session.receive(reports)
            await self._run_link(socket, session.node, session.receive)
        finally:
            own_edges.end_session(session)
        if session.dismissal:
            raise DismissedError(session.dismissal)

    async def _with_invitee(self, region: Region, socket: WebSocket, who: Identity) -> None:
        enrolment = self._enrolment
        invitee = enrolment.charge_join(who, region)

        def on_frame(frame: bytes) -> None:
            session.receive(frame)
            enrolment.health_checks.probe_if_due(session)

        try:
            frame = await _first_frame(socket)
            if self._leadership.region is not region:
                return
            session = enrolment.admit(who, region, frame)
            del frame
            try:
                await self._run_link(socket, session.node, on_frame)
            finally:
                enrolment.end_session(session)
        except WebSocketDisconnect as closed:
            invitee.is_capped = closed.code == CAPPED
            raise
        except InputError:
            raise
        except (ProtocolViolationError, ValueError, LookupError) as error:
            is_explained = isinstance(error, ProtocolViolationError)
            why = str(error) if is_explained else "it broke the protocol"
            raise DismissedError(invitee.set_aside(Fault(BAD_MESSAGES, why))) from None
        if session.dismissal:
            raise DismissedError(session.dismissal)

    async def _run_link(
        self, socket: WebSocket, node: RemoteEdge, on_frame: Callable[[bytes], None]
    ) -> None:
        def on_frame_if_present(frame: bytes) -> None:
            if not node.gone.is_set():
                on_frame(frame)

        async def listen() -> None:
            while True:
                on_frame_if_present(await socket.receive_bytes())

        protocol = LinkProtocol.under(socket.scope)
        send_at_once = protocol.send_at_once if protocol else lambda frame: False
        await race(
            *([protocol.tap(on_frame_if_present)] if protocol else []),
            listen(),
            until_silent(node, self._data_center, send_at_once),
            node.outbox.pump(socket.send_bytes),
            node.gone.wait(),
        )


async def _first_frame(socket: WebSocket) -> bytes:
    async with asyncio.timeout(_HELLO_SECONDS):
        return await socket.receive_bytes()
