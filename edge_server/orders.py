"""The edge's side of the conversation on its link: its hello, and what it does with each order."""

import itertools
import logging
from collections import Counter
from collections.abc import Iterator

from cdn_core.protocol import edge_link
from cdn_core.protocol.edge_link import BusyStream, Evict, Fetch, LateDigest, Ping, Pong, Welcome
from cdn_core.protocol.tickets import TicketVerifier, clock_ms
from cdn_core.serving.remote import Peers
from cdn_core.web.addresses import at_host
from edge_server.copying import Copier
from edge_server.host import Host
from edge_server.link_state import JOINED, LinkState, Status

log = logging.getLogger(__name__)

REPLICAS_PER_PART = 5000
"""A longer inventory is announced in parts, because viewers wait while the leader reads a frame."""


class OrderHandler:
    def __init__(
        self, host: Host, link: LinkState, verifier: TicketVerifier, peers: Peers, copier: Copier
    ) -> None:
        self.host, self.copier = host, copier
        self._link, self._verifier, self._peers = link, verifier, peers
        self._unannounced: Iterator[tuple[int, str, str]] = iter(())

    def hello(self, url: str, *, in_parts: bool = False) -> edge_link.Hello:
        """Announce everything. Earlier tickets become void, since nobody tracks them now."""
        self._verifier.start_over()
        servers = self.host.servers
        has_more = in_parts and sum(len(each.disk.replicas) for each in servers) > REPLICAS_PER_PART
        self._unannounced = self.host.each_replica() if has_more else iter(())
        return edge_link.Hello(
            protocol=edge_link.PROTOCOL,
            node=self.host.name,
            url=url,
            session=self._verifier.session,
            now=clock_ms(),
            offer=self.host.offer,
            inventories=[{}] * len(servers) if has_more else self.host.inventories(),
            has_more=has_more,
            services=[
                BusyStream(server=server, serial=serial, content=content, shares_stream=is_shared)
                for serial, (server, content, is_shared) in self.host.busy.items()
            ],
        )

    async def obey(self, order: edge_link.ToEdge, coordinator_host: str | None) -> None:
        """`coordinator_host` replaces a wildcard in a URL, if the coordinator is elsewhere."""

        def from_here(url: str) -> str:
            return at_host(url, coordinator_host) if coordinator_host else url

        link = self._link
        match order:
            case Ping():
                link.data_center_url = from_here(order.data_center_url)
                link.quiet_seconds = order.quiet_seconds
                link.report(Pong(ping_sent=order.sent, now=clock_ms(), busy=list(self.host.busy)))
            case Evict():
                self.copier.evict(order)
            case Fetch():
                order.url = from_here(order.url)
                self.copier.fetch(order)
            case LateDigest():
                self.copier.take_digest(order)
            case edge_link.NextPart():
                link.report(self._next_part())
            case Welcome():
                await self.host.take_seats(order)
                link.coordinator_url = from_here(order.coordinator_url)
                self._peers.data_center_seconds = order.data_center_seconds
                link.hear(0)
                if order.is_trial:
                    log.info("on trial")
                    return
                link.status = Status(JOINED)
                classes = dict(Counter(seat.server_class for seat in order.seats))
                about: dict[str, object] = {"coordinator": link.coordinator_url, "servers": classes}
                if self.host.zones:
                    about["zones"] = self.host.zones
                log.info("joined", extra=about)

    def _next_part(self) -> edge_link.InventoryPart:
        replicas = list(itertools.islice(self._unannounced, REPLICAS_PER_PART))
        part = edge_link.InventoryPart(inventories={}, has_more=len(replicas) == REPLICAS_PER_PART)
        for server, name, version in replicas:
            part.inventories.setdefault(server, {})[name] = version
        return part
