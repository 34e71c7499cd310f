"""One server: what it stores, what is arriving and leaving, and how many streams it has."""

import asyncio
from typing import NamedTuple

from cdn_core.protocol.contents import Content
from cdn_core.serving.rate_limiter import RateLimiter
from cdn_core.storage.blocks import FileSource, StoredFile
from cdn_core.storage.files import OpenFile
from cdn_core.storage.fill import Fill
from cdn_core.storage.source import Source, SourceError
from edge_server.storage.disk_cache import DiskCache
from edge_server.storage.ram_cache import RamCache


class Incoming(NamedTuple):
    content: Content
    fill: Fill
    may_be_followed: bool


class _Evicted(NamedTuple):
    stored: StoredFile
    file: OpenFile


class Server:
    def __init__(self, name: str, disk: DiskCache, ram: RamCache) -> None:
        self.name, self.disk, self._ram = name, disk, ram
        self.storage = self.streams = self.busy_streams = 0
        self.is_sized = False
        """Whether storage is counted in bytes. Otherwise it is counted in slots."""
        self.limiter: RateLimiter | None = None
        self.incoming: dict[str, Incoming] = {}
        self._incoming_bytes = 0
        self._leaving: dict[str, _Evicted | Incoming] = {}

    @property
    def release_batch(self) -> int:
        """How many small hits may be reported together. None waits if streams are scarce."""
        return self.streams // 4 if 2 * self.busy_streams < self.streams else 1

    def open(self, content_id: str, version: str) -> tuple[Content, Source] | None:
        """A source of this version: a replica, a fill, or one of those that is being evicted."""
        if (stored := self.disk.replicas.get(content_id)) and stored.content.version == version:
            return stored.content, self._ram.open(stored)
        for found in (self.incoming.get(content_id), self._leaving.get(content_id)):
            if isinstance(found, _Evicted) and found.stored.content.version == version:
                return found.stored.content, FileSource(*found)
            if (
                isinstance(found, Incoming)
                and found.may_be_followed
                and found.content.version == version
            ):
                return found.content, found.fill.follow()
        return None

    def evict(self, content_id: str, linger_seconds: float = 0) -> None:
        """The file is unlinked at once, and stays open for tickets that are still on their way."""
        leaving: _Evicted | Incoming | None = self._take_incoming(content_id)
        if stored := self.disk.replicas.get(content_id):
            self._ram.forget(stored)
            leaving = _Evicted(stored, self.disk.open(stored)) if linger_seconds else None
        if leaving and linger_seconds:
            self._leaving[content_id] = leaving
            asyncio.get_running_loop().call_later(linger_seconds, self._let_go, content_id, leaving)
        self.disk.remove(content_id)

    def begin_fill(self, content: Content, *, may_be_followed: bool) -> Incoming:
        """Raises SourceError if the storage has no room for this content."""
        if content.id in self.disk.replicas or content.id in self.incoming:
            self.evict(content.id)
        if not self._has_room_for(content):
            raise SourceError("the storage is full")
        fill = Fill(self.disk.create(content), 0, content.size)
        incoming = self.incoming[content.id] = Incoming(content, fill, may_be_followed)
        self._incoming_bytes += content.size
        return incoming

    def keep(self, verified: Content) -> None:
        """Turn a fill that is complete into a replica."""
        if incoming := self._take_incoming(verified.id):
            self.disk.keep(verified, incoming.fill.fingerprint.checksums)

    def _take_incoming(self, content_id: str) -> Incoming | None:
        if incoming := self.incoming.pop(content_id, None):
            self._incoming_bytes -= incoming.content.size
        return incoming

    def _has_room_for(self, content: Content) -> bool:
        if self.is_sized:
            return self.disk.bytes + self._incoming_bytes + content.size <= self.storage
        return len(self.disk.replicas) + len(self.incoming) < self.storage

    def _let_go(self, content_id: str, leaving: _Evicted | Incoming) -> None:
        if self._leaving.get(content_id) is leaving:
            del self._leaving[content_id]
