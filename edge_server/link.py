"""The WebSocket to the coordinator, and the orders that come down it."""

import asyncio
import itertools
import logging
import random
from collections import Counter
from collections.abc import Sequence

import aiohttp
from yarl import URL

from cdn_core import clock
from cdn_core.errors import InputError
from cdn_core.protocol import messages
from cdn_core.protocol.cluster_token import bearer
from cdn_core.protocol.messages import (
    FROM_EDGE,
    HEARTBEAT_SECONDS,
    MAX_FRAME_BYTES,
    TO_EDGE,
    Dismissal,
    Evict,
    Fetch,
    Outbox,
    Ping,
    Vouch,
    Welcome,
    is_modest,
)
from cdn_core.tasks import race
from cdn_core.web.addresses import Listener, at_host, is_loopback
from cdn_core.web.client import open_session
from cdn_core.web.trust_store import why_unreachable
from edge_server.copying import Copies
from edge_server.credentials import Credentials
from edge_server.node import Node
from edge_server.standing import CAPPED, JOINED, NOT_JOINED, Standing

log = logging.getLogger(__name__)

_SILENCE_SECONDS, _DIAL_SECONDS = 5 * HEARTBEAT_SECONDS, 1
_RETRY_SECONDS, _SLOW_RETRY_SECONDS, _EAGER_SECONDS = 0.1, 2, 15
"""An invited edge slows down once no failover can explain the silence."""
_GRACE_SECONDS = 0.3
"""How long after leaving a draining node waits for clients that were already sent its way."""


class Link:
    def __init__(
        self, node: Node, coordinators: Sequence[str], credentials: Credentials, listener: Listener
    ) -> None:
        self._node = node
        self._coordinators = coordinators
        self._credentials = credentials
        self._listener = listener
        self._draining = asyncio.Event()
        self._dismissal: Dismissal | None = None

    async def run(self) -> None:
        async with open_session(aiohttp.ClientTimeout(sock_connect=2, sock_read=5)) as http:
            self._node.http = http
            await race(self._node.meter.keep_current(), self._until_drained(http))

    async def drain(self) -> None:
        log.info("draining")
        self._draining.set()
        await asyncio.sleep(_GRACE_SECONDS)

    async def _until_drained(self, http: aiohttp.ClientSession) -> None:
        await race(self._stay_linked(http), self._draining.wait())
        self._node.standing = Standing(NOT_JOINED, "it is shutting down")
        await asyncio.Future()  # Viewers whose fills were broken off still need the session.

    async def _stay_linked(self, http: aiohttp.ClientSession) -> None:
        """Try each coordinator in turn; only the one that leads the region accepts."""
        node, heard_at, whys = self._node, clock.monotonic(), dict[str, str]()
        for coordinator in itertools.cycle(self._coordinators):
            await self._wait_out_cap()
            self._dismissal, pause, why = None, _RETRY_SECONDS, "the link has ended"
            try:
                await self._converse(http, coordinator)
                heard_at = clock.monotonic()
            except (aiohttp.ClientError, OSError) as error:
                why = self._explain(error, coordinator)
            if node.standing.name == JOINED:
                heard_at, whys = clock.monotonic(), {}
            if dismissal := self._dismissal:
                wait = dismissal.trial_seconds
                until = None if wait is None else clock.wall() + wait
                self._stand(Standing(dismissal.standing, dismissal.why, until))
                pause, whys = max(dismissal.retry_seconds, pause), {}
            elif not node.meter.ran_out.is_set():
                if whys.get(coordinator) != why:
                    log.info("waiting for a coordinator", extra={"url": coordinator, "why": why})
                whys[coordinator] = why
                node.standing = Standing(NOT_JOINED, "; ".join(map(": ".join, whys.items())))
                if self._credentials.is_invited and clock.monotonic() > heard_at + _EAGER_SECONDS:
                    pause = random.uniform(pause, _SLOW_RETRY_SECONDS)
            await asyncio.sleep(0 if node.meter.is_capped else pause)

    async def _wait_out_cap(self) -> None:
        meter = self._node.meter
        if meter.is_capped:
            why = f"its monthly cap of {meter.cap:,} bytes has no room for more viewers"
            self._stand(Standing(CAPPED, why, meter.next_month.timestamp()))
        await meter.until_room()

    def _stand(self, standing: Standing) -> None:
        if standing[:2] != self._node.standing[:2]:
            log.warning(standing.name, extra={"why": standing.why})
        self._node.standing = standing

    def _explain(self, error: Exception, coordinator: str) -> str:
        """A failed handshake is never quoted, since its request has the key."""
        if not isinstance(error, aiohttp.ClientResponseError):
            return why_unreachable(error)
        if error.status != 401:
            return (
                "it does not lead its region" if error.status == 503 else f"status {error.status}"
            )
        if self._credentials.is_invited:
            raise InputError(f"{coordinator} did not issue this key; check --key") from None
        raise InputError(
            f"{coordinator} refused this token; set EDGECDN_TOKEN to the cluster's"
        ) from None

    async def _take_seats(self, welcome: Welcome) -> None:
        await self._node.take_seats(welcome)
        if welcome.is_trial:
            log.info("on trial")
            return
        self._node.standing = Standing(JOINED)
        classes = dict(Counter(seat.server_class for seat in welcome.seats))
        log.info("joined", extra={"coordinator": welcome.coordinator_url, "servers": classes})

    async def _converse(self, http: aiohttp.ClientSession, coordinator: str) -> None:
        async with asyncio.timeout(_DIAL_SECONDS * (1 + 2 * self._credentials.is_invited)):
            socket = await http.ws_connect(
                f"{coordinator}/internal/link",
                headers=bearer(self._credentials.bearer),
                max_msg_size=MAX_FRAME_BYTES,
                timeout=aiohttp.ClientWSTimeout(ws_close=0.2),
            )
        try:
            url = await asyncio.to_thread(self._listener.url, coordinator)
            peer = socket.get_extra_info("peername")
            host = None if not peer or is_loopback(peer[0]) else URL(coordinator).raw_host
            self._node.outbox = outbox = Outbox(FROM_EDGE)
            hello = FROM_EDGE.dump_json([self._node.hello(url)])
            while self._credentials.is_invited and not is_modest(hello) and self._node.shed():
                hello = FROM_EDGE.dump_json([self._node.hello(url)])
            if len(hello) > MAX_FRAME_BYTES:
                raise InputError(
                    f"the list of this process's replicas is over {MAX_FRAME_BYTES >> 20} MiB;"
                    " spread its servers over more processes"
                )
            await socket.send_bytes(hello)
            await race(outbox.pump(socket.send_bytes), self._obey(socket, host), self._run_out())
        finally:
            self._node.outbox = None
            await socket.close(code=messages.CAPPED if self._node.meter.is_capped else 1000)

    async def _run_out(self) -> None:
        await self._node.meter.ran_out.wait()
        await asyncio.sleep(_RETRY_SECONDS / 2)  # So that a refusal is still reported.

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
                            order.coordinator_url = from_here(order.coordinator_url)
                            await self._take_seats(order)
                        case Dismissal():
                            self._dismissal = order
                            return
            if frame.type == aiohttp.WSMsgType.CLOSE and frame.data == 1008:
                raise InputError(f"the coordinator turned this edge away: {frame.extra}")
        finally:
            await copies.close()
