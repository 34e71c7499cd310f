"""One link of an invited edge: as a member of the region, or on trial outside it."""

from collections import deque
from collections.abc import Sequence

from cdn_core import clock
from cdn_core.protocol import messages
from coordinator.guests.guest import Guest
from coordinator.guests.probe import Probe
from coordinator.guests.screening import Screen
from coordinator.routing.box_office import BoxOffice
from coordinator.routing.entries import Entry
from coordinator.routing.fleet import ClassTally, Lease, Node, Server
from coordinator.routing.region import Region

_RECENT_TICKETS = 32


class Visit:
    def __init__(self, guest: Guest, region: Region, node: Node) -> None:
        self.guest, self.region, self.node = guest, region, node
        self.dismissal: messages.Dismissal | None = None
        self.recent: deque[tuple[Server, Entry, float]] = deque(maxlen=_RECENT_TICKETS)
        """What it was last asked for, with the service times."""
        self.active_at, self.probed_at = clock.monotonic(), 0.0
        self.due_at = self.active_at
        self.is_called = False
        """Its turn has come, and a probe will take its next free stream."""
        self.strikes = self.passes = 0
        self.to_repeat: Probe | None = None
        self._screen = Screen(region, node, guest.patience)
        node.on_ticket = self._note_ticket

    def hear(self, frame: bytes) -> None:
        for message in self._screen.answers_in(frame):
            self._act_on(message)

    def end(self, dismissal: messages.Dismissal | None = None) -> None:
        self.dismissal = self.dismissal or dismissal
        self.region.leave(self.node)

    def is_free(self, server: Server) -> bool:
        return self.region.engine.busy_streams(server.id) < server.seat.streams

    def stores(self, server: Server, entry: Entry) -> bool:
        is_current = self.region.entries.is_current(entry)
        return is_current and server.id in self.region.engine.holding(entry.number)

    def inventory(self, server: Server) -> Sequence[int]:
        return self.region.engine.inventory(server.id)

    def reserve(self, server: Server, entry: Entry) -> None:
        self.region.engine.resume_service(server.id, entry.number)

    def _act_on(self, message: messages.FromEdge) -> None:
        if isinstance(message, messages.Copied):
            self.active_at = clock.monotonic()
        self.region.receive(self.node, message)

    def _note_ticket(self, lease: Lease, entry: Entry, service_ms: float) -> None:
        self.guest.allowance.earn(lease.asked)
        self.recent.append((lease.server, entry, service_ms))
        self.active_at = clock.monotonic()


class Trial(Visit):
    """The engine never hears of it, so no viewer and no peer is sent there."""

    def __init__(
        self, guest: Guest, region: Region, office: BoxOffice, hello: messages.Hello
    ) -> None:
        seats = region.roster.seats_for(hello, {}, guest.terms)
        node = Node(hello, office.signer_of(guest.terms.who), guest.terms)
        node.servers = [Server(node, i, -1, seat, ClassTally("")) for i, seat in enumerate(seats)]
        node.last_serial = max((service.serial for service in hello.services), default=0)
        own_url, is_sized = office.origin.own_url, region.roster.is_sized
        node.outbox.post(
            messages.Welcome(seats=seats, is_sized=is_sized, coordinator_url=own_url, is_trial=True)
        )
        super().__init__(guest, region, node)
        self.to_repeat = guest.evidence
        self._stored, self._viewers = hello.inventories, len(hello.services)

    def end(self, dismissal: messages.Dismissal | None = None) -> None:
        self.dismissal = self.dismissal or dismissal
        self.node.gone.set()

    def is_free(self, server: Server) -> bool:
        """Viewers from before may still be there."""
        return not self.node.leases and self._viewers < server.seat.streams

    def stores(self, server: Server, entry: Entry) -> bool:
        is_current = self.region.entries.is_current(entry) and not entry.is_outdated
        return is_current and self._stored[server.index].get(entry.content.id) == entry.version

    def inventory(self, server: Server) -> Sequence[int]:
        entries = map(self.region.entries.by_id.get, self._stored[server.index])
        return [entry.number for entry in entries if entry and self.stores(server, entry)]

    def reserve(self, server: Server, entry: Entry) -> None:
        pass

    def _act_on(self, message: messages.FromEdge) -> None:
        leases = self.node.leases
        match message:
            case messages.Pong():
                self.node.unanswered_pings, self._viewers = 0, len(message.busy)
                for lease in [each for each in leases.values() if each.claim_by < message.now]:
                    lease.server.remove(lease)
            case messages.Released():
                leases[message.serial].server.remove(leases[message.serial])
            case messages.Dropped():
                self._stored[message.server].pop(message.content, None)
