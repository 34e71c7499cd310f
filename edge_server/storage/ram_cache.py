"""Checked copies of the replicas in demand, in memory from which they are cheap to send.

Sending from a replica's own file would not do, because the kernel reads its pages as late as it
can, so a byte that changed after its check would still leave. Nothing else writes to these copies.
A copy is right whatever befalls the file, but a file that changes is checked again and dropped.
"""

import asyncio
import contextlib
import os
import weakref

from cdn_core import clock
from cdn_core.storage.blocks import FileSource, StoredFile
from cdn_core.storage.source import BLOCK_BYTES, FileSlice, Piece, Source, SourceError
from edge_server.storage.descriptors import Share

_IDLE_SECONDS = 30.0
"""A replica gets a copy if it is asked for twice within this time, and loses it after as long
unused. No copy pushes out another, so a demand that is too wide for the memory churns nothing."""
_LARGEST_SHARE = 4
"""One content may take a quarter of the memory."""
_LEAST_CHARGE = 16 * 1024
"""What a smaller content counts as, which bounds the number of copies."""
_RECHECK_SECONDS = 1.0
"""The file of a small replica is looked at this often, since that costs a tenth of a hit."""
_SENDFILE_BYTES = 64 * 1024
"""A smaller content is cheaper to write together with its head than to send from a file."""


class _Copy:
    """The bytes of one version, which all of this process's replicas of it share."""

    def __init__(self, size: int, cache: "RamCache") -> None:
        self._cache, self._charge = cache, max(size, _LEAST_CHARGE)
        self.data, self._descriptor = memoryview(b""), -1
        self._kept = bytearray(-(-size // BLOCK_BYTES))
        cache.used += self._charge
        if size >= _SENDFILE_BYTES:
            self._descriptor = os.memfd_create("replica")

    def __del__(self) -> None:
        """Responses may outlast its place in the cache, so it counts until the last has ended."""
        self._cache.used -= self._charge
        if self._descriptor >= 0:
            os.close(self._descriptor)

    def keep(self, block: int, data: memoryview) -> bool:
        if self._descriptor < 0:
            self.data, self._kept[block] = data, True
        elif not self._kept[block]:
            with contextlib.suppress(OSError):
                written = os.pwrite(self._descriptor, data, block * BLOCK_BYTES)
                self._kept[block] = written == len(data)
        return bool(self._kept[block])

    def piece(self, offset: int, length: int) -> Piece:
        if self._descriptor < 0:
            return self.data[offset : offset + length]
        return FileSlice(self._descriptor, offset, length)


class _CachedReplica(Source):
    """All responses from one replica share it. It reads each block from the file only once."""

    def __init__(self, stored: StoredFile, copy: _Copy) -> None:
        self._source, self._copy = FileSource(stored), copy
        self._checked = bytearray(len(stored.checksums) + 1)
        """A flag for each block, and a last one that is never set."""
        self._stamp: tuple[int, ...] | None = None
        self._sound_until = 0.0

    @property
    def has_changed(self) -> bool:
        if self._stamp is None:
            return False
        return not self._stamp or self._stamp != self._source.file.stamp()

    def whole(self, now: float) -> memoryview | None:
        if self._checked[0] and now > self._sound_until and not self.has_changed:
            self._sound_until = now + _RECHECK_SECONDS
        return self._copy.data if now <= self._sound_until else None

    async def read(self, offset: int, most: int) -> Piece:
        block, skipped = divmod(offset, BLOCK_BYTES)
        if not self._checked[block]:
            try:
                data = await self._source.read_block(block)
            except SourceError:
                self._stamp = ()  # The next request opens the file anew.
                raise
            self._stamp = self._source.file.stamp() if self._stamp is None else self._stamp
            if not self._copy.keep(block, data):
                return data[skipped : skipped + most]
            self._checked[block] = True
        return self._copy.piece(
            offset, min(most, self._checked.find(0, block) * BLOCK_BYTES - offset)
        )


class RamCache:
    def __init__(self, most_bytes: int) -> None:
        self.used = 0
        self._most = most_bytes if hasattr(os, "memfd_create") else 0
        self._asked_at: dict[StoredFile, float] = {}
        self._replicas: dict[StoredFile, _CachedReplica] = {}
        self._copies = weakref.WeakValueDictionary[str, _Copy]()
        self._descriptors = Share()
        self._expiry: asyncio.TimerHandle | None = None

    def open(self, stored: StoredFile) -> Source | None:
        """Return None if the replica has no copy here, and must be read from its file."""
        if stored.content.size > self._most // _LARGEST_SHARE:
            return None
        is_in_demand = stored in self._asked_at
        self._asked_at[stored] = clock.monotonic()
        if self._expiry is None:
            self._expire()
        replica = self._replicas.get(stored)
        if replica is None and is_in_demand:
            replica = self._add(stored)
        elif replica is not None and replica.has_changed:
            replica = None
            del self._replicas[stored]
        return replica

    def at_hand(self, stored: StoredFile) -> memoryview | None:
        """All the bytes of a small replica, if they are here and its file has not changed."""
        if (replica := self._replicas.get(stored)) is None:
            return None
        now = self._asked_at[stored] = clock.monotonic()
        return replica.whole(now) or None

    def forget(self, stored: StoredFile) -> None:
        """A cached replica holds its file open, which would keep a removed file on the disk."""
        self._asked_at.pop(stored, None)
        self._replicas.pop(stored, None)

    def _add(self, stored: StoredFile) -> _CachedReplica | None:
        size, digest = stored.content.size, stored.content.digest
        if len(self._replicas) >= self._most // _LEAST_CHARGE or not self._descriptors.has_room(2):
            return None
        if (copy := self._copies.get(digest)) is None:
            if self.used + max(size, _LEAST_CHARGE) > self._most:
                return None
            try:
                copy = self._copies[digest] = _Copy(size, self)
            except OSError:
                return None
            if size >= _SENDFILE_BYTES:
                self._descriptors.add(copy)
        replica = self._replicas[stored] = _CachedReplica(stored, copy)
        self._descriptors.add(replica)
        return replica

    def _expire(self) -> None:
        horizon = clock.monotonic() - _IDLE_SECONDS
        for stored in [each for each, asked_at in self._asked_at.items() if asked_at < horizon]:
            self.forget(stored)
        self._expiry = None
        if self._asked_at:
            self._expiry = asyncio.get_running_loop().call_later(_IDLE_SECONDS / 4, self._expire)
