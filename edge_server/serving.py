"""Answering a viewer at an edge: from a replica, from a fill, or else from another service."""

import contextlib
import functools
from collections.abc import Iterator

from cdn_core.http_caching.conditions import SELECTING, Head, select
from cdn_core.http_caching.errors import HttpError
from cdn_core.protocol.contents import Content
from cdn_core.protocol.edge_link import Released
from cdn_core.protocol.routes import ANYWHERE, PEER, SITE
from cdn_core.protocol.tickets import (
    COPY,
    HIT,
    LEAD,
    PROBE,
    REFUSED,
    REST,
    Ticket,
    TicketVerifier,
    ticket_in,
)
from cdn_core.protocol.urls import before_ticket, parse_target
from cdn_core.serving.delivery import UNKNOWN_STOP, Leg, Response, deliver
from cdn_core.serving.failover import Failover
from cdn_core.serving.heads import cache_status, holders_head, stored_fields_of
from cdn_core.serving.holder import AddressOf, Holder, ViewerRequest
from cdn_core.serving.remote import Peers
from cdn_core.serving.route_client import RouteClient
from cdn_core.storage.source import EmptySource, SourceError
from cdn_core.web.connection import Work
from cdn_core.web.response_writer import render
from edge_server.host import Host
from edge_server.link_state import LinkState
from edge_server.response_routes import ResponseRoutes
from edge_server.statistics import Statistics
from edge_server.storage.monthly_quota import MonthlyQuota
from edge_server.streams import Stream

_NOT_PLAIN = SELECTING | {PEER, SITE, "origin"}


