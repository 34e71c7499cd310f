"""Turning the engine's answers into tickets, and holding each stream until it is released."""

import itertools
from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence

from cdn_core.engine import NOBODY, THROUGH, Move
from cdn_core.protocol.messages import Pong, Released
from cdn_core.protocol.tickets import (
    BUSY,
    COPY,
    HIT,
    NOT_STORED,
    REFUSED,
    REST,
    Ticket,
    clock_ms,
)
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.seeds import generator
from cdn_core.workload.services import draw_services
from coordinator.routing.books import Books
from coordinator.routing.entries import Entry
from coordinator.routing.fleet import Lease, Node, Server
from coordinator.routing.moves import Mover
from coordinator.routing.rerouting import Failure

_CORRECTIONS_KEPT = 4096


class Router:
    def __init__(self, scenario: Scenario, books: Books, mover: Mover) -> None:
        self._engine, self._counters, self._office = books.engine, books.counters, books.office
        self._servers, self._touched = books.roster.servers, books.ledger.touched
        self._mover, self._mean_service_ms = mover, books.entries.mean_service_ms
        self._forecasts, self._log = books.forecasts, books.access_log
        self._replicas = books.engine.column("replicas")
        self._services = _service_times(scenario)
        self._epoch, self._entries = clock_ms(), books.entries
        self._taken_back: OrderedDict[tuple[str, int], int] = OrderedDict()
        """By an edge's session and a ticket's serial: the bytes that were lately not sent."""

    def route(self, entry: Entry, asked: int) -> str:
        """The URL, with its ticket, at which this request for `asked` bytes will be served."""
        now, counters = clock_ms(), self._counters
        chosen, moves = self._engine.request(entry.number, self._engine_time(now), asked)
        service = entry.service_ms * next(self._services)
        self._touched.add(entry.number)
        counters.bytes += asked
        if self._log:
            self._note(entry, asked, chosen != NOBODY)
        if chosen == NOBODY:
            return self._lose(entry, asked, service, now, moves)
        server = self._servers[chosen]
        counters.sent_to_edges += 1
        _, url = self._office.lease(server, entry, HIT, asked, service, now)
        if moves:
            self._mover.submit(moves)
        return url

    def keep_at(self, server: Server, entry: Entry, asked: int, *, is_stored: bool) -> str | None:
        """For a player's later range, if that server has a free stream. It is no new demand."""
        if not self._has_free_stream(server):
            return None
        self._engine.resume_service(server.id, entry.number)
        self._counters.bytes += asked
        self._counters.sent_to_edges += is_stored
        self._note(entry, asked, is_stored)
        self._counters.losses_by_reason[NOT_STORED] += not is_stored
        purpose, service = HIT if is_stored else REST, entry.service_ms * next(self._services)
        return self._office.lease(server, entry, purpose, asked, service, clock_ms())[1]

    def keep_at_data_center(self, entry: Entry, asked: int) -> str:
        reason = BUSY if self._replicas[entry.number] else NOT_STORED
        self._counters.losses_by_reason[reason] += 1
        self._counters.bytes += asked
        self._note(entry, asked, False)
        self._forecasts.origin_bytes += asked
        service = entry.service_ms * next(self._services)
        return self._office.origin_url(entry, reason, service, clock_ms(), asked)

    def reroute(self, failure: Failure, nodes: Mapping[str, Node]) -> str | None:
        """Another edge that has the edition and a free stream, or else the data center.

        The request has been counted, with all its bytes, and is no new demand.
        """
        entry, asked = failure.entry(is_open=self._entries.is_open), failure.asked
        service, now = failure.tickets[0].service, clock_ms()
        self._settle(failure.tickets[-1], nodes)
        known = self._entries.by_id.get(entry.content.id)
        if known and known.version == entry.version and not known.is_outdated:
            entry.number = known.number
            for server in (self._servers[each] for each in self._engine.holding(known.number)):
                if self._has_free_stream(server) and not failure.has_tried(server.node.session):
                    self._engine.resume_service(server.id, known.number)
                    return self._office.lease(server, entry, HIT, asked, service, now)[1]
        if failure.has_tried(self._office.origin.status.session):
            return None
        is_first_loss = all(ticket.purpose == HIT for ticket in failure.tickets)
        self._count_refusal(HIT if is_first_loss else REFUSED, asked)
        return self._office.origin_url(entry, REFUSED, service, now, asked)

    def count_passed(self, name: str, method: str, status: int, sent: int) -> None:
        """An origin's response that was for one viewer alone."""
        self._counters.losses_by_reason[NOT_STORED] += method == "GET"
        self._counters.bytes += sent
        if self._log:
            self._log.note(name, status, sent, None, "passed", method)

    def note_answered(self, entry: Entry, method: str, status: int) -> None:
        """By the coordinator itself, with no body."""
        if self._log:
            self._log.note(entry.content.id, status, 0, entry.size, "answered", method)

    def on_released(self, node: Node, report: Released) -> None:
        lease, counters = node.leases.get(report.serial), self._counters
        if lease is None:
            return
        if lease.started is not None and lease.purpose != COPY:
            if report.outcome == "served":
                counters.completed += 1
                counters.hold_seconds += (clock_ms() - lease.started) / 1000
                counters.service_seconds += report.planned_seconds
            elif report.outcome == "refused":
                self._count_refusal(lease.purpose, lease.asked)
            else:
                counters.abandoned += 1
            if report.outcome != "refused":
                self._count_sent(lease, report)
        self._release(lease)

    def reclaim(self, node: Node, pong: Pong) -> None:
        """Free the streams whose tickets ran out unused. The edge would now refuse them."""
        for serial in node.leases.keys() - pong.busy:
            if (lease := node.leases.get(serial)) and lease.claim_by < pong.now:
                self._counters.unclaimed_tickets += 1
                self._take_back(lease, 0 if lease.purpose == COPY else lease.asked)
                self._release(lease)

    def _lose(
        self, entry: Entry, asked: int, service_ms: float, now: float, moves: Sequence[Move]
    ) -> str:
        reason = BUSY if self._replicas[entry.number] else NOT_STORED
        self._counters.losses_by_reason[reason] += 1
        for move in moves:
            if move.source == THROUGH:
                # The replica is whole, however little of it the viewer wants.
                self._forecasts.origin_bytes += entry.size
                server = self._servers[move.server]
                viewer, url = self._office.lease(server, entry, reason, asked, service_ms, now)
                self._mover.submit(moves, viewer=viewer)
                return url
        self._forecasts.origin_bytes += asked
        if moves:
            self._mover.submit(moves)
        return self._office.origin_url(entry, reason, service_ms, now, asked)

    def _note(self, entry: Entry, asked: int, is_hit: bool) -> None:
        if self._log:
            status, how = 200 if asked == entry.size else 206, "hit" if is_hit else "miss"
            self._log.note(entry.content.id, status, asked, entry.size, how)

    def _count_sent(self, lease: Lease, report: Released) -> None:
        counters = self._counters
        self._take_back(lease, lease.asked - report.sent_bytes)
        if report.is_detour:
            self._forecasts.origin_bytes += report.sent_bytes
        elif lease.purpose == HIT:
            name, by_class = lease.server.tally.name, counters.bytes_by_class
            by_class[name] = by_class.get(name, 0) + report.sent_bytes

    def _take_back(self, lease: Lease, unsent: int) -> None:
        self._counters.correct(unsent)
        if unsent > 0:
            self._taken_back[lease.server.node.session, lease.serial] = unsent
            if len(self._taken_back) > _CORRECTIONS_KEPT:
                self._taken_back.popitem(last=False)

    def _settle(self, failed: Ticket, nodes: Mapping[str, Node]) -> None:
        """Another holder sends the rest, so it stays counted, whenever this one reports."""
        self._counters.bytes += self._taken_back.pop((failed.audience, failed.serial), 0)
        for node in nodes.values():
            if node.session == failed.audience and (lease := node.leases.get(failed.serial)):
                lease.server.remove(lease)
                lease.server.add(lease._replace(asked=0, started=None))

    def _has_free_stream(self, server: Server) -> bool:
        return self._engine.busy_streams(server.id) < server.seat.streams

    def _count_refusal(self, purpose: str, asked: int) -> None:
        """A request that was to pass through has been counted as a loss already."""
        self._counters.losses_by_reason[REFUSED] += purpose == HIT
        self._forecasts.origin_bytes += asked

    def _release(self, lease: Lease) -> None:
        lease.server.remove(lease)
        if (viewed := lease.viewed) is not None:
            self._touched.add(viewed)
        if moves := self._engine.release(lease.server.id, viewed, self._engine_time(clock_ms())):
            self._mover.submit(moves)

    def _engine_time(self, now: float) -> float:
        return (now - self._epoch) / self._mean_service_ms


def _service_times(scenario: Scenario) -> Iterator[float]:
    if scenario.cluster.fleet:
        yield from itertools.repeat(1.0)
    rng = generator(scenario.seed, "services")
    while True:
        yield from draw_services(scenario.traffic, rng, 4096).tolist()
