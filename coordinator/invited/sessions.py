"""An edge's session, which lasts for one link, and knows when that edge needs a probe."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence

from cdn_core import clock
from cdn_core.protocol import edge_link
from cdn_core.protocol.tickets import LEAD, clock_ms
from coordinator.catalog.catalog import Entry
from coordinator.invited.edge_record import EdgeRecord
from coordinator.invited.invited_edge import Invitee
from coordinator.invited.message_validation import MessageValidator
from coordinator.invited.probe import Probe
from coordinator.invited.probe_budget import LONGEST_BYTES
from coordinator.routing.fleet import ClassTotals, Lease, RemoteEdge, RemoteServer
from coordinator.routing.region import Region
from coordinator.routing.ticket_issuer import TicketIssuer

_RECENT_TICKETS = 32
_IDLE_GAP_SECONDS = 600
"""While an invited edge has no traffic, the gap between its probes doubles up to this limit."""
_CLAIM_SECONDS = 1
"""An edge has normally reported a viewer this long after the redirect."""
_LAG_MS = 250
"""A pong that takes so much longer than the quickest shows that one end of the link is busy."""


class Session(ABC):
    def __init__(self, record: EdgeRecord, region: Region, node: RemoteEdge) -> None:
        self.record, self.region, self.node = record, region, node
        self.dismissal: edge_link.Dismissal | None = None
        self.probed_at, self.due_at = 0.0, clock.monotonic()
        self.awaits_stream = False
        """Whether a probe is due, and will take the edge's next free stream if it needs one."""
        self.failures = self.passes = 0
        self.to_repeat: Probe | None = None

    @abstractmethod
    def receive(self, frame: bytes) -> None: ...

    @abstractmethod
    def is_urgent(self, now: float) -> bool:
        """Whether a probe that is due goes before those of idle edges."""

    @abstractmethod
    def wants_idle_probe(self, now: float) -> bool: ...

    def is_excused(self, began: float) -> bool:
        """Whether the edge's load may explain the failure of a probe that began then."""
        return False

    def end(self, dismissal: edge_link.Dismissal | None = None) -> None:
        self.dismissal = self.dismissal or dismissal
        self.region.edges.leave(self.node)


class OwnSession(Session):
    """The session of an edge with the token, whose reports can be believed.

    While viewers arrive with new tickets, the edge can be reached, and a check is not urgent.
    """

    def __init__(self, record: EdgeRecord, region: Region, node: RemoteEdge) -> None:
        super().__init__(record, region, node)
        self._streams = max(sum(server.seat.streams for server in node.servers), 1)
        self._awaited, self._awaited_since = math.inf, math.inf
        """The serial and the time of the first ticket since a viewer was last known to arrive."""
        self._busy_at, self._quickest_ms = -math.inf, math.inf
        node.on_ticket = self._note_ticket

    def receive(self, frame: bytes) -> None:
        for message in edge_link.FROM_EDGE.validate_json(frame):
            self.region.edges.receive(self.node, message)
            if message.kind == "released":
                if message.serial >= self._awaited:
                    self._note_arrival()
            elif message.kind == "pong":
                self._note_pong(message)

    def is_urgent(self, now: float) -> bool:
        return self.failures > 0 or now > self._awaited_since + _CLAIM_SECONDS

    def wants_idle_probe(self, now: float) -> bool:
        return True

    def is_excused(self, began: float) -> bool:
        return self._busy_at > began - _CLAIM_SECONDS or self.node.unanswered_pings > 1

    def forget_unclaimed(self) -> None:
        """A check is about to tell whether the edge is to blame for them."""
        self._awaited_since = math.inf

    def _note_ticket(self, lease: Lease, entry: Entry, service_ms: float) -> None:
        if self._awaited_since == math.inf:
            self._awaited, self._awaited_since = min(self._awaited, lease.serial), clock.monotonic()

    def _note_arrival(self) -> None:
        self._awaited = self._awaited_since = math.inf
        self._busy_at = clock.monotonic()

    def _note_pong(self, pong: edge_link.Pong) -> None:
        took_ms = clock_ms() - pong.ping_sent
        self._quickest_ms = min(self._quickest_ms, took_ms)
        if pong.busy and max(pong.busy) >= self._awaited:
            self._note_arrival()
        elif len(pong.busy) >= self._streams or took_ms > self._quickest_ms + _LAG_MS:
            self._busy_at = clock.monotonic()


