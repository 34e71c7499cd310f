"""Serving any content to whoever has a ticket for it."""

import asyncio
import logging
from collections.abc import Iterator

from prometheus_client.core import Metric
from starlette.types import Receive, Scope, Send

from cdn_core.errors import InputError
from cdn_core.protocol.contents import DamagedError
from cdn_core.protocol.tickets import COPY, REST, SEED, Doorkeeper, Signer
from cdn_core.scenario.schema import Scenario
from cdn_core.web.delivery import check_in, deliver
from cdn_core.web.metrics import counter, counters, gauge
from cdn_core.web.replies import refuse
from data_center.catalog import Catalog
from data_center.leaders import Leaders
from data_center.shortfalls import Shortfalls

log = logging.getLogger(__name__)

_COUNTED_AS = {COPY: "origin_copies", SEED: "placement_copies", REST: "resumptions"}


class DataCenter:
    def __init__(self, scenario: Scenario, token: str) -> None:
        self.token = token
        self.doorkeeper = Doorkeeper(Signer(token))
        self.catalog = Catalog(scenario)
        self.leaders, self.shortfalls = Leaders(), Shortfalls()
        self._scenario = scenario
        self._reloading = asyncio.Lock()
        self._requests = dict.fromkeys(("losses", *_COUNTED_AS.values()), 0)
        self._sent_bytes = self._origin_bytes = self._streams = 0

    async def run(self) -> None:
        log.info("serving", extra={"contents": len(self.catalog.blobs)})
        await asyncio.Future()

    async def drain(self) -> None:
        log.info("draining", extra={"streams": self._streams})

    async def reload(self) -> None:
        async with self._reloading:
            self.catalog = await asyncio.to_thread(Catalog, self._scenario, self.catalog)

    async def serve_content(
        self, scope: Scope, receive: Receive, send: Send, region: str, content_id: str
    ) -> None:
        coordinator = self.leaders.url(region)
        ticket = await check_in(scope, send, content_id, self.doorkeeper, coordinator)
        if ticket is None:
            return
        self._requests[_COUNTED_AS.get(ticket.purpose, "losses")] += 1
        self._streams += 1
        try:
            if self.catalog.has_changed(content_id):
                await self.reload()
            blob = self.catalog.blobs.get(content_id)
            if blob is None:
                await refuse(send, 404, "no such content")
            else:
                delivery = await deliver(scope, receive, send, blob, ticket, [])
                self.shortfalls.note(region, ticket, delivery)
                self._sent_bytes += delivery.sent_bytes
                self._origin_bytes += delivery.sent_bytes * (ticket.purpose != SEED)
        except (DamagedError, InputError) as error:
            log.warning("a file changed while it was read", extra={"why": str(error)})
            await refuse(send, 503, "this content is being changed", (b"retry-after", b"1"))
        finally:
            self._streams -= 1

    def stats(self) -> dict[str, int]:
        return {
            **self._requests,
            "contents": len(self.catalog.blobs),
            "open_streams": self._streams,
            "sent_bytes": self._sent_bytes,
            "origin_bytes": self._origin_bytes,
        }

    def metrics(self) -> Iterator[Metric]:
        yield counters("data_center_requests", "Requests admitted.", "kind", self._requests)
        yield counter("data_center_sent_bytes", "Body bytes sent.", self._sent_bytes)
        yield gauge("data_center_open_streams", "Responses under way.", self._streams)
        yield gauge("data_center_contents", "Contents in the catalog.", len(self.catalog.blobs))

    def why_not_ready(self) -> list[str]:
        return []
