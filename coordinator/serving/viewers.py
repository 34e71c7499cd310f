"""A viewer's request at the coordinator: look up, route, and then redirect or relay."""

import functools
from collections import Counter

from cdn_core.http_caching.conditions import Head
from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import ANY_ORIGIN, OWN_PREFIX
from cdn_core.http_caching.storability import NotStored
from cdn_core.protocol.routes import (
    ANYWHERE,
    ASKED_BY,
    AVOID,
    CENTRAL,
    MAX_AVOIDED,
    SITE,
    SITE_URL,
    SLICES,
    Reroute,
)
from cdn_core.protocol.urls import CONTENT, RELAY
from cdn_core.scenario.zones import NO_ZONE
from cdn_core.serving.delivery import Response, deliver
from cdn_core.serving.failover import Failover
from cdn_core.serving.heads import cache_status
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
from coordinator.routing.router import Asker
from coordinator.serving.advice import Advisor
from coordinator.serving.follower import Follower
from coordinator.serving.locator import UNLOCATED, Locator, Viewer
from coordinator.serving.multipart import multipart
from coordinator.serving.routes import Route, route_of, with_slice_fields
from coordinator.serving.writes import write


class ViewerRoutes:
    def __init__(
        self,
        leadership: Leadership,
        follower: Follower,
        locator: Locator,
        data_center: DataCenterClient,
        peers: Peers,
        viewer_url: str | None,
    ) -> None:
        self.handlers = {CONTENT: self.handle, RELAY: self.handle}
        self.lookups = Counter[Outcome]()
        self._leadership, self._follower, self._locator = leadership, follower, locator
        self._data_center, self._peers, self._viewer_url = data_center, peers, viewer_url
        self._relayed = 0
        self._advised: tuple[Region, Advisor] | None = None

    def handle(self, request: Request, writer: ResponseWriter) -> Work | None:
        spelled, region = request.target.split("/", 2)[2], self._leadership.region
        viewer = self._locator.locate(request) if self._locator.has_zones else UNLOCATED
        if request.target.startswith(RELAY) and self._relayed < MAX_PROXIED:
            viewer = viewer._replace(via=viewer.via or CENTRAL)
        if request.method not in ("GET", "HEAD"):
            if self._data_center.rules.allow_writes(spelled):
                return self._write(request, writer, spelled, viewer)
            answer_other_method(request, writer)
            return None
        if region and (entry := region.catalog.find_fresh(spelled, request.headers)):
            self.lookups[Outcome.HIT] += 1
            return self._route(region, request, writer, entry, viewer)
        return self._look_up(request, writer, spelled, viewer)

    def handle_site(self, request: Request, writer: ResponseWriter) -> Work | None:
        """On the viewer port, every path is a content's, and no request comes from a service."""
        own = {
            name: value
            for name, value in request.headers.items()
            if name in (SLICES, AVOID) or not name.startswith(OWN_PREFIX)
        }
        request.target, request.headers = CONTENT + request.target[1:], own | {SITE: "1"}
        return self.handle(request, writer)

    async def reroute(self, asked: Reroute) -> str | None:
        """Raises ForgedError or ValueError unless the URL is a route of this cluster's.

        If only the data center can send the rest of a body, this waits for it to restart.
        """
        session = self._data_center.status.session
        url = await self._reroute(asked)
        may_wait = not url and asked.rest and session in asked.failed
        if may_wait and await self._data_center.until_restarted(session):
            return await self._reroute(asked)
        return url

    async def _reroute(self, asked: Reroute) -> str | None:
        if region := self._leadership.region:
            return region.rerouter.reroute(asked)
        return await self._follower.reroute(asked)

    def advisor(self, region: Region) -> Advisor:
        if self._advised is None or self._advised[0] is not region:
            self._advised = region, Advisor(region.counters)
        return self._advised[1]

    async def _look_up(
        self, request: Request, writer: ResponseWriter, spelled: str, viewer: Viewer
    ) -> None:
        work = None
        if region := self._leadership.region:
            lookup = self._data_center.lookup_for(request, spelled, self._locator.tag_of(viewer))
            advisor = self.advisor(region)
            outcome, found, why = await region.catalog.look_up(lookup)
            self.lookups[outcome] += 1
            if isinstance(found, Response):
                return await self._pass(region, request, writer, found, why, viewer)
            if region is self._leadership.region:
                before = region.counters.bytes
                work = self._route(region, request, writer, found, viewer)
                if why and (asked := region.counters.bytes - before):
                    advisor.count(why, spelled, asked)
                return await work if work else None
        # This coordinator does not lead, or has stopped leading while the request waited.
        routed = await self._follower.route(request, spelled, viewer)
        if isinstance(routed, Response):
            return await deliver(writer, routed)
        work = self._send_to(request, writer, routed, viewer)
        return await work if work else None

    async def _write(
        self, request: Request, writer: ResponseWriter, spelled: str, viewer: Viewer
    ) -> None:
        if (region := self._leadership.region) is None:
            return await deliver(writer, await self._follower.write(request, spelled, viewer))
        lookup = self._data_center.lookup_for(request, spelled, self._locator.tag_of(viewer))
        response = await write(lookup, request.body, region.catalog, self._data_center)
        return await self._pass(region, request, writer, response, None, viewer)

    async def _pass(
        self,
        region: Region,
        request: Request,
        writer: ResponseWriter,
        response: Response,
        why: NotStored | None,
        viewer: Viewer,
    ) -> None:
        """Deliver a response that is for this viewer alone."""
        spelled, head = request.target.split("/", 2)[2], self._with_site_url(request, response.head)
        try:
            await deliver(writer, response._replace(head=head))
        finally:
            region.router.count_bypass(
                spelled,
                request.method,
                head.status,
                writer.sent_bytes,
                viewer.zone,
                self._locator.for_log(viewer),
            )
            if why and request.method == "GET":
                self.advisor(region).count(why, spelled, writer.sent_bytes)

    def _with_site_url(self, request: Request, head: Head) -> Head:
        """Tell a holder where to send a viewer to whom it cannot pass this answer on."""
        if self._viewer_url and ASKED_BY in request.headers:
            return head._replace(fields=[*head.fields, (SITE_URL, self._viewer_url)])
        return head

    def _route(
        self, region: Region, request: Request, writer: ResponseWriter, entry: Entry, viewer: Viewer
    ) -> Work | None:
        issue, headers = region.router.plain_routes[viewer.zone], request.headers
        is_special = (
            viewer.via or self._locator.is_logged or ASKED_BY in headers or AVOID in headers
        )
        if issue is None or is_special:
            named = headers.get(AVOID)
            avoided = named.split(maxsplit=MAX_AVOIDED)[:MAX_AVOIDED] if named else ()
            near, to = headers.get(ASKED_BY) or ANYWHERE, region.router.destination(*viewer)
            asker = Asker(near, avoided, False, None, to, self._locator.for_log(viewer))
            issue = functools.partial(region.router.route, asker=asker)
        routed = route_of(request, entry, issue)
        if SLICES in headers:
            routed = with_slice_fields(routed, request, entry, region.catalog.find)
        if isinstance(routed, Route):
            return self._send_to(request, writer, routed, viewer)
        # The catalog has the answer, so no server need be held for it.
        region.router.log_answer(
            entry, request.method, routed.status, self._locator.for_log(viewer)
        )
        writer.respond(routed.status, self._with_site_url(request, routed).fields)
        return None

    def _send_to(
        self, request: Request, writer: ResponseWriter, route: Route, viewer: Viewer
    ) -> Work | None:
        url, cors, must_relay, parts, about_slice = route
        if must_relay or parts or (viewer.via and request.target.startswith(RELAY)):
            if self._relayed < MAX_PROXIED:
                return self._relay(request, writer, route)
            # A route that was made for relaying has no seal, so no viewer of a zone may see it.
            if must_relay or parts or viewer.zone != NO_ZONE:
                why = "too many responses are being relayed"
                raise HttpError(503, why, ("retry-after", "1"), cache_status("passed"))
        if about_slice:
            cors = [*([ANY_ORIGIN] if cors is None else cors), *about_slice]
        # A holder that asks in a viewer's place knows best by which name the viewer has come.
        writer.redirect(url if ASKED_BY in request.headers else request.reachable(url), cors)
        return None

    async def _relay(self, request: Request, writer: ResponseWriter, route: Route) -> None:
        self._relayed += 1
        try:
            if route.parts:
                response = await multipart(route.url, route.parts, self.reroute, self._peers)
            else:
                failover = Failover(route.url, self.reroute, self._peers.open)
                response = await failover.proxy(request, self._peers)
            await deliver(writer, response)
        finally:
            self._relayed -= 1
