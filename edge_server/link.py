"""The WebSocket to the coordinator, and the orders that come down it."""

import asyncio
import itertools
import logging
from collections import Counter
from collections.abc import Sequence

import aiohttp
from yarl import URL

from cdn_core.errors import InputError
from cdn_core.protocol.cluster_token import bearer
from cdn_core.protocol.messages import (
    FROM_EDGE,
    HEARTBEAT_SECONDS,
    MAX_FRAME_BYTES,
    TO_EDGE,
    Evict,
    Fetch,
    Outbox,
    Ping,
    Vouch,
    Welcome,
)
from cdn_core.web.addresses import Listener, at_host, is_loopback
from cdn_core.web.authorities import why_unreachable
from cdn_core.web.client import open_session
from cdn_core.web.tasks import race
from edge_server.copying import Copies
from edge_server.node import Node

log = logging.getLogger(__name__)

_SILENCE_SECONDS = 4 * HEARTBEAT_SECONDS
_RETRY_SECONDS = 0.1
_GRACE_SECONDS = 0.3
"""How long after leaving a draining node waits for clients that were already sent its way."""


class Link:
    def __init__(
        self, node: Node, coordinators: Sequence[str], token: str, listener: Listener
    ) -> None:
        self._node = node
        self._coordinators = coordinators
        self._token = token
        self._listener = listener
        self._draining = asyncio.Event()

    async def run(self) -> None:
        async with open_session(aiohttp.ClientTimeout(sock_connect=2, sock_read=5)) as http:
            self._node.http = http
            await race(self._stay_linked(http), self._draining.wait())
            await asyncio.Future()  # Viewers whose fills were broken off still need the session.

    async def drain(self) -> None:
        log.info("draining")
        self._draining.set()
        await asyncio.sleep(_GRACE_SECONDS)

    async def _stay_linked(self, http: aiohttp.ClientSession) -> None:
        """Try each coordinator in turn; only the one that leads the region accepts."""
        complained = False
        for coordinator in itertools.cycle(self._coordinators):
            try:
                await self._converse(http, coordinator)
                log.info("the coordinator closed the link", extra={"url": coordinator})
                complained = True
            except (aiohttp.ClientError, OSError) as error:
                if isinstance(error, aiohttp.WSServerHandshakeError) and error.status == 401:
                    raise InputError(
                        f"{coordinator} refused this token; set EDGECDN_TOKEN to the cluster's"
                    ) from None
                if not complained:
                    why = why_unreachable(error)
                    log.info("waiting for a coordinator", extra={"url": coordinator, "why": why})
                complained = True
            await asyncio.sleep(_RETRY_SECONDS)

    async def _converse(self, http: aiohttp.ClientSession, coordinator: str) -> None:
        async with asyncio.timeout(_SILENCE_SECONDS / 2):
            socket = await http.ws_connect(
                f"{coordinator}/internal/link",
                headers=bearer(self._token),
                max_msg_size=MAX_FRAME_BYTES,
                timeout=aiohttp.ClientWSTimeout(ws_close=0.2),
            )
        try:
            url = await asyncio.to_thread(self._listener.url, coordinator)
            peer = socket.get_extra_info("peername")
            host = None if not peer or is_loopback(peer[0]) else URL(coordinator).raw_host
            self._node.outbox = outbox = Outbox(FROM_EDGE)
            hello = FROM_EDGE.dump_json([self._node.hello(url)])
            if len(hello) > MAX_FRAME_BYTES:
                raise InputError(
                    f"the list of this process's replicas is over {MAX_FRAME_BYTES >> 20} MiB;"
                    " spread its servers over more processes"
                )
            await socket.send_bytes(hello)
            await race(outbox.pump(socket.send_bytes), self._obey(socket, host))
        finally:
            self._node.outbox = None
            await socket.close()

    async def _obey(self, socket: aiohttp.ClientWebSocketResponse, host: str | None) -> None:
        """`host` is the coordinator's, if that is on another machine."""

        def from_here(url: str) -> str:
            return at_host(url, host) if host else url

        node, copies = self._node, Copies(self._node)
        try:
            while (
                frame := await socket.receive(_SILENCE_SECONDS)
            ).type == aiohttp.WSMsgType.BINARY:
                for order in TO_EDGE.validate_json(frame.data):
                    match order:
                        case Ping():
                            order.data_center_url = from_here(order.data_center_url)
                            node.answer(order)
                        case Evict():
                            copies.call_off(order)
                            node.servers[order.server].evict(order.content, order.linger_seconds)
                        case Fetch():
                            order.url = at_host(order.url, host)
                            copies.begin(order)
                        case Vouch():
                            copies.vouch(order)
                        case Welcome():
                            order.coordinator_url = url = from_here(order.coordinator_url)
                            await node.take_seats(order)
                            classes = Counter(seat.server_class for seat in order.seats)
                            log.info("joined", extra={"coordinator": url, "servers": dict(classes)})
            if frame.type == aiohttp.WSMsgType.CLOSE and frame.data == 1008:
                raise InputError(f"the coordinator turned this edge away: {frame.extra}")
        finally:
            await copies.close()
