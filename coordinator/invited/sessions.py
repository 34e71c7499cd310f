"""An invited edge's session, which lasts for one link: in the region, or on trial outside it."""

from collections import deque
from collections.abc import Sequence

from cdn_core import clock
from cdn_core.protocol import edge_link
from coordinator.catalog.catalog import Entry
from coordinator.invited.invited_edge import Invitee
from coordinator.invited.message_validation import MessageValidator
from coordinator.invited.probe import Probe
from coordinator.routing.fleet import ClassTotals, Lease, RemoteEdge, RemoteServer
from coordinator.routing.region import Region
from coordinator.routing.ticket_issuer import TicketIssuer

_RECENT_TICKETS = 32


class EdgeSession:
    def __init__(self, invitee: Invitee, region: Region, node: RemoteEdge) -> None:
        self.invitee, self.region, self.node = invitee, region, node
        self.dismissal: edge_link.Dismissal | None = None
        self.recent: deque[tuple[RemoteServer, Entry, float]] = deque(maxlen=_RECENT_TICKETS)
        """The server, the content and the service time of each of the edge's latest tickets."""
        self.active_at, self.probed_at = clock.monotonic(), 0.0
        self.due_at = self.active_at
        self.awaits_stream = False
        """Whether a probe is due, and will take the edge's next free stream."""
        self.failures = self.passes = 0
        self.to_repeat: Probe | None = None
        self._validator = MessageValidator(region, node, invitee.time_budget)
        node.on_ticket = self._note_ticket

    def receive(self, frame: bytes) -> None:
        for message in self._validator.answers_in(frame):
            self._act_on(message)

    def end(self, dismissal: edge_link.Dismissal | None = None) -> None:
        self.dismissal = self.dismissal or dismissal
        self.region.edges.leave(self.node)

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
        self.recent.append((lease.server, entry, service_ms))
        self.active_at = clock.monotonic()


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
        entries = map(self.region.catalog.by_id.get, self._stored[server.index])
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
