"""Turning the engine's answers into tickets, and holding each server until it is released."""

import asyncio
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cdn_core.engine import NOBODY, ORIGIN, THROUGH, Engine, Move
from cdn_core.policies import adopt
from cdn_core.protocol.contents import Content
from cdn_core.protocol.messages import Pong, Released
from cdn_core.protocol.tickets import (
    BUSY,
    DATA_CENTER_TICKET_MS,
    HIT,
    NOT_STORED,
    REFUSED,
    Signer,
    clock_ms,
)
from cdn_core.scenario.schema import Scenario
from cdn_core.web.replies import content_path
from cdn_core.workload.demand import Demand
from cdn_core.workload.seeds import generator
from cdn_core.workload.services import draw_services
from coordinator.counters import Counters
from coordinator.fleet import Lease, Node, Server
from coordinator.origin import Origin


class Entry(NamedTuple):
    """A content, with what routing needs of it worked out in advance."""

    number: int
    content: Content
    version: str
    target: str
    service_ms: float


class Order(NamedTuple):
    """A move that the engine has begun, and that the edges have yet to hear of."""

    move: Move
    server: Server
    source: Server | None
    is_seed: bool = False


class Router:
    def __init__(
        self,
        scenario: Scenario,
        demand: Demand,
        contents: Sequence[Content],
        origin: Origin,
        signer: Signer,
        ticket_seconds: float,
    ) -> None:
        rng = generator(scenario.seed, "engine")
        self.engine = Engine(demand.footprints(scenario), rng)
        self.engine.state.tally.copy_time = scenario.cluster.copy_time
        adopt(self.engine, scenario.policy)
        self.slots = min(scenario.cluster.slots, len(contents))
        self.counters = Counters()
        self.servers: dict[int, Server] = {}
        self.orders: list[Order] = []
        self.orders_waiting = asyncio.Event()
        self.mean_service_ms = mean_ms = demand.service_seconds(scenario) * 1000
        per_byte = mean_ms / demand.mean_size if scenario.traffic.service == "size" else 0
        self.entries = [
            Entry(i, c, c.version, f"{content_path(c.id)}?ticket=", per_byte * c.size or mean_ms)
            for i, c in enumerate(contents)
        ]
        self.by_id = {entry.content.id: entry for entry in self.entries}
        self.by_path = {content_path(entry.content.id).encode(): entry for entry in self.entries}
        self._origin, self._signer = origin, signer
        self._ticket_ms = round(ticket_seconds * 1000)
        self._replicas = self.engine.column("replicas")
        self._services = _service_times(scenario)
        self._serials = itertools.count(1)
        self._epoch = clock_ms()

    def route(self, entry: Entry) -> str:
        """The URL, with its ticket, at which this request will be served."""
        now = clock_ms()
        chosen, moves = self.engine.request(entry.number, self._engine_time(now))
        if moves:
            self.submit(moves)
        service = entry.service_ms * next(self._services)
        if chosen != NOBODY:
            self.counters.sent_to_edges += 1
            return self.edge_url(self.servers[chosen], entry, HIT, service, now)
        reason = BUSY if self._replicas[entry.number] else NOT_STORED
        self.counters.losses_by_reason[reason] += 1
        return self.origin_url(entry, reason, service, now)

    def divert(self, entry: Entry) -> str:
        """A URL at the data center, for a request whose edge could not be reached."""
        self.counters.losses_by_reason[REFUSED] += 1
        return self.origin_url(entry, REFUSED, entry.service_ms * next(self._services), clock_ms())

    def edge_url(
        self, server: Server, entry: Entry, purpose: str, service_ms: float, now: float
    ) -> str:
        """Lease a server that the engine has reserved."""
        node, serial, lifetime = server.node, next(self._serials), self._ticket_ms
        issued = round(now + node.clock.offset)
        started, content = (now, entry.number) if purpose == HIT else (None, None)
        server.lease = Lease(serial, started, issued + lifetime, content)
        claims = node.session, server.index, serial, issued, lifetime, round(service_ms)
        signed = self._signer.sign((*claims, purpose, entry.version), entry.content.id)
        return f"{node.url}{entry.target}{signed}"

    def origin_url(self, entry: Entry, purpose: str, service_ms: float, now: float) -> str:
        center, issued = self._origin.status, round(now + self._origin.clock.offset)
        claims = center.session, 0, next(self._serials), issued, DATA_CENTER_TICKET_MS
        signed = self._signer.sign(
            (*claims, round(service_ms), purpose, entry.version), entry.content.id
        )
        return f"{center.url}{entry.target}{signed}"

    def on_released(self, server: Server, report: Released) -> None:
        lease, counters = server.lease, self.counters
        if lease is None or lease.serial != report.serial:
            return
        if lease.started is not None:
            if report.outcome == "served":
                counters.completed += 1
                counters.hold_seconds += (clock_ms() - lease.started) / 1000
                counters.service_seconds += report.planned_seconds
            elif report.outcome == "refused":
                counters.losses_by_reason[REFUSED] += 1
            else:
                counters.abandoned += 1
        self.release(server)

    def reclaim(self, node: Node, pong: Pong) -> None:
        """Free the servers whose tickets ran out unused. The edge would now refuse them."""
        busy = set(pong.busy)
        for server in node.servers:
            if server.lease and server.lease.claim_by < pong.now and server.index not in busy:
                self.counters.unclaimed_tickets += 1
                self.release(server)

    def release(self, server: Server) -> None:
        content, server.lease = server.lease.content if server.lease else None, None
        if moves := self.engine.release(server.id, content, self._engine_time(clock_ms())):
            self.submit(moves)

    def submit(self, moves: Sequence[Move], *, is_seed: bool = False) -> None:
        for move in moves:
            server, source = self.servers[move.server], self.servers.get(move.source)
            self.orders.append(Order(move, server, source, is_seed and move.source == ORIGIN))
            if move.source == THROUGH:
                self.submit(self.engine.release(move.server, move.content, 0))
        if moves:
            self.orders_waiting.set()

    def _engine_time(self, now: float) -> float:
        return (now - self._epoch) / self.mean_service_ms


def _service_times(scenario: Scenario) -> Iterator[float]:
    rng = generator(scenario.seed, "services")
    while True:
        yield from draw_services(scenario.traffic, rng, 4096).tolist()
