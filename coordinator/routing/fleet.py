"""The edge processes that have joined, their servers, and the streams that are leased."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from cdn_core.protocol.edge_keys import Identity
from cdn_core.protocol.edge_link import TO_EDGE, Hello, Seat
from cdn_core.protocol.outbox import Outbox
from cdn_core.protocol.tickets import COPY, Signer, clock_ms
from cdn_core.scenario.zones import NO_ZONE
from coordinator.catalog.catalog import Entry
from coordinator.remote_clock import RemoteClock


@dataclass(slots=True)
class Lease:
    """The reservation of one of a server's streams for one ticket."""

    serial: int
    server: "RemoteServer"
    content: int | None
    """The content's number. It is None for an inherited upload, or an inherited unknown content."""
    purpose: str
    asked: int
    """The number of bytes that the ticket was issued for."""
    started: float | None
    """When it began, on the coordinator's clock. A lease that the counters ignore has None."""
    claim_by: float
    """When the ticket expires, on the edge's clock."""
    entry: Entry | None = None
    """The entry as this viewer has asked for it. An inherited lease has none."""
    holds_stream: bool = True
    """An overbooked ticket holds no stream, in the engine or in its server's `leases`."""
    shares_stream: bool = False
    """Nor does a later slice on its response's lead, which has a stream already."""
    zone: int = NO_ZONE
    """The viewer's zone."""
    path: tuple[int, ...] = ()
    """The zones' counts in which its bytes are local or flow between zones."""

    def uncounted(self) -> "Lease":
        return replace(self, asked=0, started=None)

    @property
    def viewed(self) -> int | None:
        """The content that the engine counts on this stream, or None for an upload to a peer."""
        return None if self.purpose == COPY else self.content


class Quota(NamedTuple):
    """What an invitation allows, for all the servers of its edge together."""

    who: Identity
    streams: int
    storage: int
    zone: str = ""


class RemoteEdge:
    """One edge process, for as long as its link lasts."""

    def __init__(self, hello: Hello, signer: Signer, quota: Quota | None = None) -> None:
        self.name, self.url, self.session = hello.node, hello.url, hello.session
        self.signer, self.quota = signer, quota
        self.last_serial = 0
        """Each edge has its own serials, so that one edge's hello cannot disturb another's."""
        self.asked_at: float | None = None
        """When the edge was last given a ticket other than a probe's."""
        self.on_ticket: Callable[[Lease, Entry, float], None] | None = None
        """A callback for each such ticket. Its last argument is the service time in ms."""
        self.on_wrong_bytes: Callable[[Entry], None] | None = None
        """A callback for each entry of which a service with the token has got wrong bytes here."""
        self.servers: list[RemoteServer] = []
        self.leases: dict[int, Lease] = {}
        self.outbox = Outbox(TO_EDGE)
        self.clock = RemoteClock()
        self.clock.offset = hello.now - clock_ms()
        self.unanswered_pings = 0
        self.gone = asyncio.Event()


@dataclass(slots=True)
class ClassTotals:
    """The totals over the servers of one class that are present."""

    name: str
    servers: int = 0
    storage: int = 0
    streams: int = 0
    busy_streams: int = 0


@dataclass(eq=False, slots=True)
class RemoteServer:
    node: RemoteEdge
    index: int
    """The server's number within its edge process."""
    id: int
    """The server's number in the engine, which is reused after the server has left."""
    seat: Seat
    totals: ClassTotals
    zone: int = NO_ZONE
    leases: dict[int, Lease] = field(default_factory=dict)
    tickets: int = 0
    """The number of its leases, including the overbooked ones."""
    leased: dict[int | None, int] = field(default_factory=dict)
    """The number of leases for each content."""
    fills: dict[int, int] = field(default_factory=dict)
    """For each content that is being pulled through, the serial of the fill's first ticket."""
    name: str = field(init=False)

    def __post_init__(self) -> None:
        self.name = f"{self.node.name}/{self.index}"

    @property
    def present(self) -> bool:
        return not self.node.gone.is_set()

    @property
    def has_free_stream(self) -> bool:
        return len(self.leases) < self.seat.streams

    def add(self, lease: Lease) -> None:
        self.node.leases[lease.serial] = lease
        self.leased[lease.content] = self.leased.get(lease.content, 0) + 1
        self.tickets += 1
        if lease.holds_stream:
            self.leases[lease.serial] = lease
            self.totals.busy_streams += 1

    def remove(self, lease: Lease) -> None:
        del self.node.leases[lease.serial]
        if (others := self.leased.pop(lease.content) - 1) > 0:
            self.leased[lease.content] = others
        self.tickets -= 1
        if lease.holds_stream:
            del self.leases[lease.serial]
            self.totals.busy_streams -= 1

    def rebook(self, lease: Lease, *, holds_stream: bool) -> None:
        self.remove(lease)
        lease.holds_stream = holds_stream
        self.add(lease)
