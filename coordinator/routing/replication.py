"""Carrying out the engine's moves on the edges.

An order is sent once Redis has the loss that caused it, or at once if a viewer is waiting. Each
server gets its orders in sequence, because one order's evictions may make room for the next.

A pull-through counts as a replica from its order on, as in the simulator, so that later viewers are
routed to the server that is filling. Any other copy counts once the edge reports its arrival.

An edge's report names a content and not an order, so it may be about an earlier order. Whatever the
engine stops counting is therefore also evicted, so that the edge and the engine agree in the end.
"""

import asyncio
import weakref
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from cdn_core.engine import ORIGIN, Move
from cdn_core.protocol.edge_link import Evict, Fetch, LateDigest
from cdn_core.protocol.tickets import COPY, SEED
from coordinator.catalog.catalog import Entry
from coordinator.routing.announcement import Announcement
from coordinator.routing.context import RoutingContext
from coordinator.routing.fleet import Lease, RemoteServer

_LEAST_MOVES = 256
"""Losses begin no copy while this many are under way, or one for each stream if that is more."""
_LARGEST_CHECKED = 32 * 2**20
"""An edge checks a whole content in its memory only up to this size."""


@dataclass(eq=False, slots=True)
class MoveOrder:
    """A move that the engine has begun."""

    move: Move
    server: RemoteServer
    entry: Entry
    victims: list[Entry]
    is_seed: bool = False
    least_ms: float = 0.0
    """The source of a seed or a peer spreads the copy over at least so long."""
    lease: Lease | None = None
    """If a peer sends the copy, the lease on its stream."""
    viewer: Lease | None = None
    """For a pull-through, the lease of its first viewer."""
    peer_url: str = ""
    is_sent: bool = False


