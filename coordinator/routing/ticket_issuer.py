"""Issuing tickets. A ticket for an edge comes with a lease on one of its streams."""

import dataclasses
import itertools

from cdn_core.protocol.edge_keys import Identity, key_of
from cdn_core.protocol.routes import Reroute
from cdn_core.protocol.tickets import (
    ALL_SLICES,
    COPY,
    DATA_CENTER_TICKET_MS,
    HIT,
    LEAD,
    NO_AUDIENCE,
    NO_DIGEST,
    NO_VIEWER,
    PROBE,
    REFUSED,
    REST,
    Signer,
    Ticket,
    clock_ms,
)
from cdn_core.protocol.urls import parse_target
from cdn_core.protocol.zone_tags import NO_TAG
from coordinator.catalog.catalog import Entry, slice_entry
from coordinator.data_center_client import DataCenterClient
from coordinator.routing.destinations import UNZONED, Destination
from coordinator.routing.fleet import Lease, RemoteServer


class TicketIssuer:
    def __init__(
        self, data_center: DataCenterClient, signer: Signer, ticket_seconds: float
    ) -> None:
        self.data_center, self.ticket_seconds = data_center, ticket_seconds
        self._signer, self._ticket_ms = signer, round(ticket_seconds * 1000)
        self._serials = itertools.count(1)

    def signer_of(self, who: Identity) -> Signer:
        return Signer(key_of(who, self._signer))

    def lease(
        self,
        server: RemoteServer,
        entry: Entry,
        purpose: str,
        asked: int,
        service_ms: float,
        to: Destination = UNZONED,
        *,
        is_counted: bool = True,
        begins_fill: bool = False,
        shares_stream: bool = False,
        digest: str = "",
    ) -> tuple[Lease, str]:
        """The lease on a stream that the engine has reserved, and the URL at which to claim it.

        `service_ms` is for all of the entry, which may be a slice. With a `digest`, another service
        checks the bytes before it uses any, as it does anyway for a slice at an invited edge.
        """
        node, center, now, whole = server.node, self.data_center, clock_ms(), entry.whole or entry
        serial = node.last_serial = node.last_serial + 1
        issued, lifetime = round(now + node.clock.offset), self._ticket_ms
        after_order = serial if begins_fill else server.fills.get(entry.number, 0)
        if entry.whole:
            service_ms *= whole.size / entry.size
            if node.quota and purpose != COPY:
                digest = entry.content.digest or NO_DIGEST
        is_sealed = server.seat.is_exclusive and to.address is not None
        seal = node.signer.seal(to.address or "", serial) if is_sealed else ""
        claims = (
            node.session, server.index, serial, issued, lifetime, round(service_ms), after_order,
            asked, whole.size, whole.age, purpose, whole.version, whole.packed_headers,
            whole.slice_size, _slice_start(entry), digest, to.tags, seal,
        )  # fmt: skip
        # A viewer could take the fallback out of a spent ticket, and so avoid the origin's check.
        session = NO_AUDIENCE if whole.is_guarded and purpose != PROBE else center.status.session
        at_center = round(now + center.clock.offset)
        signed = self._signer.sign_for(node.signer, session, at_center, claims, whole.subject)
        lease = Lease(serial, server, entry.number, purpose, asked, now, issued + lifetime, entry)
        lease.zone = to.zone
        if shares_stream:
            lease.holds_stream, lease.shares_stream = False, True
        server.add(lease if is_counted else lease.uncounted())
        if is_counted:
            node.asked_at = now
            if node.on_ticket:
                node.on_ticket(lease, entry, entry.service_ms if entry.whole else service_ms)
        return lease, f"{node.url}{whole.target}{signed}"

    def lead(
        self,
        server: RemoteServer,
        first: Entry,
        pace: float,
        to: Destination,
        *,
        has_lost_slice: bool,
    ) -> str:
        """The URL of a server that is to lead a response, although it lacks the `first` slice."""
        assert first.whole is not None
        # The engine counts the stream as the first slice's, whichever of the two the ticket names.
        named = first if has_lost_slice else dataclasses.replace(first.whole, number=first.number)
        digest = NO_DIGEST if server.node.quota else ""
        return self.lease(server, named, LEAD, 0, named.service_ms * pace, to, digest=digest)[1]

    def data_center_url(
        self,
        entry: Entry,
        purpose: str,
        service_ms: float = 0,
        asked: int = NO_VIEWER,
        zones: str = NO_TAG,
    ) -> str:
        status, issued = self.data_center.status, round(clock_ms() + self.data_center.clock.offset)
        serial, lifetime, whole = next(self._serials), DATA_CENTER_TICKET_MS, entry.whole or entry
        service_ms *= whole.size / entry.size if entry.whole else 1
        claims = (
            status.session, 0, serial, issued, lifetime, round(service_ms), 0,
            asked, whole.size, whole.age, purpose, whole.version, whole.packed_headers,
            whole.slice_size, _slice_start(entry), "", zones, "",
        )  # fmt: skip
        return f"{status.url}{whole.target}{self._signer.sign(claims, whole.subject)}"

    def read(self, url: str) -> tuple[Ticket, Entry]:
        """The ticket in a URL of this cluster's, and an entry for its version of the whole content.

        Raises ForgedError or ValueError for any other URL.
        """
        target = parse_target(url)
        ticket = self._signer.verify_any(target.ticket or "", target.subject)
        content = ticket.content.model_copy(update={"id": target.content_id})
        rest = -1, ticket.service, ticket.packed_headers, ticket.age
        return ticket, Entry(content, target.spelled, *rest, slice_size=ticket.slice_size)

    def rest_at_data_center(
        self, asked: Reroute, counted: int, zones: str | None = None
    ) -> str | None:
        """The data center's route for the rest of a response, unless it has failed that already.

        The route is for the same `zones` as the last, unless others are given.
        """
        if self.data_center.status.session in asked.failed:
            return None
        ticket, entry = self.read(asked.url)
        if entry.slice_size:
            entry = slice_entry(entry, entry.span_at(min(asked.start, entry.size - 1)))
        purpose = REFUSED if ticket.purpose == HIT else REST
        zones = ticket.zones if zones is None else zones
        return self.data_center_url(entry, purpose, entry.service_ms, counted, zones)


def _slice_start(entry: Entry) -> int:
    return ALL_SLICES if entry.slice_size else entry.start
