"""Asking the engine who serves a request, and turning its answer into a URL with a ticket."""

import itertools
from collections.abc import Collection, Iterator, Sequence

from cdn_core.engine import NOBODY, THROUGH, Move
from cdn_core.protocol.routes import ANYWHERE, DATA_CENTER, Reroute
from cdn_core.protocol.tickets import BUSY, HIT, NOT_STORED, REFUSED, REST, Ticket, clock_ms
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.seeds import generator
from cdn_core.workload.service_times import draw_services
from coordinator.access_log import AccessLog
from coordinator.catalog.catalog import Entry
from coordinator.routing.context import RoutingContext, recent_tickets
from coordinator.routing.fleet import RemoteServer
from coordinator.routing.replication import Replicator


class Router:
    def __init__(
        self,
        scenario: Scenario,
        context: RoutingContext,
        replicator: Replicator,
        access_log: AccessLog | None,
    ) -> None:
        self._context, self._replicator, self._log = context, replicator, access_log
        self._engine, self._counters = context.engine, context.counters
        self._issuer, self._overbooking = context.issuer, context.overbooking
        self._servers, self._touched = context.membership.servers, context.unsaved.touched
        self._replicas = context.engine.column("replicas")
        self._failed = recent_tickets()
        self._services = _service_times(scenario)

    def route(self, entry: Entry, asked: int, near: str = ANYWHERE) -> str:
        """The URL, with its ticket, at which this request for `asked` bytes will be served.

        A viewer who is already at a server, `near`, stays there if that server can serve it. The
        policy has seen that viewer's demand before, and does not hear of it again.
        """
        service = entry.service_ms * next(self._services)
        moves: Sequence[Move] = ()
        overbooked = None
        if near == DATA_CENTER or entry.number < 0:
            chosen = NOBODY
        elif near != ANYWHERE and (server := self._holder_named(near.partition(" ")[0], entry)):
            self._engine.resume_service(chosen := server.id, entry.number)
            if purpose := self._context.unclaimed.pop(near.partition(" ")[2], None):
                self._counters.bytes += asked  # It is a late viewer, whose request was counted.
                return self._issuer.lease(server, entry, purpose, asked, service)[1]
        elif overbooked := self._overbooking.holder_to_overbook(entry.number):
            chosen = overbooked.id
        else:
            now = self._context.engine_time(clock_ms())
            chosen, moves = self._engine.request(entry.number, now, asked)
            self._touched.add(entry.number)
        self._counters.bytes += asked
        if self._log:
            status, how = 200 if asked == entry.size else 206, "miss" if chosen == NOBODY else "hit"
            self._log.note(entry.spelled, status, asked, entry.size, how)
        if chosen == NOBODY:
            return self._lose(entry, asked, service, moves)
        self._counters.sent_to_edges += 1
        lease, url = self._issuer.lease(self._servers[chosen], entry, HIT, asked, service)
        if overbooked:
            overbooked.rebook(lease, holds_stream=False)
        else:
            self._overbooking.note_reservation(lease.server)
        if moves:
            self._replicator.submit(moves)
        return url

    def reroute(self, asked: Reroute) -> str | None:
        """The route of the rest of a response, in the same version, or None if there is none.

        After a pause, the rest is routed like any other range. After a failure it is still the same
        request, and goes to a free holder that has not failed it, or else to the data center.
        """
        ticket, entry = self._issuer.read(asked.url)
        rest = min(asked.rest or max(ticket.asked, 0), ticket.size)
        known = self._context.catalog.routable(entry.content.id, entry.version)
        # The origin may need the viewer's own query, which the catalog's entry lacks.
        known = known and known.for_viewer(entry.spelled, entry.packed_headers, is_guarded=False)
        if not asked.failed:
            return self.route(known or entry, rest, asked.near)
        if (name := f"{ticket.audience}.{ticket.serial}.{ticket.issued}") in self._failed:
            return self._failed[name] or None  # The answer was lost, and nothing is counted twice.
        self._failed.note(name, url := self._fail_over(asked, ticket, known, rest) or "")
        return url or None

    def _fail_over(
        self, asked: Reroute, ticket: Ticket, known: Entry | None, rest: int
    ) -> str | None:
        self._count_rest(ticket, rest)
        if known and (server := self._free_holder(known, asked.failed)):
            self._engine.resume_service(server.id, known.number)
            purpose = HIT if ticket.purpose == HIT else REST
            return self._issuer.lease(server, known, purpose, rest, ticket.service)[1]
        if url := self._issuer.rest_at_data_center(asked, rest):
            self._counters.losses_by_reason[REFUSED] += ticket.purpose == HIT
            self._context.count_ordered_from_origin(rest)
        else:
            self._counters.correct(rest)
        return url

    def count_bypass(self, spelled: str, method: str, status: int, sent: int) -> None:
        """Count an origin's response that was for one viewer alone."""
        self._counters.losses_by_reason[NOT_STORED] += method == "GET"
        self._counters.bytes += sent
        if self._log:
            self._log.note(spelled, status, sent, None, "passed", method)

    def log_answer(self, entry: Entry, method: str, status: int) -> None:
        """Log a response without a body, which the coordinator has given itself."""
        if self._log:
            self._log.note(entry.spelled, status, 0, entry.size, "answered", method)

    def _holder_named(self, name: str, entry: Entry) -> RemoteServer | None:
        server = self._context.membership.server_named(name)
        if server and server.has_free_stream and server.id in self._engine.holding(entry.number):
            return server
        return None

    def _free_holder(self, entry: Entry, failed_sessions: Collection[str]) -> RemoteServer | None:
        for number in self._engine.holding(entry.number):
            server = self._servers[number]
            if server.has_free_stream and server.node.session not in failed_sessions:
                return server
        return None

    def _lose(self, entry: Entry, asked: int, service_ms: float, moves: Sequence[Move]) -> str:
        reason = BUSY if entry.number >= 0 and self._replicas[entry.number] else NOT_STORED
        self._counters.losses_by_reason[reason] += 1
        through = next((move for move in moves if move.source == THROUGH), None)
        # A pull-through fetches the whole replica, however little of it the viewer wants.
        self._context.count_ordered_from_origin(entry.size if through else asked)
        if through:
            server = self._servers[through.server]
            viewer, url = self._issuer.lease(
                server, entry, reason, asked, service_ms, begins_fill=True
            )
            self._replicator.submit(moves, viewer=viewer)
            self._overbooking.note_reservation(server)
            return url
        self._replicator.submit(moves)
        return self._issuer.data_center_url(entry, reason, service_ms, asked)

    def _count_rest(self, failed: Ticket, rest: int) -> None:
        """Count the rest once, whether or not the holder that has failed reports what it sent."""
        node = self._context.membership.by_session.get(failed.audience)
        if node and (lease := node.leases.get(failed.serial)):
            lease.server.remove(lease)
            lease.server.add(lease.uncounted())
        elif node or not failed.fallback:
            self._counters.bytes += rest  # That holder's report takes these bytes back.


def _service_times(scenario: Scenario) -> Iterator[float]:
    if scenario.cluster.fleet:
        yield from itertools.repeat(1.0)
    rng = generator(scenario.seed, "services")
    while True:
        yield from draw_services(scenario.traffic, rng, 4096).tolist()
