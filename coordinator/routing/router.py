"""Asking the engine who serves a request, and turning its answer into a URL with a ticket.

The engine is asked for one slice at a time. A request that spans several is routed by its first,
and whoever serves that slice leads the response and asks for the routes of the others.
"""

import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from cdn_core.engine import NOBODY, Move
from cdn_core.protocol.routes import ANYWHERE, CENTRAL, DATA_CENTER
from cdn_core.protocol.tickets import BUSY, HIT, LEAD, NOT_STORED, clock_ms
from cdn_core.scenario.schema import Scenario
from cdn_core.scenario.zones import NO_ZONE
from cdn_core.workload.seeds import generator
from cdn_core.workload.service_times import draw_services
from coordinator.access_log import AccessLog, LoggedViewer
from coordinator.catalog.catalog import Entry
from coordinator.routing.context import RoutingContext
from coordinator.routing.destinations import UNZONED, Destination
from coordinator.routing.fleet import Lease, RemoteServer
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
    to: Destination = UNZONED
    logged: LoggedViewer | None = None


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
        self._zones, self._meter = context.engine.zones, context.meter
        self.plain_routes = [self._plain_route(zone) for zone in range(len(self._zones))]
        """For each zone, `route` for a viewer of whom nothing else matters. It is None for an
        exclusive zone, whose tickets need the viewer's address."""

    def destination(self, zone: int, address: str, via: str | None) -> Destination:
        """Where the bytes go for the viewer at `address`, if `via` reads them in its place."""
        destinations = self._meter.destinations
        if via is None or via == CENTRAL:
            return destinations.viewer(zone, None if via else address)
        if (server := self._context.membership.server_named(via)) is None:
            return destinations.through(zone, NO_ZONE)
        if server.seat.is_exclusive and server.zone != zone:
            return destinations.viewer(zone, address)  # That edge redirects the viewer instead.
        return destinations.through(zone, server.zone)

    def route(
        self,
        entry: Entry,
        asked: int,
        start: int = 0,
        is_relayed: bool = False,
        asker: Asker = A_VIEWER,
    ) -> str:
        """The URL, with its ticket, at which a request for `asked` bytes from `start` is served."""
        if is_relayed:
            asker = asker._replace(to=asker.to._replace(address=None))
        part, first, pace, to = entry, asked, next(self._services), asker.to
        if entry.slice_size:
            part = self._context.catalog.part(entry, start)
            first = min(asked, part.span.stop - start)
            if first < asked and (server := self._lead_without_slice(asker, part)):
                self._engine.resume_service(server.id, part.number)
                return self._issuer.lead(server, part, pace, to, has_lost_slice=False)
        url, purpose = self._on_an_edge(part, first, pace, asker, has_more=first < asked)
        if purpose == HIT:
            self._counters.sent_to_edges += 1
        elif purpose != _COUNTED_BEFORE:
            self._counters.losses_by_reason[purpose] += 1
        if self._log and purpose != _COUNTED_BEFORE:
            status, how = 200 if asked == entry.size else 206, "hit" if purpose == HIT else "miss"
            self._log.note(
                entry.spelled, status, asked, entry.size, how, "GET", start, asker.logged
            )
        if url:
            return url
        if first == asked or asker.is_under_way:
            return self.from_data_center(part, purpose, first, to, pace)
        may_be_led = asker.near != DATA_CENTER and part.number >= 0 and not asker.avoided
        if may_be_led and (lead := self._engine.take_lead(part.number, to.reader)) != NOBODY:
            self._overbooking.note_reservation(server := self._servers[lead])
            return self._issuer.lead(server, part, pace, to, has_lost_slice=True)
        later = (start + asked - 1) // entry.slice_size - start // entry.slice_size
        self._counters.later_slices += later
        self._counters.later_slice_losses += later
        return self.from_data_center(entry, purpose, asked, to, pace)

    def route_later_slice(self, entry: Entry, rest: int, start: int, asker: Asker) -> str:
        """The route of the slice at `start`, for a request that has been counted already."""
        part, pace = self._context.catalog.part(entry, start), next(self._services)
        asked = min(rest, part.span.stop - start)
        url, purpose = self._on_an_edge(part, asked, pace, asker)
        if asker.near != DATA_CENTER:  # Otherwise it is a first slice, which was lost.
            self._counters.later_slices += 1
            self._counters.later_slice_losses += purpose != HIT
        return url or self.from_data_center(part, purpose, asked, asker.to, pace)

    def from_data_center(
        self, entry: Entry, purpose: str, asked: int, to: Destination, pace: float = 1
    ) -> str:
        self._context.count_asked(asked, to.zone, self._meter.path(False, to.reader, to.zone))
        self._context.count_ordered_from_origin(asked, to.zone)
        return self._issuer.data_center_url(entry, purpose, entry.service_ms * pace, asked, to.tags)

    def free_holder(self, entry: Entry, avoided: Collection[str], zone: int) -> RemoteServer | None:
        """A holder with a free stream, which is as near to `zone` as any."""
        free = (each for each in self._holders(entry) if each.has_free_stream)
        usable = (each.id for each in free if each.node.session not in avoided)
        return next((self._servers[each] for each in self._zones.nearest(usable, zone)), None)

    def count_bypass(
        self,
        spelled: str,
        method: str,
        status: int,
        sent: int,
        zone: int,
        logged: LoggedViewer | None,
    ) -> None:
        """Count an origin's response that was for one viewer alone."""
        self._counters.losses_by_reason[NOT_STORED] += method == "GET"
        self._context.count_asked(sent, zone)
        if self._log:
            self._log.note(spelled, status, sent, None, "passed", method, viewer=logged)

    def log_answer(
        self, entry: Entry, method: str, status: int, logged: LoggedViewer | None
    ) -> None:
        """Log a response without a body, which the coordinator has given itself."""
        if self._log:
            self._log.note(entry.spelled, status, 0, entry.size, "answered", method, viewer=logged)

    def _plain_route(self, zone: int) -> Callable[[Entry, int, int, bool], str] | None:
        if zone == NO_ZONE:
            return self.route
        asker = Asker(to=self._meter.destinations.viewer(zone))
        return (
            None if self._zones.is_exclusive(zone) else functools.partial(self.route, asker=asker)
        )

    def _on_an_edge(
        self, entry: Entry, asked: int, pace: float, asker: Asker, *, has_more: bool = False
    ) -> tuple[str, str]:
        """Return the URL of an edge, or an empty one, and HIT or the reason for the loss.

        A viewer who is already at a server stays there if that server can serve it. The policy has
        seen that viewer's demand before, and does not hear of it again.
        """
        near, avoided, _, lead, to, _ = asker
        if near == DATA_CENTER or entry.number < 0:
            return "", self._reason(entry)
        if lead is None and near != ANYWHERE and (server := self._near_holder(asker, entry)):
            self._engine.resume_service(server.id, entry.number)
            earlier = self._context.unclaimed.pop(near.partition(" ")[2], None)
            purpose = HIT if earlier in (None, LEAD) else earlier
            url = self._lease(server, entry, purpose, asked, pace, to)
            return url, _COUNTED_BEFORE if earlier else HIT
        if avoided and any(each.node.session in avoided for each in self._holders(entry)):
            if (server := self.free_holder(entry, avoided, to.reader)) is None:
                return "", BUSY
            self._engine.resume_service(server.id, entry.number)
            return self._lease(server, entry, HIT, asked, pace, to), HIT
        if lead is None and (
            server := self._overbooking.holder_to_overbook(entry.number, to.reader)
        ):
            lease, url = self._issuer.lease(server, entry, HIT, asked, entry.service_ms * pace, to)
            self._count(lease, to)
            server.rebook(lease, holds_stream=False)
            return url, HIT
        now = self._context.engine_time(clock_ms())
        chosen, moves = self._engine.request(
            entry.number,
            now,
            None if entry.whole else asked,
            zone=to.zone if lead else to.reader,
            lead=lead.id if lead else NOBODY,
            offset=entry.start,
            has_more=has_more,
        )
        self._touched.add(entry.number)
        if moves and (through := next((move for move in moves if move.is_through), None)):
            return self._pull_through(entry, asked, pace, asker, through, moves)
        if chosen == NOBODY:
            url, purpose = "", self._reason(entry)
        else:
            server = self._servers[chosen]
            url, purpose = self._lease(server, entry, HIT, asked, pace, to, lead), HIT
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
        to: Destination,
        lead: RemoteServer | None = None,
    ) -> str:
        lease, url = self._issuer.lease(
            server, entry, purpose, asked, entry.service_ms * pace, to, shares_stream=server is lead
        )
        self._count(lease, to)
        self._overbooking.note_reservation(server)
        return url

    def _count(self, lease: Lease, to: Destination, is_fed_from_afar: bool = False) -> None:
        self._counters.bytes += lease.asked
        if (meter := self._meter).has_zones:
            may_be_local = lease.purpose == HIT and not is_fed_from_afar
            lease.path = meter.path(may_be_local, lease.server.zone, to.reader, to.zone)
            meter.add(meter.asked[to.zone] + lease.path, lease.asked)

    def _pull_through(
        self,
        entry: Entry,
        asked: int,
        pace: float,
        asker: Asker,
        through: Move,
        moves: Sequence[Move],
    ) -> tuple[str, str]:
        server, purpose, to = self._servers[through.server], HIT, asker.to
        if not self._replicator.is_fed_by_peer(through):
            purpose = self._reason(entry)
            # A pull-through fetches the whole replica, however little of it the viewer wants.
            self._context.count_ordered_from_origin(entry.size, to.zone)
        claims = server, entry, purpose, asked, entry.service_ms * pace, to
        viewer, url = self._issuer.lease(
            *claims, begins_fill=True, shares_stream=server is asker.lead
        )
        self._count(viewer, to, purpose == HIT and self._zones.of(through.source) != server.zone)
        self._replicator.submit(moves, viewer=viewer)
        self._overbooking.note_reservation(server)
        return url, purpose

    def _reason(self, entry: Entry) -> str:
        return BUSY if entry.number >= 0 and self._replicas[entry.number] else NOT_STORED

    def _holders(self, entry: Entry) -> list[RemoteServer]:
        numbers = self._engine.holding(entry.number) if entry.number >= 0 else ()
        return [self._servers[number] for number in numbers]

    def _free_server(self, asker: Asker) -> RemoteServer | None:
        """The server where the viewer is, if it has a free stream and may serve that viewer."""
        server = self._context.membership.server_named(asker.near.partition(" ")[0])
        if server is None or not server.has_free_stream:
            return None
        return server if self._zones.may_send(server.id, asker.to.reader) else None

    def _near_holder(self, asker: Asker, entry: Entry) -> RemoteServer | None:
        server = self._free_server(asker)
        return server if server and server.id in self._engine.holding(entry.number) else None

    def _lead_without_slice(self, asker: Asker, first: Entry) -> RemoteServer | None:
        """The server where the viewer is, if it can lead the response but lacks its first slice."""
        if asker.lead or first.number < 0 or (server := self._free_server(asker)) is None:
            return None
        return None if server.id in self._engine.holding(first.number) else server


def _service_times(scenario: Scenario) -> Iterator[float]:
    """The factors by which one response after another differs from the mean service time."""
    if scenario.cluster.fleet:
        yield from itertools.repeat(1.0)
    rng = generator(scenario.seed, "services")
    while True:
        yield from draw_services(scenario.traffic, rng, 4096).tolist()
