"""Carrying out the engine's moves on the edges.

An order waits until Redis has the loss that caused it, unless a viewer is waiting for it. Each
server hears of its orders in the order in which they were begun, since one makes room for the next.

A report names a content and not an order, so it may be of an earlier one. Whatever leaves the books
is therefore also evicted, which keeps them true even if the report was not.
"""

import asyncio
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from cdn_core.engine import ORIGIN, THROUGH, Move
from cdn_core.protocol.messages import Evict, Fetch
from cdn_core.protocol.tickets import COPY, SEED, clock_ms
from coordinator.routing.books import Books
from coordinator.routing.entries import Entry
from coordinator.routing.fleet import Lease, Server


@dataclass(eq=False, slots=True)
class Order:
    """A move that the engine has begun."""

    move: Move
    server: Server
    entry: Entry
    victims: list[Entry]
    is_seed: bool = False
    lease: Lease | None = None
    """The stream that it takes: the peer's, or the one of the viewer that it passes through to."""
    peer_url: str = ""
    is_sent: bool = False


class Mover:
    def __init__(self, books: Books, copy_time: float) -> None:
        self.orders_waiting = asyncio.Event()
        self._books, self._copy_ms = books, copy_time * books.entries.mean_service_ms
        self._orders: list[Order] = []
        self._unsent: dict[Server, deque[Order]] = {}

    def collect(self) -> None:
        self.submit(self._books.engine.collect())

    def submit(
        self, moves: Sequence[Move], *, is_seed: bool = False, viewer: Lease | None = None
    ) -> None:
        books, by_number = self._books, self._books.entries.by_number
        for move in moves:
            server, entry = books.roster.servers[move.server], by_number[move.content]
            victims = [by_number[victim] for victim in move.victims]
            order = Order(move, server, entry, victims, is_seed and move.source == ORIGIN)
            books.entries.note(entry)
            books.ledger.touched.add(move.content)
            self._orders.append(order)
            self._unsent.setdefault(order.server, deque()).append(order)
            if move.source == THROUGH:
                order.lease = viewer
                self.carry_out([order])
                continue
            if move.source != ORIGIN:
                peer = books.roster.servers[move.source]
                takes = max(self._copy_ms, entry.service_ms * books.roster.is_sized)
                order.lease, order.peer_url = books.office.lease(
                    peer, entry, COPY, entry.size, takes, clock_ms()
                )
            self.orders_waiting.set()

    def take_orders(self) -> list[Order]:
        orders, self._orders = self._orders, []
        self.orders_waiting.clear()
        return orders

    def carry_out(self, orders: list[Order]) -> None:
        for order in orders:
            while not order.is_sent:
                unsent = self._unsent[order.server]
                first = unsent.popleft()
                if not unsent:
                    del self._unsent[order.server]
                first.is_sent = True
                self._send(first)

    def call_off(self) -> list[Order]:
        """Take back the orders that no edge has heard of. Adaptation must be paused."""
        unsent = [order for orders in self._unsent.values() for order in reversed(orders)]
        self._unsent.clear()
        self.take_orders()
        engine = self._books.engine
        for order in unsent:
            self._give_up(order)
            # The victims are still on the disk.
            for victim in order.victims if order.server.present else ():
                if self._is_wanted(victim) and engine.seed(order.server.id, victim.number):
                    engine.end_move(order.server.id, victim.number, arrived=True)
                    self._books.entries.note(victim)
                else:
                    self._evict(order.server, victim)
        return unsent

    def withdraw(self, entry: Entry) -> None:
        """Have every server drop this edition, and call off its copies."""
        engine, servers = self._books.engine, self._books.roster.servers
        awaiting = [servers[number] for number in engine.awaiting(entry.number)]
        unsent = (order for server in awaiting for order in self._unsent.get(server, ()))
        self.carry_out([order for order in unsent if order.entry is entry])
        for server in awaiting:
            engine.end_move(server.id, entry.number, arrived=False)
            self._evict(server, entry)
        for number in engine.holding(entry.number):
            engine.drop(number, entry.number)
            self._evict(servers[number], entry)

    def on_copied(self, server: Server, entry: Entry, *, arrived: bool) -> bool:
        """False if the report is of an earlier order, since the server has yet to hear of this."""
        books, unsent = self._books, self._unsent.get(server, ())
        is_news = not any(order.entry is entry for order in unsent)
        if is_news and books.engine.end_move(server.id, entry.number, arrived=arrived):
            if arrived:
                books.ledger.note(server, entry, is_stored=True)
            else:
                self._evict(server, entry)
        elif not arrived:
            self.on_missing(server, entry)
        self.collect()
        return is_news

    def on_missing(self, server: Server, entry: Entry) -> bool:
        """The server says that it lacks this. True if it was counted on."""
        for order in self._unsent.get(server, ()):
            if entry in order.victims:
                order.victims.remove(entry)  # Or it would count again if the order is called off.
                self._evict(server, entry)
        if was_held := self._books.engine.drop(server.id, entry.number):
            self._evict(server, entry)
        return was_held

    def _is_wanted(self, entry: Entry) -> bool:
        return self._books.entries.is_current(entry) and not entry.is_outdated

    def _send(self, order: Order) -> None:
        books, server, lease, now = self._books, order.server, order.lease, clock_ms()
        if not server.present:
            return self._give_up(order)
        for victim in order.victims:
            self._evict(server, victim)
        if lease is not None and not lease.server.present:
            return self._give_up(order)
        entry, counters = order.entry, books.counters
        fetch = Fetch(server=server.index, content=entry.content, url=order.peer_url)
        if order.peer_url:
            counters.peer_copies += 1
            counters.peer_bytes += entry.size
        elif lease is not None:
            # It is not paced, so that the viewer never waits for it.
            fetch.url = books.office.origin_url(entry, lease.purpose, 0, now)
            fetch.for_ticket = lease.serial
        elif order.is_seed:
            counters.placement_copies += 1
            fetch.url = books.office.origin_url(entry, SEED, 0, now)
        else:
            counters.origin_copies += 1
            books.forecasts.origin_bytes += entry.size
            fetch.url = books.office.origin_url(entry, COPY, self._copy_ms, now)
        return server.node.outbox.post(fetch)

    def _evict(self, server: Server, entry: Entry) -> None:
        books, name = self._books, entry.content.id
        linger = books.office.ticket_seconds if entry.number in server.leased else 0.0
        server.node.outbox.post(Evict(server=server.index, content=name, linger_seconds=linger))
        books.ledger.note(server, entry, is_stored=False)

    def _give_up(self, order: Order) -> None:
        engine, lease = self._books.engine, order.lease
        if order.server.present:
            engine.end_move(order.server.id, order.move.content, arrived=False)
            self.collect()
        self._books.entries.note(order.entry)
        if lease is not None and lease.server.present and lease.serial in lease.server.leases:
            lease.server.remove(lease)
            self.submit(engine.release(lease.server.id, None, engine.now))
