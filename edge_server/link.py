"""Keeping a WebSocket open to whichever coordinator leads the region."""

import asyncio
import contextlib
import itertools
import logging
import random
from collections.abc import Sequence

import aiohttp
from yarl import URL

from cdn_core import clock
from cdn_core.errors import InputError
from cdn_core.protocol import edge_link
from cdn_core.protocol.cluster_token import bearer
from cdn_core.protocol.edge_link import (
    FROM_EDGE,
    MAX_FRAME_BYTES,
    TO_EDGE,
    Dismissal,
    Welcome,
    is_modest,
)
from cdn_core.protocol.outbox import Outbox
from cdn_core.tasks import race
from cdn_core.web.addresses import Listener, is_loopback
from cdn_core.web.client import NETWORK_ERRORS, HttpClient
from cdn_core.web.trust_store import why_unreachable
from edge_server.credentials import Credentials
from edge_server.link_state import CAPPED, JOINED, NOT_JOINED, LinkState, Status
from edge_server.offer import cap_of_seats
from edge_server.orders import OrderHandler
from edge_server.storage.monthly_quota import MonthlyQuota

log = logging.getLogger(__name__)

_SILENCE_SECONDS = 5 * edge_link.HEARTBEAT_SECONDS
_DIAL_SECONDS = 1
_RETRY_SECONDS = 0.1
_EAGER_SECONDS, _SLOW_RETRY_SECONDS = 15, 2
"""An invited edge dials less often once no failover can explain the silence."""


class Link:
    def __init__(
        self,
        state: LinkState,
        orders: OrderHandler,
        quota: MonthlyQuota,
        http: HttpClient,
        credentials: Credentials,
        listener: Listener,
    ) -> None:
        self._state, self._orders, self._quota = state, orders, quota
        self._http, self._credentials, self._listener = http, credentials, listener
        self._dismissal: Dismissal | None = None
        self._url = self._passed_url = ""
        """The URL in the latest hello, and the URL with which this edge has last been welcome."""

    async def stay_linked(self, coordinators: Sequence[str]) -> None:
        """Try each coordinator in turn, since only the one that leads the region accepts."""
        state, heard_at, whys = self._state, clock.monotonic(), dict[str, str]()
        turns, coordinator = itertools.cycle(coordinators), ""
        while True:
            # A coordinator that has dismissed this edge leads, and has yet to give it a trial.
            coordinator = coordinator if self._dismissal else next(turns)
            await self._wait_out_cap()
            self._dismissal, pause, why = None, _RETRY_SECONDS, "the link has ended"
            try:
                await self._converse(coordinator)
                heard_at = clock.monotonic()
            except NETWORK_ERRORS as error:
                why = self._explain(error, coordinator)
            if state.status.name == JOINED:
                heard_at, whys, self._passed_url = clock.monotonic(), {}, self._url
            if dismissal := self._dismissal:
                wait, self._passed_url = dismissal.trial_seconds, ""
                until = None if wait is None else clock.wall() + wait
                self._change_status(Status(dismissal.standing, dismissal.why, until))
                pause, whys = max(dismissal.retry_seconds, pause), {}
            elif not self._quota.ran_out.is_set():
                if whys.get(coordinator) != why:
                    log.info("waiting for a coordinator", extra={"url": coordinator, "why": why})
                whys[coordinator] = why
                state.status = Status(NOT_JOINED, "; ".join(map(": ".join, whys.items())))
                if self._credentials.is_invited and clock.monotonic() > heard_at + _EAGER_SECONDS:
                    pause = random.uniform(pause, _SLOW_RETRY_SECONDS)
            await asyncio.sleep(0 if self._quota.is_capped else pause)

    async def _wait_out_cap(self) -> None:
        quota = self._quota
        if quota.is_capped:
            why = f"its monthly cap of {quota.cap:,} bytes has no room for more viewers"
            self._change_status(Status(CAPPED, why, quota.next_month.timestamp()))
        await quota.until_room()

    def _change_status(self, status: Status) -> None:
        if status[:2] != self._state.status[:2]:
            log.warning(status.name, extra={"why": status.why})
        self._state.status = status

    def _explain(self, error: Exception, coordinator: str) -> str:
        """A failed handshake is never quoted, since its request has the key."""
        if not isinstance(error, aiohttp.ClientResponseError):
            return why_unreachable(error)
        if error.status == 503:
            return "it does not lead its region"
        if error.status != 401:
            return f"status {error.status}"
        if self._credentials.is_invited:
            raise InputError(f"{coordinator} did not issue this key; check --key") from None
        raise InputError(
            f"{coordinator} refused this token; set EDGECDN_TOKEN to the cluster's"
        ) from None

    async def _converse(self, coordinator: str) -> None:
        async with asyncio.timeout(_DIAL_SECONDS * (1 + 2 * self._credentials.is_invited)):
            socket = await self._http.ws_connect(
                f"{coordinator}/internal/link",
                headers=bearer(self._credentials.bearer),
                max_msg_size=MAX_FRAME_BYTES,
                timeout=aiohttp.ClientWSTimeout(ws_close=0.2),
            )
        try:
            self._url = await asyncio.to_thread(self._listener.url, coordinator)
            peer = socket.get_extra_info("peername")
            host = None if not peer or is_loopback(peer[0]) else URL(coordinator).raw_host
            self._state.connect(outbox := Outbox(FROM_EDGE))
            await socket.send_bytes(self._hello(self._address_check(is_remote=bool(host))))
            await race(outbox.pump(socket.send_bytes), self._listen(socket, host), self._run_out())
        finally:
            self._state.outbox = None
            self._orders.copier.call_off_all()
            await socket.close(code=edge_link.CAPPED if self._quota.is_capped else 1000)

    def _address_check(self, *, is_remote: bool) -> edge_link.AddressCheck:
        # A container's port that is published on its host's loopback is not on the coordinator's.
        is_published = is_remote and self._listener.advertised and _is_on_loopback(self._url)
        if is_published or not self._credentials.is_checked:
            log.info("the coordinator will not check this edge's URL", extra={"url": self._url})
            return "never"
        return "later" if self._url == self._passed_url else "first"

    def _hello(self, address_check: edge_link.AddressCheck) -> bytes:
        def frame() -> bytes:
            message = self._orders.hello(self._url, in_parts=not self._credentials.is_invited)
            message.address_check = address_check
            return FROM_EDGE.dump_json([message])

        hello = frame()
        while self._credentials.is_invited and not is_modest(hello) and self._orders.host.shed():
            hello = frame()
        return hello

    async def _run_out(self) -> None:
        await self._quota.ran_out.wait()
        await asyncio.sleep(_RETRY_SECONDS / 2)  # So that a refusal is still reported.

    async def _listen(self, socket: aiohttp.ClientWebSocketResponse, host: str | None) -> None:
        while (frame := await socket.receive(_SILENCE_SECONDS)).type == aiohttp.WSMsgType.BINARY:
            for order in TO_EDGE.validate_json(frame.data):
                if isinstance(order, Dismissal):
                    self._dismissal = order
                    return
                if isinstance(order, Welcome) and not self._quota.has_own_cap:
                    self._quota.adopt_cap(cap_of_seats(order.seats))
                await self._orders.obey(order, host)
        if frame.type == aiohttp.WSMsgType.CLOSE and frame.data == 1008:
            raise InputError(f"the coordinator turned this edge away: {frame.extra}")


def _is_on_loopback(url: str) -> bool:
    host = URL(url).host or ""
    with contextlib.suppress(ValueError):
        return is_loopback(host)
    return host == "localhost"
