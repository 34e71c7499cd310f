"""The servers that one process hosts, and how each serves one request at a time."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

from prometheus_client.core import Metric
from starlette.types import Receive, Scope, Send

from cdn_core.protocol import messages
from cdn_core.protocol.contents import DamagedError
from cdn_core.protocol.messages import DataCenterStatus, Dropped, FromEdge, Outbox, Released
from cdn_core.protocol.tickets import (
    DATA_CENTER_TICKET_MS,
    HIT,
    REFUSED,
    Doorkeeper,
    Signer,
    Ticket,
    clock_ms,
)
from cdn_core.web.delivery import Delivery, check_in, deliver
from cdn_core.web.metrics import counter, counters, gauge
from cdn_core.web.replies import content_path, redirect, refuse
from edge_server.store import Shelf, Store

log = logging.getLogger(__name__)


@dataclass
class Server:
    name: str
    shelf: Shelf
    service: messages.Service | None = None
    incoming: set[str] = field(default_factory=set)


class Node:
    def __init__(self, store: Store, token: str) -> None:
        self.name = store.node
        self.servers = [Server(f"{self.name}/{i}", shelf) for i, shelf in enumerate(store.shelves)]
        self.slots = 0
        self.coordinator_url: str | None = None
        self.outbox: Outbox[FromEdge] | None = None
        """The way to the coordinator, while there is one."""
        self.copies = {"arrived": 0, "failed": 0}
        self._signer = Signer(token)
        self._doorkeeper = Doorkeeper(self._signer)
        self._data_center: tuple[DataCenterStatus, float] | None = None
        self._requests = {"served": 0, "abandoned": 0, "refused": 0, "uploaded": 0}
        self._sent_bytes = self._damaged = 0

    def hello(self, url: str) -> messages.Hello:
        """Announce everything. Tickets from before are void, since nobody tracks them now."""
        self._doorkeeper = Doorkeeper(self._signer)
        inventories = [
            messages.Inventory(
                stored={name: blob.content.version for name, blob in server.shelf.blobs.items()},
                service=server.service,
            )
            for server in self.servers
        ]
        return messages.Hello(
            protocol=messages.PROTOCOL,
            node=self.name,
            url=url,
            session=self._doorkeeper.session,
            now=clock_ms(),
            servers=inventories,
        )

    def answer(self, ping: messages.Ping) -> None:
        self._data_center = ping.data_center, ping.data_center.now - clock_ms()
        busy = [index for index, server in enumerate(self.servers) if server.service]
        self.report(messages.Pong(ping_sent=ping.sent, now=clock_ms(), busy=busy))

    def report(self, message: FromEdge) -> None:
        """With no link the message is not needed: the next hello tells the whole state."""
        if self.outbox is not None:
            self.outbox.post(message)

    async def serve_content(
        self, scope: Scope, receive: Receive, send: Send, region: str, content_id: str
    ) -> None:
        ticket = await check_in(scope, send, content_id, self._doorkeeper, self.coordinator_url)
        if ticket is None:
            return
        server = self.servers[ticket.server]
        blob = server.shelf.blobs.get(content_id)
        if blob is None or blob.content.version != ticket.version:
            self._drop(ticket.server, content_id)
        if server.service or content_id not in server.shelf.blobs or blob is None:
            await self._refuse(scope, send, ticket, content_id)
            return

        content = content_id if ticket.purpose == HIT else None
        server.service = messages.Service(serial=ticket.serial, content=content)
        began, identity = clock_ms(), [(b"x-edge-server", server.name.encode())]
        try:
            delivery = await deliver(scope, receive, send, blob, ticket, identity)
        except DamagedError:
            delivery = None
        finally:
            server.service = None
        if delivery is None or delivery.damaged:
            self._damaged += 1
            log.warning(
                "dropped a damaged replica", extra={"server": server.name, "id": content_id}
            )
            self._drop(ticket.server, content_id)
        if delivery is None:
            await self._refuse(scope, send, ticket, content_id)
        else:
            log.debug("served", extra={"server": server.name, "from": began, "to": clock_ms()})
            self._release(ticket, delivery)

    def _release(self, ticket: Ticket, delivery: Delivery) -> None:
        outcome: Literal["served", "abandoned"] = "served" if delivery.complete else "abandoned"
        self._requests[outcome if ticket.purpose == HIT else "uploaded"] += 1
        self._sent_bytes += delivery.sent_bytes
        self.report(
            Released(
                server=ticket.server,
                serial=ticket.serial,
                outcome=outcome,
                planned_seconds=delivery.planned_seconds,
            )
        )

    def _drop(self, index: int, content_id: str) -> None:
        if content_id not in self.servers[index].incoming:
            self.servers[index].shelf.remove(content_id)
            self.report(Dropped(server=index, content=content_id))

    async def _refuse(self, scope: Scope, send: Send, ticket: Ticket, content_id: str) -> None:
        """Send a viewer on to the data center. A peer just fails its copy."""
        self._requests["refused"] += 1
        self.report(Released(server=ticket.server, serial=ticket.serial, outcome="refused"))
        if ticket.purpose != HIT or self._data_center is None:
            await refuse(send, 503, "this server cannot serve that now", (b"retry-after", b"1"))
            return
        center, clock_offset = self._data_center
        onward = ticket._replace(
            audience=center.session,
            issued=round(ticket.issued + clock_offset),
            lifetime=DATA_CENTER_TICKET_MS,
            purpose=REFUSED,
        )
        signed = self._signer.sign(onward, content_id)
        await redirect(scope, send, f"{center.url}{content_path(content_id)}?ticket={signed}")

    def stats(self) -> dict[str, Any]:
        return {
            "node": self.name,
            "servers": len(self.servers),
            "busy_servers": sum(server.service is not None for server in self.servers),
            "replicas": sum(len(server.shelf.blobs) for server in self.servers),
            **self._requests,
            "copies": self.copies,
            "damaged_replicas": self._damaged,
            "sent_bytes": self._sent_bytes,
        }

    def metrics(self) -> Iterator[Metric]:
        stats = self.stats()
        yield counters("edge_requests", "Requests with a good ticket.", "outcome", self._requests)
        yield counters("edge_copies", "Copies fetched.", "outcome", self.copies)
        yield counter("edge_damaged_replicas", "Replicas that failed a check.", self._damaged)
        yield counter("edge_sent_bytes", "Body bytes sent.", self._sent_bytes)
        yield gauge("edge_servers", "Servers in this process.", stats["servers"])
        yield gauge("edge_busy_servers", "Servers that are serving.", stats["busy_servers"])
        yield gauge("edge_replicas", "Replicas stored.", stats["replicas"])
        yield gauge("edge_linked", "1 while linked to a coordinator.", self.outbox is not None)

    def why_not_ready(self) -> list[str]:
        return [] if self.outbox is not None else ["not linked to a coordinator"]