class EdgeSession(Session):
    """An invited edge's session."""

    def __init__(self, invitee: Invitee, region: Region, node: RemoteEdge) -> None:
        super().__init__(invitee, region, node)
        self.invitee = invitee
        self.recent: deque[tuple[RemoteServer, Entry, float]] = deque(maxlen=_RECENT_TICKETS)
        """The server, the content and the service time of each of the edge's latest tickets."""
        self.reported: Probe | None = None
        """A probe of all of the entry of which another service has lately got wrong bytes."""
        self.active_at = clock.monotonic()
        self._validator = MessageValidator(region, node, invitee.time_budget)
        node.on_ticket, node.on_wrong_bytes = self._note_ticket, self._note_wrong_bytes

    def receive(self, frame: bytes) -> None:
        for message in self._validator.answers_in(frame):
            self._act_on(message)

    @property
    def is_suspect(self) -> bool:
        return self.failures > 0

    @property
    def has_activity(self) -> bool:
        return self.is_suspect or self.active_at > self.probed_at

    def is_urgent(self, now: float) -> bool:
        has_traffic = bool(self.recent) and self.active_at > self.probed_at
        return has_traffic or self.awaits_stream or self.is_suspect or self.reported is not None

    def wants_idle_probe(self, now: float) -> bool:
        gap = min(self.probed_at - self.active_at, _IDLE_GAP_SECONDS)
        return now >= self.probed_at + gap or self.has_activity

    def is_free(self, server: RemoteServer) -> bool:
        return server.has_free_stream

    def stores(self, server: RemoteServer, entry: Entry) -> bool:
        is_current = self.region.catalog.is_current(entry)
        is_whole = is_current and entry.number not in server.fills
        return is_whole and server.id in self.region.engine.holding(entry.number)

    def inventory(self, server: RemoteServer) -> Sequence[int]:
        return self.region.engine.inventory(server.id)

    def reserve(self, server: RemoteServer, entry: Entry) -> None:
        self.region.engine.resume_service(server.id, entry.number)

    def _act_on(self, message: edge_link.FromEdge) -> None:
        if isinstance(message, edge_link.Copied):
            self.active_at = clock.monotonic()
        self.region.edges.receive(self.node, message)

    def _note_ticket(self, lease: Lease, entry: Entry, service_ms: float) -> None:
        self.invitee.budget.earn(lease.asked)
        if lease.purpose != LEAD:
            self.recent.append((lease.server, entry, service_ms))
        self.active_at = clock.monotonic()

    def _note_wrong_bytes(self, entry: Entry) -> None:
        """The verdict is left to a probe, since the reader or its network may be at fault."""
        if entry.number >= 0 and 0 < entry.size <= LONGEST_BYTES:
            self.reported = Probe(entry, 0, entry.size, None, entry.size, entry.service_ms)


class TrialSession(EdgeSession):
    """A session that gets only probes. The engine never hears of it, so no viewer is sent there."""

    def __init__(
        self, invitee: Invitee, region: Region, issuer: TicketIssuer, hello: edge_link.Hello
    ) -> None:
        seats = region.membership.seats_for(hello, {}, invitee.quota)
        node = RemoteEdge(hello, issuer.signer_of(invitee.quota.who), invitee.quota)
        node.servers = [
            RemoteServer(node, i, -1, seat, ClassTotals("")) for i, seat in enumerate(seats)
        ]
        node.last_serial = max((service.serial for service in hello.services), default=0)
        node.outbox.post(region.edges.welcome(seats, is_trial=True))
        super().__init__(invitee, region, node)
        self.to_repeat = invitee.failed_probe
        self._stored, self._viewers = hello.inventories, len(hello.services)

    @property
    def is_suspect(self) -> bool:
        return True

    def end(self, dismissal: edge_link.Dismissal | None = None) -> None:
        self.dismissal = self.dismissal or dismissal
        self.node.gone.set()

    def is_free(self, server: RemoteServer) -> bool:
        """Viewers from before the edge was set aside may still be using its streams."""
        return not self.node.leases and self._viewers < server.seat.streams

    def stores(self, server: RemoteServer, entry: Entry) -> bool:
        is_current = self.region.catalog.is_current(entry) and not entry.is_outdated
        return is_current and self._stored[server.index].get(entry.content.id) == entry.version

    def inventory(self, server: RemoteServer) -> Sequence[int]:
        entries = map(self.region.catalog.find, self._stored[server.index])
        return [entry.number for entry in entries if entry and self.stores(server, entry)]

    def reserve(self, server: RemoteServer, entry: Entry) -> None:
        pass

    def _act_on(self, message: edge_link.FromEdge) -> None:
        leases = self.node.leases
        match message:
            case edge_link.Pong():
                self.node.unanswered_pings, self._viewers = 0, len(message.busy)
                for lease in [each for each in leases.values() if each.claim_by < message.now]:
                    lease.server.remove(lease)
            case edge_link.Released():
                leases[message.serial].server.remove(leases[message.serial])
            case edge_link.Dropped():
                self._stored[message.server].pop(message.content, None)
