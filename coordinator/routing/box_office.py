"""Issuing tickets. One for an edge comes with a lease on a stream."""

import itertools
import math

from cdn_core.protocol.keys import Identity, key_of
from cdn_core.protocol.messages import Service
from cdn_core.protocol.tickets import COPY, DATA_CENTER_TICKET_MS, HIT, NO_VIEWER, Signer
from coordinator.origin import Origin
from coordinator.routing.entries import Entry
from coordinator.routing.fleet import Lease, Server


class BoxOffice:
    def __init__(self, origin: Origin, signer: Signer, ticket_seconds: float) -> None:
        self.origin, self.ticket_seconds = origin, ticket_seconds
        self._signer, self._ticket_ms = signer, round(ticket_seconds * 1000)
        self._serials = itertools.count(1)

    def signer_of(self, who: Identity) -> Signer:
        return Signer(key_of(who, self._signer))

    def lease(
        self, server: Server, entry: Entry, purpose: str, asked: int, service_ms: float, now: float
    ) -> tuple[Lease, str]:
        """For a stream that the engine has reserved, with the URL at which to claim it."""
        lease, url = self._ticket(server, entry, purpose, asked, service_ms, now)
        server.add(lease)
        server.node.asked_at = now
        if on_ticket := server.node.on_ticket:
            on_ticket(lease, entry, service_ms)
        return lease, url

    def lease_for_probe(
        self, server: Server, entry: Entry, purpose: str, asked: int, service_ms: float, now: float
    ) -> str:
        """The ticket is a viewer's, but the lease counts for nothing."""
        lease, url = self._ticket(server, entry, purpose, asked, service_ms, now)
        server.add(lease._replace(asked=0, started=None))
        return url

    def inherit(self, server: Server, service: Service, entry: Entry | None) -> Lease:
        """For a service that was under way when its server joined."""
        purpose, content = (HIT, entry.number) if entry else (COPY, None)
        server.add(lease := Lease(service.serial, server, content, purpose, 0, None, -math.inf))
        return lease

    def origin_url(
        self, entry: Entry, purpose: str, service_ms: float, now: float, asked: int = NO_VIEWER
    ) -> str:
        center, issued = self.origin.status, round(now + self.origin.clock.offset)
        claims = center.session, 0, next(self._serials), issued, DATA_CENTER_TICKET_MS
        label = entry.version if asked == NO_VIEWER else entry.label
        signed = self._signer.sign(
            (*claims, round(service_ms), purpose, label, asked), entry.content.id
        )
        return f"{center.url}{entry.target}{signed}"

    def _ticket(
        self, server: Server, entry: Entry, purpose: str, asked: int, service_ms: float, now: float
    ) -> tuple[Lease, str]:
        node, lifetime, origin = server.node, self._ticket_ms, self.origin
        serial = node.last_serial = node.last_serial + 1
        issued = round(now + node.clock.offset)
        lease = Lease(serial, server, entry.number, purpose, asked, now, issued + lifetime)
        claims = node.session, server.index, serial, issued, lifetime, round(service_ms)
        label = entry.version if purpose == COPY else entry.label
        center = origin.status.session, round(now + origin.clock.offset)
        signed = self._signer.sign_for(
            node.signer, center, (*claims, purpose, label, asked), entry.content.id
        )
        return lease, f"{node.url}{entry.target}{signed}"
