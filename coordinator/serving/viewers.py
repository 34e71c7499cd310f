"""A viewer's request at the coordinator: look up, route, and then redirect or relay."""

import functools
from collections import Counter
from collections.abc import Callable

from cdn_core.http_caching.conditions import SELECTING
from cdn_core.protocol.routes import ANYWHERE, ASKED_BY, Reroute
from cdn_core.protocol.urls import CONTENT, RELAY
from cdn_core.serving.delivery import Response, deliver
from cdn_core.serving.failover import Failover
from cdn_core.serving.heads import head_for
from cdn_core.serving.holder import MAX_PROXIED
from cdn_core.serving.methods import answer_other_method
from cdn_core.serving.remote import Peers
from cdn_core.web.connection import Work
from cdn_core.web.request import Request
from cdn_core.web.response_writer import ResponseWriter
from coordinator.catalog.catalog import Entry, Outcome
from coordinator.data_center_client import DataCenterClient
from coordinator.leading.leadership import Leadership
from coordinator.routing.region import Region
from coordinator.serving.follower import Follower


class ViewerRoutes:
    def __init__(
        self,
        leadership: Leadership,
        follower: Follower,
        data_center: DataCenterClient,
        peers: Peers,
    ) -> None:
        self.handlers = {CONTENT: self.handle, RELAY: self.handle}
        self.lookups = Counter[Outcome]()
        self._leadership, self._follower = leadership, follower
        self._data_center, self._peers = data_center, peers
        self._relayed = 0

    def handle(self, request: Request, writer: ResponseWriter) -> Work | None:
        if request.method not in ("GET", "HEAD"):
            answer_other_method(request, writer)
            return None
        spelled, region = request.target.split("/", 2)[2], self._leadership.region
        if region and (entry := region.catalog.find_fresh(spelled, request.headers)):
            self.lookups[Outcome.HIT] += 1
            return self._route(region, request, writer, entry)
        return self._look_up(request, writer, spelled)

    async def reroute(self, asked: Reroute) -> str | None:
        """Raises ForgedError or ValueError unless the URL is a route of this cluster's."""
        if region := self._leadership.region:
            return region.router.reroute(asked)
        return await self._follower.reroute(asked)

    async def _look_up(self, request: Request, writer: ResponseWriter, spelled: str) -> None:
        work = None
        if region := self._leadership.region:
            lookup = self._data_center.lookup_for(request, spelled)
            outcome, found = await region.catalog.look_up(lookup)
            self.lookups[outcome] += 1
            if isinstance(found, Response):
                status = found.head.status
                count = functools.partial(
                    region.router.count_bypass, spelled, request.method, status
                )
                return await _deliver_counted(writer, found, count)
            if region is self._leadership.region:
                work = self._route(region, request, writer, found)
                return await work if work else None
        # This coordinator does not lead, or has stopped leading while the request waited.
        routed = await self._follower.route(request, spelled)
        if isinstance(routed, Response):
            return await deliver(writer, routed)
        work = self._send_to(request, writer, routed)
        return await work if work else None

    def _route(
        self, region: Region, request: Request, writer: ResponseWriter, entry: Entry
    ) -> Work | None:
        asked = entry.size
        if request.method == "HEAD" or not asked or not SELECTING.isdisjoint(request.headers):
            status, fields, start, stop = head_for(
                request, entry.content, entry.packed_headers, entry.age
            )
            if not (asked := stop - start):
                # The catalog has the answer, so no server need be held for it.
                region.router.log_answer(entry, request.method, status)
                writer.respond(status, fields)
                return None
        url = region.router.route(entry, asked, request.headers.get(ASKED_BY, ANYWHERE))
        return self._send_to(request, writer, url)

    def _send_to(self, request: Request, writer: ResponseWriter, url: str) -> Work | None:
        if request.target.startswith(RELAY) and self._relayed < MAX_PROXIED:
            return self._relay(request, writer, url)
        # A holder that asks in a viewer's place knows best by which name the viewer has come.
        writer.redirect(url if ASKED_BY in request.headers else request.reachable(url))
        return None

    async def _relay(self, request: Request, writer: ResponseWriter, url: str) -> None:
        self._relayed += 1
        try:
            failover = Failover(url, self.reroute, self._peers.open)
            await deliver(writer, await failover.proxy(request, self._peers))
        finally:
            self._relayed -= 1


async def _deliver_counted(
    writer: ResponseWriter, response: Response, count: Callable[[int], None]
) -> None:
    try:
        await deliver(writer, response)
    finally:
        count(writer.sent_bytes)
