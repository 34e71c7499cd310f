"""Asking the engine who serves a request, and turning its answer into a URL with a ticket.

The engine is asked for one slice at a time. A request that spans several is routed by its first,
and whoever serves that slice leads the response and asks for the routes of the others.
"""

import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from cdn_core.engine import NOBODY, Move
from cdn_core.protocol.routes import ANYWHERE, DATA_CENTER
from cdn_core.protocol.tickets import BUSY, HIT, LEAD, NOT_STORED, clock_ms
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.seeds import generator
from cdn_core.workload.service_times import draw_services
from coordinator.access_log import AccessLog
from coordinator.catalog.catalog import Entry
from coordinator.routing.context import RoutingContext
from coordinator.routing.fleet import RemoteServer
from coordinator.routing.replication import Replicator


class Asker(NamedTuple):
    """Who wants a route."""

    near: str = ANYWHERE
    """Where the viewer is already, as in ASKED_BY."""
    avoided: Collection[str] = ()
    """The sessions of the holders that the viewer has given up on."""
    is_under_way: bool = False
    """Whether some service is sending the response, so that no other can be chosen to lead it."""
    lead: RemoteServer | None = None
    """That service's server, if it keeps a stream for the response."""


A_VIEWER = Asker()
_COUNTED_BEFORE = ""
"""In place of a purpose, this marks a late viewer, whose request was counted when it first came."""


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
        self._services = _service_times(scenario)

    def route(self, entry: Entry, asked: int, start: int = 0, asker: Asker = A_VIEWER) -> str:
        """The URL, with its ticket, at which a request for `asked` bytes from `start` is served."""
        part, first, pace = entry, asked, next(self._services)
        if entry.slice_size:
            part = self._context.catalog.part(entry, start)
            first = min(asked, part.span.stop - start)
            if first < asked and (server := self._lead_without_slice(asker, part)):
                self._engine.resume_service(server.id, part.number)
                return self._issuer.lead(server, part, pace, has_lost_slice=False)
        url, purpose = self._on_an_edge(part, first, pace, asker, has_more=first < asked)
        if purpose == HIT:
            self._counters.sent_to_edges += 1
        elif purpose != _COUNTED_BEFORE:
            self._counters.losses_by_reason[purpose] += 1
        if self._log and purpose != _COUNTED_BEFORE:
            status, how = 200 if asked == entry.size else 206, "hit" if purpose == HIT else "miss"
            self._log.note(entry.spelled, status, asked, entry.size, how, start=start)
        if url:
            return url
        if first == asked or asker.is_under_way:
            return self.from_data_center(part, purpose, first, pace)
        may_be_led = asker.near != DATA_CENTER and part.number >= 0 and not asker.avoided
        if may_be_led and (lead := self._engine.take_lead(part.number)) != NOBODY:
            self._overbooking.note_reservation(server := self._servers[lead])
            return self._issuer.lead(server, part, pace, has_lost_slice=True)
        later = (start + asked - 1) // entry.slice_size - start // entry.slice_size
        self._counters.later_slices += later
        self._counters.later_slice_losses += later
        return self.from_data_center(entry, purpose, asked, pace)

    def route_later_slice(self, entry: Entry, rest: int, start: int, asker: Asker) -> str:
        """The route of the slice at `start`, for a request that has been counted already."""
        part, pace = self._context.catalog.part(entry, start), next(self._services)
        asked = min(rest, part.span.stop - start)
        url, purpose = self._on_an_edge(part, asked, pace, asker)
        if asker.near != DATA_CENTER:  # Otherwise it is a first slice, which was lost.
            self._counters.later_slices += 1
            self._counters.later_slice_losses += purpose != HIT
        return url or self.from_data_center(part, purpose, asked, pace)

    def from_data_center(self, entry: Entry, purpose: str, asked: int, pace: float = 1) -> str:
        self._counters.bytes += asked
        self._context.count_ordered_from_origin(asked)
        return self._issuer.data_center_url(entry, purpose, entry.service_ms * pace, asked)

    def free_holder(self, entry: Entry, avoided: Collection[str]) -> RemoteServer | None:
        for server in self._holders(entry):
            if server.has_free_stream and server.node.session not in avoided:
                return server
        return None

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

    def _on_an_edge(
        self, entry: Entry, asked: int, pace: float, asker: Asker, *, has_more: bool = False
    ) -> tuple[str, str]:
        """Return the URL of an edge, or an empty one, and HIT or the reason for the loss.

        A viewer who is already at a server stays there if that server can serve it. The policy has
        seen that viewer's demand before, and does not hear of it again.
        """
        near, avoided, _, lead = asker
        if near == DATA_CENTER or entry.number < 0:
            return "", self._reason(entry)
        if lead is None and near != ANYWHERE and (server := self._near_holder(near, entry)):
            self._engine.resume_service(server.id, entry.number)
            earlier = self._context.unclaimed.pop(near.partition(" ")[2], None)
            purpose = HIT if earlier in (None, LEAD) else earlier
            url = self._lease(server, entry, purpose, asked, pace)
            return url, _COUNTED_BEFORE if earlier else HIT
        if avoided and any(each.node.session in avoided for each in self._holders(entry)):
            if (server := self.free_holder(entry, avoided)) is None:
                return "", BUSY
            self._engine.resume_service(server.id, entry.number)
            return self._lease(server, entry, HIT, asked, pace), HIT
        if lead is None and (server := self._overbooking.holder_to_overbook(entry.number)):
            self._counters.bytes += asked
            lease, url = self._issuer.lease(server, entry, HIT, asked, entry.service_ms * pace)
            server.rebook(lease, holds_stream=False)
            return url, HIT
        now = self._context.engine_time(clock_ms())
        chosen, moves = self._engine.request(
            entry.number,
            now,
            None if entry.whole else asked,
            lead=lead.id if lead else NOBODY,
            offset=entry.start,
            has_more=has_more,
        )
        self._touched.add(entry.number)
        if moves and (through := next((move for move in moves if move.is_through), None)):
            return self._pull_through(entry, asked, pace, lead, through, moves)
        if chosen == NOBODY:
            url, purpose = "", self._reason(entry)
        else:
            url, purpose = self._lease(self._servers[chosen], entry, HIT, asked, pace, lead), HIT
        if moves:
            self._replicator.submit(moves)
        return url, purpose

    def _lease(
        self,
        server: RemoteServer,
        entry: Entry,
        purpose: str,
        asked: int,
        pace: float,
        lead: RemoteServer | None = None,
    ) -> str:
        self._counters.bytes += asked
        _, url = self._issuer.lease(
            server, entry, purpose, asked, entry.service_ms * pace, shares_stream=server is lead
        )
        self._overbooking.note_reservation(server)
        return url

    def _pull_through(
        self,
        entry: Entry,
        asked: int,
        pace: float,
        lead: RemoteServer | None,
        through: Move,
        moves: Sequence[Move],
    ) -> tuple[str, str]:
        server, purpose = self._servers[through.server], HIT
        if not self._replicator.is_fed_by_peer(through):
            purpose = self._reason(entry)
            # A pull-through fetches the whole replica, however little of it the viewer wants.
            self._context.count_ordered_from_origin(entry.size)
        self._counters.bytes += asked
        claims = server, entry, purpose, asked, entry.service_ms * pace
        viewer, url = self._issuer.lease(*claims, begins_fill=True, shares_stream=server is lead)
        self._replicator.submit(moves, viewer=viewer)
        self._overbooking.note_reservation(server)
        return url, purpose

    def _reason(self, entry: Entry) -> str:
        return BUSY if entry.number >= 0 and self._replicas[entry.number] else NOT_STORED

    def _holders(self, entry: Entry) -> list[RemoteServer]:
        numbers = self._engine.holding(entry.number) if entry.number >= 0 else ()
        return [self._servers[number] for number in numbers]

    def _free_server(self, near: str) -> RemoteServer | None:
        server = self._context.membership.server_named(near.partition(" ")[0])
        return server if server and server.has_free_stream else None

    def _near_holder(self, near: str, entry: Entry) -> RemoteServer | None:
        server = self._free_server(near)
        return server if server and server.id in self._engine.holding(entry.number) else None

    def _lead_without_slice(self, asker: Asker, first: Entry) -> RemoteServer | None:
        """The server where the viewer is, if it can lead the response but lacks its first slice."""
        if asker.lead or first.number < 0 or (server := self._free_server(asker.near)) is None:
            return None
        return None if server.id in self._engine.holding(first.number) else server


def _service_times(scenario: Scenario) -> Iterator[float]:
    """The factors by which one response after another differs from the mean service time."""
    if scenario.cluster.fleet:
        yield from itertools.repeat(1.0)
    rng = generator(scenario.seed, "services")
    while True:
        yield from draw_services(scenario.traffic, rng, 4096).tolist()
