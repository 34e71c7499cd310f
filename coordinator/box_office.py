"""Issuing tickets. One for an edge comes with a lease on a stream."""

import itertools
import math

from cdn_core.protocol.messages import Service
from cdn_core.protocol.tickets import COPY, DATA_CENTER_TICKET_MS, HIT, NO_VIEWER, Signer
from coordinator.entries import Entry
from coordinator.fleet import Lease, Server
from coordinator.origin import Origin


class BoxOffice:
    def __init__(self, origin: Origin, signer: Signer, ticket_seconds: float) -> None:
        self.origin, self.ticket_seconds = origin, ticket_seconds
        self._signer, self._ticket_ms = signer, round(ticket_seconds * 1000)
        self._serials = itertools.count(1)

    def lease(
        self, server: Server, entry: Entry, purpose: str, asked: int, service_ms: float, now: float
    ) -> tuple[Lease, str]:
        """For a stream that the engine has reserved, with the URL at which to claim it."""
        node, serial, lifetime = server.node, next(self._serials), self._ticket_ms
        issued = round(now + node.clock.offset)
        server.add(
            lease := Lease(serial, server, entry.number, purpose, asked, now, issued + lifetime)
        )
        claims = node.session, server.index, serial, issued, lifetime, round(service_ms)
        label = entry.version if purpose == COPY else entry.label
        signed = self._signer.sign((*claims, purpose, label, asked), entry.content.id)
        return lease, f"{node.url}{entry.target}{signed}"

    def inherit(self, server: Server, service: Service, entry: Entry | None) -> Lease:
        """For a service that was under way when its server joined."""
        purpose, content = (HIT, entry.number) if entry else (COPY, None)
        server.add(lease := Lease(service.serial, server, content, purpose, 0, None, -math.inf))
        return lease

    def skip_past(self, serial: int) -> None:
        """An earlier coordinator's serial is still in use."""
        self._serials = itertools.count(max(next(self._serials), serial + 1))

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
