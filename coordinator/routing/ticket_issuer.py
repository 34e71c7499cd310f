"""Issuing tickets. A ticket for an edge comes with a lease on one of its streams."""

import itertools

from cdn_core.protocol.contents import Content
from cdn_core.protocol.edge_keys import Identity, key_of
from cdn_core.protocol.routes import Reroute
from cdn_core.protocol.tickets import (
    DATA_CENTER_TICKET_MS,
    HIT,
    NO_AUDIENCE,
    NO_VIEWER,
    PROBE,
    REFUSED,
    REST,
    Signer,
    Ticket,
    clock_ms,
)
from cdn_core.protocol.urls import parse_target
from coordinator.catalog.catalog import Entry
from coordinator.data_center_client import DataCenterClient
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
        *,
        is_counted: bool = True,
        begins_fill: bool = False,
    ) -> tuple[Lease, str]:
        """The lease on a stream that the engine has reserved, and the URL at which to claim it."""
        node, center, now = server.node, self.data_center, clock_ms()
        serial = node.last_serial = node.last_serial + 1
        issued, lifetime = round(now + node.clock.offset), self._ticket_ms
        after_order = serial if begins_fill else server.fills.get(entry.number, 0)
        claims = (
            node.session, server.index, serial, issued, lifetime, round(service_ms), after_order,
            asked, entry.size, entry.age, purpose, entry.version, entry.packed_headers,
            0, 0, "",
        )  # fmt: skip
        # A viewer could take the fallback out of a spent ticket, and so avoid the origin's check.
        session = NO_AUDIENCE if entry.is_guarded and purpose != PROBE else center.status.session
        at_center = round(now + center.clock.offset)
        signed = self._signer.sign_for(node.signer, session, at_center, claims, entry.subject)
        lease = Lease(serial, server, entry.number, purpose, asked, now, issued + lifetime, entry)
        server.add(lease if is_counted else lease.uncounted())
        if is_counted:
            node.asked_at = now
            if node.on_ticket:
                node.on_ticket(lease, entry, service_ms)
        return lease, f"{node.url}{entry.target}{signed}"

    def data_center_url(
        self, entry: Entry, purpose: str, service_ms: float = 0, asked: int = NO_VIEWER
    ) -> str:
        status, issued = self.data_center.status, round(clock_ms() + self.data_center.clock.offset)
        serial, lifetime = next(self._serials), DATA_CENTER_TICKET_MS
        claims = (
            status.session, 0, serial, issued, lifetime, round(service_ms), 0,
            asked, entry.size, entry.age, purpose, entry.version, entry.packed_headers,
            0, 0, "",
        )  # fmt: skip
        return f"{status.url}{entry.target}{self._signer.sign(claims, entry.subject)}"

    def read(self, url: str) -> tuple[Ticket, Entry]:
        """The ticket in a URL of this cluster's, and an entry for its version.

        Raises ForgedError or ValueError for any other URL.
        """
        target = parse_target(url)
        ticket = self._signer.verify_any(target.ticket or "", target.subject)
        content = Content(
            id=target.content_id, size=ticket.size, digest="", type="", edition=ticket.version
        )
        entry = Entry(content, target.spelled, packed_headers=ticket.packed_headers, age=ticket.age)
        return ticket, entry

    def rest_at_data_center(self, asked: Reroute, counted: int) -> str | None:
        """The data center's route for the rest of a response, unless it has failed that already."""
        if self.data_center.status.session in asked.failed:
            return None
        ticket, entry = self.read(asked.url)
        purpose = REFUSED if ticket.purpose == HIT else REST
        return self.data_center_url(entry, purpose, ticket.service, counted)
