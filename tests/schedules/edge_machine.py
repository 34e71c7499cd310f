"""A machine with a real edge, whose disk outlasts its process."""

from types import SimpleNamespace

from cdn_core.protocol.contents import Content
from cdn_core.protocol.edge_link import Offer
from cdn_core.storage.blocks import Fingerprint
from edge_server.credentials import Credentials
from edge_server.edge import Edge
from edge_server.host import Host
from edge_server.link_state import JOINED
from edge_server.storage.disk_cache import DiskCache
from edge_server.storage.monthly_quota import MonthlyQuota
from edge_server.storage.ram_cache import RamCache
from edge_server.storage.replica_file import record_of, with_footer
from tests.replicas import content_in
from tests.schedules.coordinator_machine import COORDINATORS, NamedListener
from tests.schedules.memory_disk import Disk, File, MemoryPath
from tests.schedules.network import Client, Network, Service
from tests.schedules.world import TOKEN

_THREAD_SECONDS = 0.005


class EdgeMachine:
    def __init__(self, network: Network, name: str, servers: int, zone: str | None = None) -> None:
        self.name, self.disk, self._offer = name, Disk(), Offer(zone=zone)
        self.process = network.world.spawn(name)
        self.process.is_alive = False
        self._network, self._root = network, MemoryPath(self.disk, "store")
        self._folders = [self._root / str(index) for index in range(servers)]

    @property
    def is_at_rest(self) -> bool:
        """Whether the edge has joined on a quiet link, and is neither sending nor copying."""
        link, is_joined = self.client.link, self.edge.link_state.status.name == JOINED
        is_busy = self.host.busy or any(server.incoming for server in self.host.servers)
        return self.process.is_alive and is_joined and link.is_quiet and not is_busy

    def start(self) -> None:
        if self.process.is_alive:
            return
        self.process = process = self._network.world.spawn(self.name)
        process.thread_seconds = _THREAD_SECONDS
        store = SimpleNamespace(node=self.name, disks=[DiskCache(each) for each in self._folders])
        # The RAM cache is off, because it needs sendfile for any content of several blocks.
        self.host, self.client = (
            Host(store, self._offer, RamCache(0)),
            Client(self._network, process),
        )
        self.edge = Edge(
            self.host,
            MonthlyQuota(self._root / "month.json"),
            [f"http://{name}" for name in COORDINATORS],
            Credentials.of_member(TOKEN, self.name, is_checked=False),
            NamedListener(self.name),
            self.client,
        )
        self._network.services[self.name] = Service(process, self.edge.handlers)
        process.start(self.edge.run())

    def kill(self) -> None:
        if self.process.is_alive and self.client.link:
            self.client.link.sever()
        self.process.kill()

    def leave_on_disk(self, server: int, content: Content, body: bytes) -> None:
        """Store a replica as an earlier process would have."""
        path, fingerprint = DiskCache(self._folders[server]).path(content.id), Fingerprint()
        fingerprint.update(body)
        self.disk[path.text] = File(
            bytearray(body + with_footer(record_of(content, fingerprint.checksums)))
        )

    def stored(self, server: int) -> dict[str, str]:
        """The version of each content that has a whole file on this server's disk.

        If the disk has failed to take a file's record, only the running process knows its content.
        """
        disk = self.host.servers[server].disk
        known = {each.path.text: each.content for each in disk.replicas.values()}
        prefix = f"{self._folders[server].text}/"
        paths = (path for path in self.disk if path.startswith(prefix) and "." not in path)
        contents = (content_in(self.disk[path].data) or known.get(path) for path in paths)
        return {content.id: content.version for content in contents if content}

    def content_files(self) -> list[File]:
        """The files that hold the bytes of replicas and of fills."""
        return [file for path, file in self.disk.items() if not path.endswith(".json")]
