"""Routing what is left of a response: its next slice, or the rest after a pause or a failure."""

from cdn_core.protocol.edge_link import Released
from cdn_core.protocol.routes import CENTRAL, Reroute
from cdn_core.protocol.tickets import HIT, NO_DIGEST, REFUSED, REST, Ticket, ticket_in
from cdn_core.scenario.zones import NO_ZONE
from coordinator.catalog.catalog import Entry
from coordinator.routing.context import RoutingContext, recent_tickets
from coordinator.routing.destinations import Destination
from coordinator.routing.fleet import RemoteServer
from coordinator.routing.releases import Releases
from coordinator.routing.router import Asker, Router


class Rerouter:
    def __init__(self, context: RoutingContext, router: Router, releases: Releases) -> None:
        self._context, self._router, self._releases = context, router, releases
        self._counters, self._issuer = context.counters, context.issuer
        self._failed = recent_tickets()

    def reroute(self, asked: Reroute) -> str | None:
        """The route of the rest of a response, in the same version, or None if there is none.

        After a pause, the rest is routed like any other range. After a failure it is still the same
        request, and goes to a free holder that has not failed it, or else to the data center.
        Raises ForgedError or ValueError unless the URL is a route of this cluster's.
        """
        ticket, entry = self._issuer.read(asked.url)
        known = self._context.catalog.routable(entry.content.id, entry.version)
        if known and known.slice_size == entry.slice_size:
            # The origin may need the viewer's own query, which the catalog's entry lacks.
            own = entry.spelled, entry.packed_headers
            is_same = own == (known.spelled, known.packed_headers)
            entry = known if is_same else known.for_viewer(*own, is_guarded=False)
        start = min(asked.start, max(ticket.size - 1, 0))
        rest = min(asked.rest or max(ticket.asked, 0), ticket.size - start)
        near = self._context.membership.server_named(asked.near.partition(" ")[0])
        to = self._destination(ticket, asked.via)
        if not asked.failed:
            # A lead is sent what its zone may have, so no edge may name one of another zone's.
            lease = near and near.zone == to.reader and near.node.leases.get(asked.lead)
            lead = near if lease and lease.server is near else None
            asker = Asker(asked.near, (), True, lead, to)
            if asked.is_later_slice:
                url = self._router.route_later_slice(entry, rest, start, asker)
            else:
                url = self._router.route(entry, rest, start, asker=asker)
            return self._checkable(url, entry, near, to)
        name = f"{ticket.audience}.{ticket.serial}.{ticket.issued} {to.reader}"
        if earlier := self._failed.get(name):
            return earlier  # The answer was lost, and nothing is counted twice.
        part = self._context.catalog.part(entry, start)
        if asked.had_wrong_bytes:
            self._context.note_wrong_bytes(ticket.audience, part)
        rest = min(rest, part.span.stop - start)
        if earlier is None:
            self._count_rest(ticket, rest, to.zone)
        else:
            # The earlier answer had no route, and took these back.
            self._context.count_asked(rest, to.zone)
        found = self._fail_over(asked, ticket, part, rest, to)
        self._failed.note(name, url := self._checkable(found, entry, near, to) if found else "")
        return url or None

    def _destination(self, ticket: Ticket, via: str) -> Destination:
        """The viewer's zone is the ticket's. An edge that is not present reads as if in no zone."""
        destinations = self._context.meter.destinations
        zone = destinations.tagged(ticket.zones).zone
        if via == CENTRAL:
            return destinations.viewer(zone)
        reader = self._context.membership.server_named(via)
        return destinations.through(zone, reader.zone if reader else NO_ZONE)

    def _checkable(
        self, url: str, entry: Entry, reader: RemoteServer | None, to: Destination
    ) -> str:
        """Send the reader to the data center for an invited edge's slice that has no digest yet.

        That edge's fill goes on, and shares the gateway's download.
        """
        if not entry.slice_size or (ticket := ticket_in(url)).digest != NO_DIGEST:
            return url
        node = self._context.membership.by_session[ticket.audience]
        if reader and reader.node is node:
            return url
        self._releases.on_released(node, Released(ticket.serial, "failed"))
        part = self._context.catalog.part(entry, ticket.slice_start)
        return self._router.from_data_center(part, REST, ticket.asked, to)

    def _fail_over(
        self, asked: Reroute, ticket: Ticket, part: Entry, rest: int, to: Destination
    ) -> str | None:
        meter = self._context.meter
        if server := self._router.free_holder(part, asked.failed, to.reader):
            self._context.engine.resume_service(server.id, part.number)
            purpose = HIT if ticket.purpose == HIT else REST
            service_ms = ticket.service * part.size / max(ticket.size, 1)
            lease, at_edge = self._issuer.lease(server, part, purpose, rest, service_ms, to)
            lease.path = meter.path(purpose == HIT, server.zone, to.reader, to.zone)
            meter.add(lease.path, rest)
            return at_edge
        if (url := self._issuer.rest_at_data_center(asked, rest, to.tags)) is None:
            self._context.take_back(rest, to.zone)
            return None
        if asked.is_later_slice:
            self._counters.later_slice_losses += ticket.purpose == HIT
        else:
            self._counters.losses_by_reason[REFUSED] += ticket.purpose == HIT
        self._context.count_ordered_from_origin(rest, to.zone)
        meter.add(meter.path(False, to.reader, to.zone), rest)
        return url

    def _count_rest(self, failed: Ticket, rest: int, zone: int) -> None:
        """Count the rest once, whether or not the holder that has failed reports what it sent."""
        context = self._context
        node = context.membership.by_session.get(failed.audience)
        if node and (lease := node.leases.get(failed.serial)):
            lease.server.remove(lease)
            lease.server.add(lease.uncounted())
            context.meter.take_back(lease.path, min(rest, lease.asked))
        elif node or not failed.fallback:
            context.count_asked(rest, zone)  # That holder's report takes these bytes back.
        elif path := context.orphaned.pop(f"{failed.audience}.{failed.serial}", None):
            context.meter.take_back(path, rest)
