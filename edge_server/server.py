"""One server: what it stores, what is arriving and leaving, and how many streams it has."""

import asyncio
import errno
import functools
from typing import NamedTuple

from cdn_core.protocol.contents import Content
from cdn_core.serving.rate_limiter import RateLimiter
from cdn_core.storage.blocks import FileSource, StoredFile
from cdn_core.storage.files import OpenFile
from cdn_core.storage.fill import Fill
from cdn_core.storage.source import Source, SourceError
from edge_server.storage.descriptors import BriefSource, DeferredFile, Descriptors
from edge_server.storage.disk_cache import DiskCache
from edge_server.storage.ram_cache import RamCache

_TURN_SECONDS = 0.02
"""A copy that waits for descriptors looks this often whether some have been closed."""


class Incoming(NamedTuple):
    content: Content
    fill: Fill
    may_be_followed: bool
    file: OpenFile


class _Evicted(NamedTuple):
    stored: StoredFile
    file: OpenFile


class Server:
    def __init__(
        self, name: str, disk: DiskCache, ram: RamCache, descriptors: Descriptors | None = None
    ) -> None:
        self.name, self.disk, self._ram = name, disk, ram
        self._descriptors = descriptors or Descriptors()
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
            return stored.content, self._ram.open(stored) or self._read(stored)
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
            file = self._hold_open(stored) if linger_seconds else None
            leaving = _Evicted(stored, file) if file else None
        if leaving and linger_seconds:
            self._leaving[content_id] = leaving
            asyncio.get_running_loop().call_later(linger_seconds, self._let_go, content_id, leaving)
        self.disk.remove(content_id)

    def begin_fill(self, content: Content, *, may_be_followed: bool) -> Incoming:
        """Raises SourceError if the storage has no room for this content.

        If descriptors are short, a copy waits its turn. A fill that viewers follow is refused
        instead, since the data center can serve them at once.
        """
        if content.id in self.disk.replicas or content.id in self.incoming:
            self.evict(content.id)
        if not self._has_room_for(content):
            raise SourceError("the storage is full")
        if self._descriptors.fills.has_room():
            self._descriptors.fills.add(file := OpenFile(self.disk.creator(content)))
        elif may_be_followed:
            raise SourceError("the open-file limit allows no more fills at once")
        else:
            wait_turn = functools.partial(self._wait_turn, content.id)
            file = DeferredFile(self.disk.creator(content), wait_turn)
        fill = Fill(file, 0, content.size)
        incoming = self.incoming[content.id] = Incoming(content, fill, may_be_followed, file)
        self._incoming_bytes += content.size
        return incoming

    def keep(self, verified: Content) -> None:
        """Turn a fill that is complete into a replica."""
        if incoming := self._take_incoming(verified.id):
            self.disk.keep(verified, incoming.fill.fingerprint.checksums, incoming.file)

    def _read(self, stored: StoredFile) -> Source:
        if file := self._hold_open(stored):
            return FileSource(stored, file)
        replicas, turns = self.disk.replicas, self._descriptors.brief_reads
        return BriefSource(stored, lambda: replicas.get(stored.content.id) is stored, turns)

    def _hold_open(self, stored: StoredFile) -> OpenFile | None:
        if not self._descriptors.responses.has_room():
            return None
        self._descriptors.responses.add(file := OpenFile.for_reading(stored.path))
        return file

    async def _wait_turn(self, content_id: str, file: OpenFile) -> None:
        while (incoming := self.incoming.get(content_id)) and incoming.file is file:
            if self._descriptors.fills.has_room():
                return self._descriptors.fills.add(file)
            await asyncio.sleep(_TURN_SECONDS)
        raise OSError(errno.ECANCELED, "the copy was called off")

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
