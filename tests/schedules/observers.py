"""Watching the real edges from inside.

An edge refuses an order that does not fit, or a viewer for whom it has no stream, and carries on.
Its coordinator should never have asked, so here such a refusal ends the schedule. The observers
also write the edges' part of the trace, and count what a schedule has reached.
"""

import contextlib
from collections.abc import Iterator
from typing import Any
from unittest import mock

from cdn_core.protocol.contents import Content
from cdn_core.protocol.edge_link import (
    Copied,
    Dropped,
    Evict,
    Fetch,
    FromEdge,
    Ping,
    Pong,
    ToEdge,
    Welcome,
)
from cdn_core.protocol.tickets import COPY, HIT, LOSS_REASONS, ticket_in
from cdn_core.storage.fill import Fill, FillReader
from cdn_core.storage.source import Source, SourceError
from edge_server.link_state import LinkState
from edge_server.orders import OrderHandler
from edge_server.server import Incoming, Server
from edge_server.streams import Stream
from tests.schedules.world import World


@contextlib.contextmanager
def edges_observed(world: World) -> Iterator[None]:
    with _streams_observed(world), _storage_observed(world), _links_observed(world):
        yield


def _streams_observed(world: World) -> Any:
    real_take, real_open = Stream.take, Stream.open

    async def take(stream: Stream) -> None:
        try:
            await real_take(stream)
        except SourceError as refusal:
            ticket, server = stream.ticket, stream._host.servers[stream.ticket.server]
            world.note("refuses ticket %d: %s", ticket.serial, refusal.reason)
            if "no free stream" in refusal.reason:
                what = f"ticket {ticket.serial} finds all streams of {server.name} busy"
                world.fail("streams", what)
            raise

    def open_source(stream: Stream) -> tuple[Content, Source]:
        ticket, place = stream.ticket, stream._host.servers[stream.ticket.server].name
        try:
            content, source = real_open(stream)
        except SourceError:
            world.note("lacks the content of ticket %d", ticket.serial)
            if world.is_settled and ticket.purpose == HIT:
                what = f"a viewer was sent to {place}, which lacks {stream._replica_id!r}"
                world.fail("content", what)
            raise
        world.note(
            "%s serves %r for %s ticket %d", place, content.id, ticket.purpose, ticket.serial
        )
        is_hit = ticket.purpose == HIT
        world.reached["hits"] += is_hit
        world.reached["hits once settled"] += is_hit and world.is_settled
        world.reached["hits on a fill"] += is_hit and isinstance(source, FillReader)
        world.reached["peer uploads"] += ticket.purpose == COPY
        world.reached["pulls through"] += ticket.purpose in LOSS_REASONS
        return content, source

    return mock.patch.multiple(Stream, take=take, open=open_source)


@contextlib.contextmanager
def _storage_observed(world: World) -> Iterator[None]:
    real_begin_fill, real_end = Server.begin_fill, Fill.end

    def begin_fill(server: Server, content: Content, **options: Any) -> Incoming:
        if content.id in server.incoming:
            world.fail("storage", f"{server.name} is to fetch {content.id} twice")
        try:
            return real_begin_fill(server, content, **options)
        except SourceError:
            held = [*server.disk.replicas, *server.incoming]
            world.fail("storage", f"{server.name} has no room for {content.id} beside {held}")
            raise

    def end(fill: Fill, error: SourceError | None = None) -> None:
        is_followed = fill.readers > 0 and world.timeline.running.is_alive
        is_failure = error is not None and fill.arrived < fill.stop
        world.reached["fills that fail while followed"] += is_followed and is_failure
        real_end(fill, error)

    with mock.patch.object(Server, "begin_fill", begin_fill), mock.patch.object(Fill, "end", end):
        yield


@contextlib.contextmanager
def _links_observed(world: World) -> Iterator[None]:
    real_obey, real_report = OrderHandler.obey, LinkState.report
    welcomed_at: dict[OrderHandler, float] = {}

    async def obey(handler: OrderHandler, order: ToEdge, *rest: Any) -> None:
        if not isinstance(order, Ping):
            world.note("hears %r", order)
        if isinstance(order, Fetch) and order.for_ticket and ticket_in(order.url).fallback:
            world.reached["pulls through from a peer"] += 1
        if isinstance(order, Evict):
            server = handler.host.servers[order.server]
            incoming = server.incoming.get(order.content)
            is_followed = incoming is not None and incoming.fill.readers > 0
            world.reached["fills evicted while followed"] += is_followed
            is_sifted = welcomed_at.get(handler) == world.timeline.now
            world.reached["evictions"] += order.content in server.disk.replicas and not is_sifted
        elif isinstance(order, Welcome):
            welcomed_at[handler] = world.timeline.now
            # The evictions that make a used disk fit come in the same frame as the welcome.
            world.timeline.running.after(0, check_storage, handler)
        await real_obey(handler, order, *rest)
        if isinstance(order, Fetch):
            check_storage(handler)

    def check_storage(handler: OrderHandler) -> None:
        for server in handler.host.servers if world.timeline.running.is_alive else ():
            held = [*server.disk.replicas.values(), *server.incoming.values()]
            used = sum(each.content.size if server.is_sized else 1 for each in held)
            if used > server.storage:
                world.fail("storage", f"{server.name} uses {used} of {server.storage}")

    def report(link: LinkState, message: FromEdge, *rest: Any) -> None:
        if not isinstance(message, Pong) and world.timeline.running.is_alive:
            world.note("reports %r", message)
            world.reached["dropped replicas"] += isinstance(message, Dropped)
            if isinstance(message, Copied):
                world.reached["copies" if message.arrived else "failed copies"] += 1
        real_report(link, message, *rest)

    with (
        mock.patch.object(OrderHandler, "obey", obey),
        mock.patch.object(LinkState, "report", report),
    ):
        yield
