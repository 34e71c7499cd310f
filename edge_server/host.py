"""The servers that one edge process hosts."""

import asyncio
from collections.abc import Iterator

from cdn_core.protocol.edge_link import Offer, Welcome
from cdn_core.protocol.zone_tags import zone_tag
from cdn_core.serving.rate_limiter import RateLimiter
from cdn_core.storage.files import in_order
from edge_server.server import Server
from edge_server.storage.descriptors import Descriptors
from edge_server.storage.ram_cache import RamCache
from edge_server.storage.store import Store

_SHED_SHARE = 10


class Host:
    def __init__(self, store: Store, offer: Offer, ram: RamCache) -> None:
        self.name, self.offer, self.ram, self._store = store.node, offer, ram, store
        self.servers: list[Server] = []
        self.busy: dict[int, tuple[int, str | None, bool]] = {}
        """By the serial of each ticket that is being served, what a BusyStream says of it."""
        self._descriptors = Descriptors()
        self._add_servers()
        self.seated = self.servers[:]
        """The servers for which the coordinator has a place."""
        self.exclusive_zone: str | None = None
        """The tag of the servers' zone, if that is exclusive."""
        self.zones: list[str] = []
        """The names of the servers' zones."""

    def inventories(self) -> list[dict[str, str]]:
        return [server.disk.replicas.versions() for server in self.servers]

    def each_replica(self) -> Iterator[tuple[int, str, str]]:
        """Yield each replica's server, id and version. Replicas may be dropped meanwhile."""
        for index, server in enumerate(self.servers):
            for name in list(replicas := server.disk.replicas):
                if name in replicas:
                    yield index, name, replicas.version_of(name)

    def shed(self) -> bool:
        """Drop a tenth of the replicas. Return False if there were none."""
        servers = [server for server in self.servers if server.disk.replicas]
        for server in servers:
            for name in list(server.disk.replicas)[::_SHED_SHARE]:
                server.evict(name)
        return bool(servers)

    async def take_seats(self, welcome: Welcome) -> None:
        exclusive = (zone_tag(seat.zone) for seat in welcome.seats if seat.is_exclusive)
        self.exclusive_zone = next(exclusive, None)
        self.zones = sorted({seat.zone for seat in welcome.seats if seat.zone})
        if len(welcome.seats) > len(self.servers):
            await asyncio.wrap_future(in_order(self._store.grow, len(welcome.seats)))
            self._add_servers()
        self.seated = self.servers[: len(welcome.seats)]
        for server, seat in zip(self.seated, welcome.seats, strict=True):
            server.storage, server.streams = seat.storage, seat.streams
            server.is_sized = welcome.is_sized
            upload = self.offer.upload or seat.upload
            if upload != (server.limiter and server.limiter.bytes_per_second):
                server.limiter = RateLimiter(upload) if upload else None

    def _add_servers(self) -> None:
        for index in range(len(self.servers), len(self._store.disks)):
            name, disk = f"{self.name}/{index}", self._store.disks[index]
            self.servers.append(Server(name, disk, self.ram, self._descriptors))
