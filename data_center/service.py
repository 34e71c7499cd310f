"""Serving any content to whoever has a ticket for it, from a catalog or from an origin."""

import asyncio
import functools
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator

from prometheus_client.core import Metric
from starlette.types import Receive, Scope, Send

from cdn_core.errors import InputError
from cdn_core.protocol.contents import DamagedError
from cdn_core.protocol.editions import Look
from cdn_core.protocol.tickets import COPY, PROBE, REST, SEED, Doorkeeper, Signer, Ticket
from cdn_core.scenario.schema import Scenario
from cdn_core.web.delivery import Delivery, check_in, deliver
from cdn_core.web.metrics import counter, counters, gauge
from cdn_core.web.replies import refuse
from data_center import forwarding
from data_center.catalog import Catalog
from data_center.gateway import Gateway
from data_center.leaders import Leaders
from data_center.shortfalls import Shortfalls

log = logging.getLogger(__name__)

_COUNTED_AS = {
    COPY: "origin_copies",
    SEED: "placement_copies",
    REST: "resumptions",
    PROBE: "probes",
}


class DataCenter(ABC):
    def __init__(self, token: str) -> None:
        self.token = token
        self.doorkeeper = Doorkeeper(Signer(token))
        self.leaders, self.shortfalls = Leaders(), Shortfalls()
        self._requests = dict.fromkeys(("losses", *_COUNTED_AS.values()), 0)
        self._sent_bytes = self._streams = 0

    @property
    @abstractmethod
    def catalog_version(self) -> str: ...

    async def run(self) -> None:
        log.info("serving", extra={"contents": self.stats()["contents"]})
        await asyncio.Future()

    async def drain(self) -> None:
        log.info("draining", extra={"streams": self._streams})

    async def serve_content(
        self, scope: Scope, receive: Receive, send: Send, region: str, content_id: str
    ) -> None:
        coordinator = functools.partial(self.leaders.url, region)
        ticket = await check_in(scope, send, content_id, self.doorkeeper, coordinator)
        if ticket is None:
            return
        self._requests[_COUNTED_AS.get(ticket.purpose, "losses")] += 1
        self._streams += 1
        try:
            sent = await self._serve(scope, receive, send, region, content_id, ticket)
            self._sent_bytes += sent
        finally:
            self._streams -= 1

    def stats(self) -> dict[str, int]:
        return {**self._requests, "open_streams": self._streams, "sent_bytes": self._sent_bytes}

    def metrics(self) -> Iterator[Metric]:
        stats = self.stats()
        yield counters("data_center_requests", "Requests admitted.", "kind", self._requests)
        yield counter("data_center_sent_bytes", "Body bytes sent.", self._sent_bytes)
        yield gauge("data_center_open_streams", "Responses under way.", self._streams)
        yield gauge("data_center_contents", "Contents that it has now.", stats["contents"])

    def why_not_ready(self) -> list[str]:
        return []

    @abstractmethod
    async def _serve(
        self, scope: Scope, receive: Receive, send: Send, region: str, name: str, ticket: Ticket
    ) -> int:
        """Returns the bytes sent."""


class CatalogCenter(DataCenter):
    def __init__(self, scenario: Scenario, token: str) -> None:
        super().__init__(token)
        self.catalog, self._scenario = Catalog(scenario), scenario
        self._reloading = asyncio.Lock()
        self._origin_bytes = 0

    @property
    def catalog_version(self) -> str:
        return self.catalog.version

    async def reload(self) -> None:
        async with self._reloading:
            self.catalog = await asyncio.to_thread(Catalog, self._scenario, self.catalog)

    def stats(self) -> dict[str, int]:
        own = {"contents": len(self.catalog.blobs), "origin_bytes": self._origin_bytes}
        return super().stats() | own

    async def _serve(
        self, scope: Scope, receive: Receive, send: Send, region: str, name: str, ticket: Ticket
    ) -> int:
        try:
            if self.catalog.has_changed(name):
                await self.reload()
            if (blob := self.catalog.blobs.get(name)) is not None:
                delivery = await deliver(scope, receive, send, blob, ticket, [])
                self.shortfalls.note(region, ticket, delivery)
                self._origin_bytes += delivery.sent_bytes * (ticket.purpose not in (SEED, PROBE))
                return delivery.sent_bytes
            await refuse(send, 404, "no such content")
        except (DamagedError, InputError) as error:
            log.warning("a file changed while it was read", extra={"why": str(error)})
            await refuse(send, 503, "this content is being changed", (b"retry-after", b"1"))
        return 0


class GatewayCenter(DataCenter):
    def __init__(self, scenario: Scenario, token: str) -> None:
        super().__init__(token)
        self.gateway = Gateway(scenario.catalog)

    @property
    def catalog_version(self) -> str:
        return self.gateway.version

    async def run(self) -> None:
        try:
            await super().run()
        finally:
            await self.gateway.close()

    async def look(self, look: Look, receive: Receive, send: Send) -> None:
        sent = await forwarding.serve_look(self.gateway, look, receive, send)
        self._sent_bytes += sent

    def stats(self) -> dict[str, int]:
        return super().stats() | {
            "contents": len(self.gateway.spools.by_version),
            "origin_bytes": self.gateway.origin_bytes,
            "origin_requests": self.gateway.upstream.requests,
        }

    def metrics(self) -> Iterator[Metric]:
        yield from super().metrics()
        gateway = self.gateway
        yield counter("gateway_requests", "Requests to the origin.", gateway.upstream.requests)
        yield counter("gateway_bytes", "Body bytes from the origin.", gateway.origin_bytes)

    async def _serve(
        self, scope: Scope, receive: Receive, send: Send, region: str, name: str, ticket: Ticket
    ) -> int:
        sent = await forwarding.serve_ticket(
            self.gateway, scope, receive, send, region, name, ticket
        )
        self.shortfalls.note(region, ticket, Delivery(sent, 0))
        return sent