class EdgeHolder(Holder):
    def __init__(
        self,
        verifier: TicketVerifier,
        peers: Peers,
        address_of: AddressOf,
        credential: str,
        host: Host,
        link: LinkState,
        quota: MonthlyQuota,
        statistics: Statistics,
    ) -> None:
        super().__init__(verifier, peers, address_of)
        self._host, self._link, self._quota, self._statistics = host, link, quota, statistics
        self.route_client = RouteClient(peers.http, lambda: link.coordinator_url, credential)

    def claim(self, ticket: Ticket, content_id: str, is_shared: bool = False) -> Stream:
        return Stream(self._host, self._link, self._statistics, ticket, content_id, is_shared)

    def routes(self, region: str) -> RouteClient:
        return self.route_client

    def near(self, viewer: ViewerRequest, ticket: Ticket) -> str:
        if self._quota.is_capped:
            return ANYWHERE
        return f"{self._host.name}/{ticket.server} {ticket.audience}.{ticket.serial}"

    @property
    def exclusive_zone(self) -> str | None:
        return self._host.exclusive_zone

    def name_as_proxy(self, viewer: ViewerRequest) -> str:
        return f"{self._host.name}/{viewer.ticket.server if viewer.ticket else 0}"

    def decline(self, ticket: Ticket) -> None:
        self._link.report(Released(ticket.serial, "declined"))

    async def find_route(self, viewer: ViewerRequest) -> None:
        """While no coordinator answers, another address's ticket leads to the data center."""
        is_anothers = viewer.ticket and viewer.ticket.viewer and not self.has_own_ticket(viewer)
        if not (is_anothers and (fallback := self.fallback_url(viewer.url, REFUSED))):
            return await super().find_route(viewer)
        if self._link.outbox is not None:
            try:
                return await super().find_route(viewer)
            except HttpError:
                if viewer.writer.response_started:
                    raise
        return viewer.writer.redirect(viewer.request.reachable(fallback))

    def serve(self, viewer: ViewerRequest, ticket: Ticket) -> Work | None:
        viewer.ticket = ticket
        if not (ticket.service or self._quota.cap) and self._send_at_once(viewer, ticket):
            return None
        return self._serve(viewer, ticket, self.claim(ticket, viewer.target.content_id))

    async def pass_on(self, viewer: ViewerRequest, response: Response) -> bool:
        if not self._quota.has_room(response.head.stop - response.head.start):
            return False
        self._statistics.proxied += 1
        return await self._deliver(viewer, response)

    @contextlib.contextmanager
    def failover(self, viewer: ViewerRequest, url: str) -> Iterator[Failover]:
        with contextlib.closing(self._routes_of(viewer, url)) as routes:
            yield routes.failover

    def fallback_url(self, url: str, use: str) -> str | None:
        """The data center's URL for the fallback ticket of a route to an edge."""
        center, fallback = self._link.data_center_url, ticket_in(url).fallback
        if not (center and fallback):
            return None
        target = parse_target(url)
        return f"{center}{before_ticket(target.content_id, target.spelled)}{use}.{fallback}"

    def _routes_of(self, viewer: ViewerRequest, url: str) -> ResponseRoutes:
        via = self.name_as_proxy(viewer)
        if (ticket := viewer.ticket) is None:
            return ResponseRoutes(self, url, -1, ANYWHERE, via)
        return ResponseRoutes(self, url, ticket.server, self.near(viewer, ticket), via)

    def _send_at_once(self, viewer: ViewerRequest, ticket: Ticket) -> bool:
        """Send a plain hit whose body is one small piece in RAM, which needs no task or loop."""
        headers, name, servers = viewer.request.headers, viewer.target.content_id, self._host.seated
        is_plain = (
            ticket.purpose == HIT and not ticket.slice_size and _NOT_PLAIN.isdisjoint(headers)
        )
        if not (is_plain and ticket.server < len(servers) and viewer.writer.is_writable):
            return False
        stored = (server := servers[ticket.server]).disk.replicas.get(name)
        is_full = server.busy_streams >= server.streams
        if is_full or stored is None or stored.content.version != ticket.version:
            return False
        content, body = stored.content, self._host.ram.at_hand(stored)
        if body is None or (server.limiter and not server.limiter.take_now(content.size)):
            return False
        lines = _plain_hit(ticket.packed_headers, content.digest, content.type, content.size)
        age = f"\r\nage: {ticket.age}" if ticket.packed_headers else ""
        viewer.writer.respond_rendered(f"{lines}\r\nx-edge-server: {server.name}{age}", body)
        self._quota.settle(0, content.size)
        self._statistics.sent_bytes += content.size
        self._statistics.count("served", name, content.size)
        self._link.report(Released(ticket.serial, "served", 0, content.size), server.release_batch)
        return True

    async def _serve(self, viewer: ViewerRequest, ticket: Ticket, stream: Stream) -> None:
        may_hand_on = stream.is_refusable = PEER not in viewer.request.headers
        routes = self._routes_of(viewer, viewer.url)
        try:
            await stream.take()
            if ticket.purpose == PROBE:
                response = await self._fetch_for_probe(viewer, ticket, stream)
            elif ticket.slice_size:
                response = await self._open_slices(viewer, stream, routes)
            else:
                response = self._open(viewer, stream, routes.failover)
            if await self._deliver(viewer, response):
                return
        except SourceError:
            if viewer.writer.response_started:
                raise
        finally:
            stream.release("abandoned" if viewer.writer.is_gone else "failed")
            routes.close()
        url = self.fallback_url(viewer.url, REFUSED)
        if url is None or not may_hand_on:
            raise HttpError(503, "this server cannot serve that now", ("retry-after", "1"))
        await self.hand_on(viewer, url)

    def _open(self, viewer: ViewerRequest, stream: Stream, failover: Failover) -> Response:
        content, source = stream.open()
        head = self._head(viewer, content, stream.ticket)

        async def next_leg(offset: int, error: SourceError | None) -> Leg:
            if error and not viewer.writer.response_started:
                raise error  # The viewer can still be handed on, which spares this edge's upload.
            return await failover.next_leg(head, offset, error)

        # A copy's ticket is good for no other route. If it breaks off, the copy fails.
        leg = stream.leg(source, head.start, head.stop)
        return Response(head, leg, None if stream.ticket.purpose == COPY else next_leg)

    async def _open_slices(
        self, viewer: ViewerRequest, stream: Stream, routes: ResponseRoutes
    ) -> Response:
        ticket, failover = stream.ticket, routes.failover
        head, span = self._head(viewer, ticket.content, ticket), ticket.span
        if not head.stop:
            return Response(head, stream.leg(EmptySource(), 0, 0))
        is_within = span.start <= head.start and head.stop <= span.stop and ticket.purpose != LEAD
        if is_within:
            return self._open(viewer, stream, failover)
        if ticket.purpose == COPY:
            raise SourceError("a copy's ticket is good for its own slice only")
        stream.is_refusable = False  # From here on, the coordinator hears of any other source.
        try:
            leg = routes.own_leg(stream, head.start, head.stop)
        except SourceError as error:
            leg = await failover.open(head, head.start, error)
        if leg.stop == head.start:
            leg = await failover.open(head, head.start, None)
        # The head tells where the first slice comes from.
        head = self._head(viewer, ticket.content, ticket._replace(purpose=failover.ticket.purpose))
        next_leg = functools.partial(failover.next_leg, head)
        return Response(head, failover.joined(head, head.start, leg), next_leg)

    def _head(self, viewer: ViewerRequest, content: Content, ticket: Ticket) -> Head:
        own_name = "x-edge-server", self._host.servers[ticket.server].name
        whole = ticket.content if ticket.slice_size else content
        return holders_head(viewer.request, whole, ticket, own_name)

    async def _fetch_for_probe(
        self, viewer: ViewerRequest, ticket: Ticket, stream: Stream
    ) -> Response:
        """A probe may ask for a content that this server no longer stores."""
        if (url := self.fallback_url(viewer.url, REST)) is None:
            raise SourceError("the data center is not known yet")
        wanted = [each for each in viewer.request.fields if each[0] == "range"]
        (head, leg, _), _ = await self.peers.ask(url, wanted)
        return Response(head, Leg(leg.source, leg.stop, release=stream.release))

    async def _deliver(self, viewer: ViewerRequest, response: Response) -> bool:
        """Send nothing and return False if the monthly cap has no room for all of the body."""
        quota, servers, writer = self._quota, self._host.servers, viewer.writer
        size = 0 if response.head.stop == UNKNOWN_STOP else response.head.stop - response.head.start
        index = viewer.ticket.server if viewer.ticket else 0
        limiter = servers[index % len(servers)].limiter if servers else None
        with contextlib.closing(response.leg.source):
            if not quota.reserve(size):
                return False
            try:
                if quota.cap and not await quota.write_ahead():
                    return False
                await deliver(writer, response, limiter)
            finally:
                quota.settle(size, writer.sent_bytes)
                self._statistics.sent_bytes += writer.sent_bytes
        return True


@functools.lru_cache(maxsize=4096)
def _plain_hit(packed_headers: str, digest: str, kind: str, size: int) -> str:
    """The part of the head that is the same in every plain hit of one version."""
    head = select("GET", {}, stored_fields_of(packed_headers, digest, kind), size)
    return render(200, [*head.fields, cache_status(HIT)])
