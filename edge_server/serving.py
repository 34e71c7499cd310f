"""Answering a viewer at an edge: from a replica, from a fill, or else from another service."""

import contextlib
import functools

from cdn_core.http_caching.conditions import SELECTING, select
from cdn_core.http_caching.errors import HttpError
from cdn_core.protocol.edge_link import Released
from cdn_core.protocol.routes import ANYWHERE, PEER, SITE, Reroute
from cdn_core.protocol.tickets import (
    COPY,
    HIT,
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
from cdn_core.serving.holder import Holder, ViewerRequest
from cdn_core.serving.remote import Peers
from cdn_core.serving.route_client import RouteClient
from cdn_core.storage.source import SourceError
from cdn_core.web.connection import Work
from cdn_core.web.response_writer import render
from edge_server.host import Host
from edge_server.link_state import LinkState
from edge_server.statistics import Statistics
from edge_server.storage.monthly_quota import MonthlyQuota
from edge_server.streams import Stream

_NOT_PLAIN = SELECTING | {PEER, SITE, "origin"}


class EdgeHolder(Holder):
    def __init__(
        self,
        verifier: TicketVerifier,
        peers: Peers,
        credential: str,
        host: Host,
        link: LinkState,
        quota: MonthlyQuota,
        statistics: Statistics,
    ) -> None:
        super().__init__(verifier, peers)
        self._host, self._link, self._quota, self._statistics = host, link, quota, statistics
        self._routes = RouteClient(peers.http, lambda: link.coordinator_url, credential)
        self._claim = functools.partial(Stream, host, link, statistics)

    def routes(self, region: str) -> RouteClient:
        return self._routes

    def near(self, viewer: ViewerRequest, ticket: Ticket) -> str:
        if self._quota.is_capped:
            return ANYWHERE
        return f"{self._host.name}/{ticket.server} {ticket.audience}.{ticket.serial}"

    def serve(self, viewer: ViewerRequest, ticket: Ticket) -> Work | None:
        viewer.ticket = ticket
        if not (ticket.service or self._quota.cap) and self._send_at_once(viewer, ticket):
            return None
        return self._serve(viewer, ticket, self._claim(ticket, viewer.target.content_id))

    async def pass_on(self, viewer: ViewerRequest, response: Response) -> bool:
        if not self._quota.has_room(response.head.stop - response.head.start):
            return False
        self._statistics.proxied += 1
        return await self._deliver(viewer, response)

    def _send_at_once(self, viewer: ViewerRequest, ticket: Ticket) -> bool:
        """Send a plain hit whose body is one small piece in RAM, which needs no task or loop."""
        headers, name, servers = viewer.request.headers, viewer.target.content_id, self._host.seated
        is_plain = ticket.purpose == HIT and _NOT_PLAIN.isdisjoint(headers)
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
        stream.is_refusable = PEER not in viewer.request.headers
        try:
            await stream.take()
            if ticket.purpose == PROBE:
                response = await self._fetch_for_probe(viewer, ticket, stream)
            else:
                response = self._open(viewer, ticket, stream)
            if await self._deliver(viewer, response):
                return
        except SourceError:
            if viewer.writer.response_started:
                raise
        finally:
            stream.release("abandoned" if viewer.writer.is_gone else "failed")
        url = self._fallback_url(viewer.url, REFUSED)
        if url is None or not stream.is_refusable:
            raise HttpError(503, "this server cannot serve that now", ("retry-after", "1"))
        await self.hand_on(viewer, url)

    def _open(self, viewer: ViewerRequest, ticket: Ticket, stream: Stream) -> Response:
        content, source = stream.open()
        own_name = "x-edge-server", self._host.servers[ticket.server].name
        head = holders_head(viewer.request, content, ticket, own_name)
        failover = Failover(viewer.url, self._reroute, self._open_leg, self.near(viewer, ticket))

        async def next_leg(offset: int, error: SourceError | None) -> Leg:
            if error and not viewer.writer.response_started:
                raise error  # The viewer can still be handed on, which spares this edge's upload.
            return await failover.next_leg(head, offset, error)

        # A copy's ticket is good for no other route. If it breaks off, the copy fails.
        leg = stream.leg(source, head.start, head.stop)
        return Response(head, leg, None if ticket.purpose == COPY else next_leg)

    async def _fetch_for_probe(
        self, viewer: ViewerRequest, ticket: Ticket, stream: Stream
    ) -> Response:
        """A probe may ask for a content that this server no longer stores."""
        if (url := self._fallback_url(viewer.url, REST)) is None:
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

    async def _reroute(self, asked: Reroute) -> str | None:
        try:
            return await self._routes.reroute(asked)
        except HttpError:
            return self._fallback_url(asked.url, REST)

    async def _open_leg(self, url: str, start: int, stop: int) -> Leg:
        if (ticket := self.admit_own(url)) is None:
            return await self.peers.open(url, start, stop)
        stream = self._claim(ticket, parse_target(url).content_id)
        try:
            await stream.take()
            return stream.leg(stream.open()[1], start, stop)
        except BaseException:
            stream.release("failed")
            raise

    def _fallback_url(self, url: str, use: str) -> str | None:
        """The data center's URL for the fallback ticket of a route to an edge."""
        center, fallback = self._link.data_center_url, ticket_in(url).fallback
        if not (center and fallback):
            return None
        target = parse_target(url)
        return f"{center}{before_ticket(target.content_id, target.spelled)}{use}.{fallback}"


@functools.lru_cache(maxsize=4096)
def _plain_hit(packed_headers: str, digest: str, kind: str, size: int) -> str:
    """The part of the head that is the same in every plain hit of one version."""
    head = select("GET", {}, stored_fields_of(packed_headers, digest, kind), size)
    return render(200, [*head.fields, cache_status(HIT)])
