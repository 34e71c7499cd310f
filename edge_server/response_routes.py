"""The routes and the streams of one response at an edge.

An edge *leads* a response that spans several slices. It keeps one stream for all of them, which is
that of the first such ticket that it is given. Its own later slices need no other stream.
"""

import dataclasses
from typing import Protocol

from cdn_core.http_caching.errors import HttpError
from cdn_core.protocol.routes import DATA_CENTER, Reroute
from cdn_core.protocol.tickets import ALL_SLICES, LEAD, REST, Ticket, ticket_in
from cdn_core.protocol.urls import parse_target
from cdn_core.serving.delivery import Ending, Leg
from cdn_core.serving.failover import Failover
from cdn_core.serving.remote import Peers
from cdn_core.serving.route_client import RouteClient
from cdn_core.storage.source import EmptySource, SourceError
from edge_server.streams import Stream


class EdgeAccess(Protocol):
    """What a response needs of its edge."""

    peers: Peers
    route_client: RouteClient

    def claim(self, ticket: Ticket, content_id: str, is_shared: bool) -> Stream: ...

    def admit_own(self, url: str) -> Ticket | None: ...

    def fallback_url(self, url: str, use: str) -> str | None: ...


class ResponseRoutes:
    def __init__(self, edge: EdgeAccess, url: str, server: int, near: str, via: str) -> None:
        """`server` is the one at which the viewer is. `near` and `via` are as in a Reroute."""
        self.failover = Failover(url, self._ask_route, self._open_leg, near, self._release_lead)
        self._edge, self._server, self._via = edge, server, via
        self._lead: Stream | None = None
        self._unrouted: Ticket | None = None
        """A LEAD ticket, until the route of its first slice has been asked for."""
        self._last_edge_url: str | None = url
        """It has the youngest fallback ticket, which can be spent if no coordinator answers."""

    def own_leg(self, stream: Stream, start: int, stop: int) -> Leg:
        """What a stream that has been taken sends of these bytes. Raises SourceError.

        The leg is empty if the ticket is for another slice, or only for leading.
        """
        ticket, span = stream.ticket, stream.ticket.span
        is_local = ticket.purpose != LEAD and span.start <= start < span.stop
        if is_local and (stop <= span.stop or self._lead or ticket.server != self._server):
            return stream.leg(stream.open()[1], start, min(stop, span.stop))
        if self._lead:
            stream.release("abandoned")
            return Leg(EmptySource(), start)
        self._lead = stream
        if not is_local:
            self._unrouted = ticket if ticket.purpose == LEAD else None
            stream.end_slice("served", 0, None)
            return Leg(EmptySource(), start)
        leg = stream.leg(stream.open()[1], start, span.stop)
        return dataclasses.replace(leg, release=stream.end_slice)

    def close(self) -> None:
        self._release_lead("failed", 0, None)

    def _release_lead(self, ending: Ending, sent_bytes: int, error: SourceError | None) -> None:
        if self._lead:
            self._lead.release(ending)
        self._lead = self._unrouted = None

    async def _ask_route(self, asked: Reroute) -> str | None:
        asked.via, asked.lead = self._via, self._lead.ticket.serial if self._lead else 0
        if ticket := self._unrouted:
            is_lost = ticket.slice_start != ALL_SLICES  # The engine has been asked for it already.
            asked.near, asked.is_later_slice = DATA_CENTER if is_lost else asked.near, is_lost
            self._unrouted = None
        try:
            return await self._edge.route_client.reroute(asked)
        except HttpError:
            url, self._last_edge_url = self._last_edge_url, None
            return url and self._edge.fallback_url(url, REST)

    async def _open_leg(self, url: str, start: int, stop: int) -> Leg:
        if ticket_in(url).fallback:
            self._last_edge_url = url
        if (ticket := self._edge.admit_own(url)) is None:
            return await self._edge.peers.open(url, start, stop)
        shares_stream = self._lead is not None and ticket.server == self._server
        stream = self._edge.claim(ticket, parse_target(url).content_id, shares_stream)
        try:
            await stream.take()
            return self.own_leg(stream, start, stop)
        except BaseException:
            if stream is not self._lead:
                stream.release("failed")
            raise