class Replicator:
    def __init__(self, context: RoutingContext, copy_time: float) -> None:
        self.orders_waiting, self.is_paused = asyncio.Event(), False
        self._context, self._copy_ms = context, copy_time * context.catalog.mean_service_ms
        self.announcements = weakref.WeakSet[Announcement]()
        """Those of edges that are still joining, whose replicas the engine does not count yet."""
        self._orders: list[MoveOrder] = []
        self._unsent: dict[RemoteServer, deque[MoveOrder]] = {}

    def pause(self, is_paused: bool) -> None:
        """While replication is paused, routing goes on but no replica moves."""
        engine, self.is_paused = self._context.engine, is_paused
        engine.limit_moves(0 if is_paused else max(_LEAST_MOVES, engine.streams))

    def collect(self) -> None:
        self.submit(self._context.engine.collect())

    def submit(
        self,
        moves: Sequence[Move],
        *,
        is_seed: bool = False,
        viewer: Lease | None = None,
        least_ms: float = 0.0,
    ) -> None:
        context, by_number = self._context, self._context.catalog.by_number
        spared = None
        for move in moves:
            server, entry = context.membership.servers[move.server], by_number[move.content]
            victims = [by_number[victim] for victim in move.victims]
            order = MoveOrder(move, server, entry, victims, is_seed and move.source == ORIGIN)
            order.least_ms = least_ms
            context.catalog.note_replicas([entry])
            context.unsaved.touched.add(move.content)
            self._orders.append(order)
            self._unsent.setdefault(order.server, deque()).append(order)
            if move.is_through:
                order.viewer = viewer
            if self.is_fed_by_peer(move):
                self._lease_source(order)
            elif move.source >= 0:
                spared = move.source
            if move.is_through:
                self.carry_out([order])
            else:
                self.orders_waiting.set()
        if viewer is not None and viewer.content is not None:
            viewer.server.fills[viewer.content] = viewer.serial
            context.engine.end_move(viewer.server.id, viewer.content, arrived=True)
            self.collect()
        if spared is not None:
            self.submit(context.engine.release(spared, None, context.engine.now))

    def is_fed_by_peer(self, move: Move) -> bool:
        """Whether the peer that the engine has named, if any, may send this move's bytes.

        Viewers follow a pull-through, so an invited edge's bytes must be checked before they go
        into one. If that cannot be done, the data center sends them.
        """
        if move.source < 0:
            return False
        if not (move.is_through and self._context.membership.servers[move.source].node.quota):
            return True
        entry = self._context.catalog.by_number[move.content]
        return bool(entry.content.digest and (entry.whole or entry.size <= _LARGEST_CHECKED))

    def take_orders(self) -> list[MoveOrder]:
        orders, self._orders = self._orders, []
        self.orders_waiting.clear()
        return orders

    def carry_out(self, orders: list[MoveOrder]) -> None:
        for order in orders:
            while not order.is_sent:
                unsent = self._unsent[order.server]
                first = unsent.popleft()
                if not unsent:
                    del self._unsent[order.server]
                first.is_sent = True
                self._send(first)

    def call_off(self) -> list[MoveOrder]:
        """Take back the orders that no edge has been sent. Replication must be paused."""
        unsent = [order for orders in self._unsent.values() for order in reversed(orders)]
        self._unsent.clear()
        self.take_orders()
        engine = self._context.engine
        for order in unsent:
            self._give_up(order)
            # The victims are still on the disk.
            for victim in order.victims if order.server.present else ():
                if self._is_wanted(victim) and engine.seed(order.server.id, victim.number):
                    engine.end_move(order.server.id, victim.number, arrived=True)
                    self._context.catalog.note_replicas([victim])
                else:
                    self._evict(order.server, victim)
        return unsent

    def withdraw(self, entry: Entry) -> None:
        """Have every server drop this version, and call off its copies."""
        for announcement in self.announcements:
            announcement.withdrawn.setdefault(entry.number, entry.content.id)
        engine, servers = self._context.engine, self._context.membership.servers
        awaiting = [servers[number] for number in engine.awaiting(entry.number)]
        unsent = (order for server in awaiting for order in self._unsent.get(server, ()))
        self.carry_out([order for order in unsent if order.entry is entry])
        for server in awaiting:
            engine.end_move(server.id, entry.number, arrived=False)
            self._evict(server, entry)
        for number in engine.holding(entry.number):
            engine.drop(number, entry.number)
            self._evict(servers[number], entry)

    def announce_digest(self, entry: Entry) -> None:
        engine, servers = self._context.engine, self._context.membership.servers
        filling = (n for n in engine.holding(entry.number) if entry.number in servers[n].fills)
        for server in (servers[number] for number in (*engine.awaiting(entry.number), *filling)):
            server.node.outbox.post(LateDigest(server=server.index, content=entry.content))

    def on_copied(self, server: RemoteServer, entry: Entry, *, arrived: bool) -> bool:
        """Act on a report. Return False if it must be about an earlier order than the latest."""
        context, unsent = self._context, self._unsent.get(server, ())
        is_latest = not any(order.entry is entry for order in unsent)
        if is_latest and context.engine.end_move(server.id, entry.number, arrived=arrived):
            if arrived:
                context.unsaved.note(server, entry, is_stored=True)
            else:
                self._evict(server, entry)
        elif not arrived:
            self.on_missing(server, entry)
        elif server.fills.pop(entry.number, None):
            context.unsaved.note(server, entry, is_stored=True)
        self.collect()
        return is_latest

    def on_missing(self, server: RemoteServer, entry: Entry) -> bool:
        """Act on a report that a replica is missing. Return whether the engine counted it."""
        for order in self._unsent.get(server, ()):
            if entry in order.victims:
                order.victims.remove(entry)  # Calling the order off must not restore it.
                self._evict(server, entry)
        if was_held := self._context.engine.drop(server.id, entry.number):
            self._evict(server, entry)
        return was_held

    def _lease_source(self, order: MoveOrder) -> None:
        context, entry, is_through = self._context, order.entry, order.move.is_through
        peer = context.membership.servers[order.move.source]
        takes = max(
            self._copy_ms * (not is_through),
            entry.service_ms * context.membership.is_sized,
            order.least_ms,
        )
        digest = entry.content.digest if is_through and peer.node.quota else ""
        order.lease, order.peer_url = context.issuer.lease(
            peer, entry, COPY, entry.size, takes, digest=digest
        )

    def _is_wanted(self, entry: Entry) -> bool:
        return self._context.catalog.is_current(entry) and not entry.is_outdated

    def _send(self, order: MoveOrder) -> None:
        context, server, lease = self._context, order.server, order.lease
        if not server.present:
            return self._give_up(order)
        for victim in order.victims:
            self._evict(server, victim)
        if lease is not None and not lease.server.present:
            return self._give_up(order)
        entry, counters, meter = order.entry, context.counters, context.meter
        fetch = Fetch(server=server.index, content=entry.content, url=order.peer_url)
        if viewer := order.viewer:
            fetch.for_ticket = viewer.serial
        zone = viewer.zone if viewer else server.zone
        zones, url_of = meter.destinations.viewer(zone).tags, context.issuer.data_center_url
        if lease is not None:
            counters.peer_copies += 1
            counters.peer_bytes += entry.size
            meter.add(meter.path(False, lease.server.zone, server.zone), entry.size)
        elif viewer:
            # The data center does not pace a pull-through, so that its viewers never wait for it.
            fetch.url = url_of(viewer.entry or entry, viewer.purpose, zones=zones)
        elif order.is_seed:
            counters.placement_copies += 1
            fetch.url = url_of(entry, SEED, order.least_ms, zones=zones)
        else:
            counters.origin_copies += 1
            context.count_ordered_from_origin(entry.size, zone)
            fetch.url = url_of(entry, COPY, self._copy_ms, zones=zones)
        return server.node.outbox.post(fetch)

    def _evict(self, server: RemoteServer, entry: Entry) -> None:
        context, name = self._context, entry.content.id
        server.fills.pop(entry.number, None)
        linger = context.issuer.ticket_seconds if entry.number in server.leased else 0.0
        server.node.outbox.post(Evict(server=server.index, content=name, linger_seconds=linger))
        context.unsaved.note(server, entry, is_stored=False)

    def _give_up(self, order: MoveOrder) -> None:
        engine, lease = self._context.engine, order.lease
        if order.server.present:
            engine.end_move(order.server.id, order.move.content, arrived=False)
            self.collect()
        self._context.catalog.note_replicas([order.entry])
        if lease is not None and lease.server.present and lease.serial in lease.server.leases:
            lease.server.remove(lease)
            self.submit(engine.release(lease.server.id, None, engine.now))
