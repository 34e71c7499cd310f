"""The servers that one process hosts, and what it tells the coordinator of them."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Iterator
from typing import Any

import aiohttp
from prometheus_client.core import Metric

from cdn_core.protocol import messages
from cdn_core.protocol.files import in_order
from cdn_core.protocol.messages import FromEdge, Offer, Outbox
from cdn_core.protocol.tickets import Doorkeeper, Signer, Ticket, clock_ms
from cdn_core.web.metrics import counter, counters, gauge
from cdn_core.web.renewal import DATA_CENTER
from cdn_core.web.replies import before_ticket
from edge_server.memory import Memory
from edge_server.meter import Meter
from edge_server.server import Server
from edge_server.standing import JOINED, NOT_JOINED, Standing
from edge_server.store import Store

_ORDER_SECONDS = 1.0
"""How long a viewer who has overtaken the coordinator's message waits for it."""
_NOT_WELCOMED = -1
_LATEST = 8
_SHED_SHARE = 10


class Node:
    def __init__(
        self,
        store: Store,
        key: str,
        offer: Offer | None = None,
        memory: int = 0,
        monthly_cap: int | None = None,
    ) -> None:
        self.memory, self.meter = Memory(memory), Meter(store.folder / "month.json", monthly_cap)
        self.standing = Standing(NOT_JOINED, "it is starting")
        self.quiet_seconds: int | None = None
        self.latest: deque[tuple[float, str, int]] = deque(maxlen=_LATEST)
        """Responses: the time by the wall clock, the content, and the bytes."""
        self.copy_failure = ""
        self.name = store.node
        self.servers: list[Server] = []
        self.services: dict[int, messages.Service] = {}
        """By the serial of their tickets."""
        self.coordinator_url: str | None = None
        self.data_center_url: str | None = None
        self.outbox: Outbox[FromEdge] | None = None
        """The way to the coordinator, while there is one."""
        self.http: aiohttp.ClientSession
        self.copies = {"arrived": 0, "failed": 0}
        self.requests = dict.fromkeys(("served", "passed", "abandoned", "refused", "uploaded"), 0)
        self.sent_bytes = self.damaged = 0
        self._store, self._offer, self._signer = store, offer or Offer(), Signer(key)
        self.doorkeeper = Doorkeeper(self._signer)
        self._heard_up_to, self._news = _NOT_WELCOMED, asyncio.Event()
        self._add_servers()
        self._hosted = self.servers[:]

    def hello(self, url: str) -> messages.Hello:
        """Announce everything. Tickets from before are void, since nobody tracks them now."""
        self.doorkeeper.start_over()
        self._heard_up_to = _NOT_WELCOMED
        return messages.Hello(
            protocol=messages.PROTOCOL,
            node=self.name,
            url=url,
            session=self.doorkeeper.session,
            now=clock_ms(),
            offer=self._offer,
            inventories=[
                {name: blob.content.version for name, blob in server.shelf.blobs.items()}
                for server in self.servers
            ],
            services=list(self.services.values()),
        )

    def shed(self) -> bool:
        """Drop a tenth of the replicas, if there are any."""
        shelves = [server.shelf for server in self.servers if server.shelf.blobs]
        for shelf in shelves:
            for name in list(shelf.blobs)[::_SHED_SHARE]:
                shelf.remove(name)
        return bool(shelves)

    async def take_seats(self, welcome: messages.Welcome) -> None:
        await asyncio.wrap_future(in_order(self._store.grow, len(welcome.seats)))
        self._add_servers()
        self._hosted = self.servers[: len(welcome.seats)]
        for server, seat in zip(self._hosted, welcome.seats, strict=True):
            server.storage, server.streams = seat.storage, seat.streams
            server.uplink.bytes_per_second = self._offer.upload or seat.upload
            server.is_sized = welcome.is_sized
        self.coordinator_url = welcome.coordinator_url
        self.hear(0)

    def hear(self, serial: int) -> None:
        """The orders that tickets up to this one depend on have been taken up."""
        self._heard_up_to = max(self._heard_up_to, serial)
        self._news.set()
        self._news.clear()

    async def has_heard(self, serial: int) -> bool:
        """Wait a little for that. Serial 0 depends only on the welcome."""
        if self._heard_up_to < serial:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_ORDER_SECONDS):
                    while self._heard_up_to < serial and self.outbox is not None:
                        await self._news.wait()
        return self._heard_up_to >= serial

    def answer(self, ping: messages.Ping) -> None:
        self.data_center_url, self.quiet_seconds = ping.data_center_url, ping.quiet_seconds
        self.report(messages.Pong(ping_sent=ping.sent, now=clock_ms(), busy=list(self.services)))

    def report(self, message: FromEdge) -> None:
        """With no link the message is not needed: the next hello tells the whole state."""
        if self.outbox is not None:
            self.outbox.post(message)

    def place_of(self, content_id: str, spent: Ticket) -> str:
        """That ticket's server, and the version that it stores, if any."""
        if self.meter.is_capped:
            return DATA_CENTER
        server = self.servers[spent.server] if spent.server < len(self.servers) else None
        replica = server and server.shelf.blobs.get(content_id)
        return f"{self.name}/{spent.server} {replica.content.version if replica else '-'}"

    def onward_url(self, ticket: Ticket, use: str, target: str) -> str | None:
        """The ticket's spare at the data center, if that is known yet."""
        center = self.data_center_url
        return center and f"{center}{before_ticket(target)}{use}.{ticket.spare}"

    def stats(self) -> dict[str, Any]:
        hosted = self._hosted
        return {
            "node": self.name,
            "servers": len(hosted),
            "busy_servers": sum(0 < server.streams <= server.busy_streams for server in hosted),
            "streams": sum(server.streams for server in hosted),
            "busy_streams": len(self.services),
            "replicas": sum(len(server.shelf.blobs) for server in hosted),
            "stored_bytes": sum(server.shelf.bytes for server in hosted),
            "memory_bytes": self.memory.used,
            **self.requests,
            "copies": self.copies,
            "damaged_replicas": self.damaged,
            "sent_bytes": self.sent_bytes,
            "month_bytes": self.meter.sent_bytes,
            "standing": self.standing.name,
            "why": self.standing.why,
        }

    def metrics(self) -> Iterator[Metric]:
        stats = self.stats()
        yield counters("edge_requests", "Requests with a good ticket.", "outcome", self.requests)
        yield counters("edge_copies", "Copies fetched.", "outcome", self.copies)
        yield counter("edge_damaged_replicas", "Replicas that failed a check.", self.damaged)
        yield counter("edge_sent_bytes", "Body bytes sent.", self.sent_bytes)
        yield gauge("edge_month_bytes", "Those of this month, in UTC.", self.meter.sent_bytes)
        yield gauge("edge_servers", "Servers in this process.", stats["servers"])
        yield gauge("edge_busy_servers", "Servers with no free stream.", stats["busy_servers"])
        yield gauge("edge_busy_streams", "Responses under way.", stats["busy_streams"])
        yield gauge("edge_replicas", "Replicas stored.", stats["replicas"])
        yield gauge("edge_stored_bytes", "The size of those replicas.", stats["stored_bytes"])
        yield gauge("edge_memory_bytes", "Checked copies in memory.", self.memory.used)
        yield gauge("edge_linked", "1 while linked to a coordinator.", self.outbox is not None)

    def why_not_ready(self) -> list[str]:
        name, why, _ = self.standing
        return [] if name == JOINED else ["not linked to a coordinator", f"{name}: {why}"]

    def _add_servers(self) -> None:
        for index in range(len(self.servers), len(self._store.shelves)):
            shelf = self._store.shelves[index]
            shelf.on_removal = self.memory.forget
            self.servers.append(Server(f"{self.name}/{index}", shelf))
