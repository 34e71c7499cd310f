"""Turning the engine's answers into tickets, and holding each stream until it is released."""

import itertools
from collections.abc import Iterator, Sequence

from cdn_core.engine import NOBODY, THROUGH, Move
from cdn_core.protocol.messages import Pong, Released
from cdn_core.protocol.tickets import (
    BUSY,
    COPY,
    HIT,
    NOT_STORED,
    REFUSED,
    REST,
    clock_ms,
    purpose_in,
)
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.seeds import generator
from cdn_core.workload.services import draw_services
from coordinator.books import Books
from coordinator.entries import Entry
from coordinator.fleet import Lease, Node, Server
from coordinator.moves import Mover


class Router:
    def __init__(self, scenario: Scenario, books: Books, mover: Mover) -> None:
        self._engine, self._counters, self._office = books.engine, books.counters, books.office
        self._servers, self._touched = books.roster.servers, books.ledger.touched
        self._mover, self._mean_service_ms = mover, books.entries.mean_service_ms
        self._forecasts, self._log = books.forecasts, books.access_log
        self._replicas = books.engine.column("replicas")
        self._services = _service_times(scenario)
        self._epoch = clock_ms()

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
        if self._engine.busy_streams(server.id) >= server.seat.streams:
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

    def divert(self, entry: Entry, asked: int, failed_url: str) -> str:
        """A URL at the data center, for a request whose edge could not be reached."""
        self._count_refusal(purpose_in(failed_url), asked)
        service = entry.service_ms * next(self._services)
        return self._office.origin_url(entry, REFUSED, service, clock_ms(), asked)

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
                self._counters.correct(0 if lease.purpose == COPY else lease.asked)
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
        counters.correct(lease.asked - report.sent_bytes)
        if report.is_detour:
            self._forecasts.origin_bytes += report.sent_bytes
        elif lease.purpose == HIT:
            name, by_class = lease.server.tally.name, counters.bytes_by_class
            by_class[name] = by_class.get(name, 0) + report.sent_bytes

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
