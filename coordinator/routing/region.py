"""A region under one catalog: its members, and what they report."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np

from cdn_core import clock
from cdn_core.engine import Engine, Inventories
from cdn_core.protocol import messages
from cdn_core.protocol.contents import Content
from cdn_core.protocol.keys import Identity
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand, load_demand
from cdn_core.workload.seeds import generator
from coordinator.access_log import AccessLog
from coordinator.caching.cache import Cache
from coordinator.caching.lookups import Lookups
from coordinator.caching.open_entries import OpenEntries
from coordinator.routing.books import Books
from coordinator.routing.box_office import BoxOffice
from coordinator.routing.entries import Entries
from coordinator.routing.filling import Filler
from coordinator.routing.fleet import Node, Server, Terms
from coordinator.routing.moves import Mover
from coordinator.routing.roster import Roster
from coordinator.routing.router import Router
from coordinator.routing.steering import Steering
from coordinator.state.counters import Counters
from coordinator.state.ledger import Ledger
from coordinator.state.store import Changes, Saved

log = logging.getLogger(__name__)

_LEAST_MOVES = 256
"""Losses begin no copy while this many are under way, or one for each stream if that is more."""
_ASSUMED_SIZE = 2.0**20
"""Of an origin's contents, until some are known. Its service time is the engine's unit of time."""


class Region:
    def __init__(
        self,
        scenario: Scenario,
        contents: Sequence[Content],
        office: BoxOffice,
        saved: Saved,
        access_log: AccessLog | None = None,
    ) -> None:
        """This costs what the catalog holds, and may compile, so it belongs in a thread."""
        if is_open := scenario.catalog.origin is not None:
            demand = Demand(np.ones(1), np.full(1, _ASSUMED_SIZE))
            footprints = np.ones(scenario.catalog.max_contents, np.int64)
        else:
            demand = load_demand(scenario, {c.id: c.size for c in contents})
            footprints = demand.footprints(scenario)
        self.demand, self.roster = demand, Roster(scenario, len(footprints))
        rng = generator(scenario.seed, "engine")
        self.engine = engine = Engine(footprints, rng, is_sized=self.roster.is_sized)
        typical_size = float(demand.footprints(scenario).mean())
        engine.configure(typical_size=typical_size, copy_time=scenario.cluster.copy_time)
        self.entries = (
            OpenEntries(scenario, demand, engine, saved.contents)
            if is_open
            else Entries(scenario, demand, contents)
        )
        self.ledger = Ledger(engine, self.entries, saved)
        self.steering = Steering(scenario, engine, saved)
        self.ledger.lessons.restore(saved)
        counters = saved.counters, Counters() if is_open else saved.counters
        books = Books(engine, self.entries, self.roster, office, self.ledger, *counters, access_log)
        self.mover = Mover(books, scenario.cluster.copy_time)
        self.cache: Cache | None = None
        if isinstance(self.entries, OpenEntries):
            self.cache = Cache(books, self.entries, self.mover)
        self.lookups = Lookups(self.cache) if self.cache else None
        self.router = Router(scenario, books, self.mover)
        self.filler = Filler(books, self.mover, demand, scenario.seed)
        self.nodes: dict[str, Node] = {}
        self.losses_at_start = clock.monotonic(), engine.column("losses").copy()
        self._office, self._counters, self._counted_virtual_losses = office, saved.counters, 0
        self.pause(False)

    @property
    def scenario(self) -> Scenario:
        """With the policy in force."""
        return self.steering.scenario

    @property
    def counters(self) -> Counters:
        self._count_virtual_losses()
        return self._counters

    def pause(self, paused: bool) -> None:
        """Routing goes on, but no replica moves."""
        self.paused = paused
        self.engine.limit_moves(0 if paused else max(_LEAST_MOVES, self.engine.streams))

    def join(self, hello: messages.Hello, terms: Terms | None = None) -> Node:
        """Raises InputError if the scenario or the `terms` have no place for what is offered."""
        if earlier := self.nodes.get(hello.node):
            self.leave(earlier)
        seats = self.roster.seats_for(hello, self.ledger.classes, terms)
        signer = self._office.signer_of(terms.who if terms else Identity(hello.node))
        node = self.nodes[hello.node] = Node(hello, signer, terms)
        own_url, is_sized = self._office.origin.own_url, self.roster.is_sized
        node.outbox.post(messages.Welcome(seats=seats, is_sized=is_sized, coordinator_url=own_url))
        announced = [*hello.inventories, *[{}] * len(seats)]
        kept = Inventories.of(self._sift(node, i, announced[i], s) for i, s in enumerate(seats))
        storage, streams = [seat.storage for seat in seats], [seat.streams for seat in seats]
        if hello.services:
            self.engine.limit_moves(0)  # Or a copy could take a stream that is busy already.
        numbers = self.engine.join(storage, streams, kept) if seats else []
        for number, seat in zip(numbers, seats, strict=True):
            self.ledger.arrive(self.roster.add(node, number, seat))
        for number in kept.contents.tolist() if self.entries.is_open else ():
            self.entries.note(self.entries.by_number[number])
        for service in hello.services:
            self._resume(node, service)
        if hello.services:
            self.pause(self.paused)
        self.mover.collect()
        self.filler.welcome(node.servers)
        log.info("joined", extra={"node": node.name, "servers": len(node.servers)})
        return node

    def leave(self, node: Node) -> None:
        if node.gone.is_set():
            return
        for server in node.servers:
            self.engine.leave(server.id, [lease.viewed for lease in server.leases.values()])
            self.roster.remove(server)
            self.ledger.depart(server)
        del self.nodes[node.name]
        node.gone.set()
        log.info("left", extra={"node": node.name, "servers": len(node.servers)})

    def close(self) -> None:
        """Let go of every edge. They will announce themselves to whoever comes next."""
        self._count_virtual_losses()
        for node in list(self.nodes.values()):
            self.leave(node)

    def receive(self, node: Node, message: messages.FromEdge) -> None:
        match message:
            case messages.Released():
                self.router.on_released(node, message)
            case messages.Pong():
                node.unanswered_pings = 0
                node.clock.sample(message.ping_sent, message.now)
                self.router.reclaim(node, message)
            case messages.Copied():
                self._on_copied(node.servers[message.server], message)
            case messages.Dropped() if message.server < len(node.servers):
                server, entry = (
                    node.servers[message.server],
                    self.entries.by_id.get(message.content),
                )
                if entry and self.mover.on_missing(server, entry):
                    self.filler.repair(server, entry.number)

    def call_off_orders(self) -> None:
        self.pause(True)
        for order in self.mover.call_off():
            self.filler.on_ended(order.server, order.move.content, False)

    def take_changes(self) -> Changes:
        changes, steering = self.ledger.take_changes(), self.steering
        changes.policies = {"in_force": steering.chosen, "configured": steering.configured}
        changes.counters = self.counters + Counters()
        return changes

    def bequest(self) -> Saved:
        """For the next catalog's region, which shares the counters. A thread may call it."""
        saved, steering = self.ledger.everything(), self.steering
        saved.policy, saved.configured_policy = steering.chosen, steering.configured
        saved.counters = self._counters
        return saved

    def _count_virtual_losses(self) -> None:
        self._counters.virtual_losses += self.engine.virtual_losses - self._counted_virtual_losses
        self._counted_virtual_losses = self.engine.virtual_losses

    def _sift(
        self, node: Node, index: int, stored: Mapping[str, str], seat: messages.Seat
    ) -> list[int]:
        """The announced replicas that are current and fit. The edge is told to drop the rest."""
        kept, room, by_id, is_sized = [], seat.storage, self.entries.by_id, self.roster.is_sized
        for name, version in stored.items():
            entry = by_id.get(name)
            takes = max(entry.size, 1) if entry and is_sized else 1
            if entry and entry.version == version and not entry.is_outdated and takes <= room:
                kept.append(entry.number)
                room -= takes
            else:
                node.outbox.post(messages.Evict(server=index, content=name))
        return kept

    def _resume(self, node: Node, service: messages.Service) -> None:
        node.last_serial = max(node.last_serial, service.serial)
        if service.server < len(node.servers) and service.serial not in node.leases:
            server = node.servers[service.server]
            if len(server.leases) < server.seat.streams:
                entry = self.entries.by_id.get(service.content or "")
                lease = self._office.inherit(server, service, entry)
                self.engine.resume_service(server.id, lease.viewed)

    def _on_copied(self, server: Server, report: messages.Copied) -> None:
        self._counters.failed_copies += not report.arrived
        entry = self.entries.by_id.get(report.content)
        if entry is None or report.version not in ("", entry.version):
            return  # That edition was withdrawn, and its copies with it.
        if self.mover.on_copied(server, entry, arrived=report.arrived):
            self.filler.on_ended(server, entry.number, report.arrived)
        if report.arrived and not self.paused:
            self.filler.advance()
