"""Counting what happens to the responses that an edge leads, which span several slices.

The sources of slices count only during the storm, since they are tried afterwards in any case.
"""

import contextlib
from collections.abc import Iterator
from unittest import mock
from weakref import WeakKeyDictionary

from cdn_core.protocol.routes import Reroute
from cdn_core.protocol.tickets import LEAD, ticket_in
from cdn_core.serving.delivery import Leg
from cdn_core.serving.remote import RemoteSource
from cdn_core.storage.source import Piece, SourceError
from edge_server.response_routes import ResponseRoutes
from edge_server.streams import Stream
from tests.schedules.world import World


@contextlib.contextmanager
def leads_observed(world: World) -> Iterator[None]:
    real_own_leg, real_open_leg = ResponseRoutes.own_leg, ResponseRoutes._open_leg
    real_ask_route = ResponseRoutes._ask_route
    first_leaders = WeakKeyDictionary[ResponseRoutes, str | None]()
    """The coordinator that each response's edge followed when it began to lead."""

    def own_leg(routes: ResponseRoutes, stream: Stream, start: int, stop: int) -> Leg:
        ticket, leg = stream.ticket, real_own_leg(routes, stream, start, stop)
        if stream is routes._lead:
            world.note("leads from byte %d on %s ticket %d", start, ticket.purpose, ticket.serial)
            world.reached["LEAD tickets"] += ticket.purpose == LEAD and world.is_stormy
            first_leaders.setdefault(routes, routes._edge.route_client.coordinator())
        elif stream._is_shared:
            is_pulled = ticket.after_order == ticket.serial
            what = "pulls through on a lead" if is_pulled else "slices from the lead"
            world.reached[what] += world.is_stormy
        return leg

    async def open_leg(routes: ResponseRoutes, url: str, start: int, stop: int) -> Leg:
        leg = await real_open_leg(routes, url, start, stop)
        if routes._lead and isinstance(leg.source, RemoteSource):
            is_peer = bool(ticket_in(url).fallback)
            what = "slices from a peer" if is_peer else "slices from the data center"
            world.reached[what] += world.is_stormy
            if is_peer:
                _count_a_break(world, leg.source, start)
        return leg

    async def ask_route(routes: ResponseRoutes, asked: Reroute) -> str | None:
        has_led = routes in first_leaders
        world.reached["pauses in a led response"] += has_led and not (routes._lead or asked.failed)
        url = await real_ask_route(routes, asked)
        if has_led and url and first_leaders[routes] != routes._edge.route_client.coordinator():
            world.reached["failovers in a led response"] += 1
        return url

    observed = {"own_leg": own_leg, "_open_leg": open_leg, "_ask_route": ask_route}
    with mock.patch.multiple(ResponseRoutes, **observed):
        yield


def _count_a_break(world: World, source: RemoteSource, start: int) -> None:
    real_read = source.read

    async def read(offset: int, most: int) -> Piece:
        try:
            return await real_read(offset, most)
        except SourceError:
            world.reached["peers that fail within a slice"] += offset > start
            raise

    source.read = read
