"""Checked copies of the replicas in demand, in memory that sendfile can send from.

Sending from the replica's own file would not do: the kernel reads its pages as late as it can, so a
byte that changed after its check would still leave. Nothing else writes to these copies.
"""

import asyncio
import contextlib
import os
import time
from pathlib import Path

from cdn_core.protocol.contents import BLOCK_BYTES, Block, Content, FileBlob
from cdn_core.web.delivery import Resident

_IDLE_SECONDS = 30.0
"""A replica gets a copy if it is asked for twice within this time, and loses it after as long
unused. No copy pushes out another, so a demand that is too wide for the memory churns nothing."""
_LARGEST_SHARE = 4
"""One content may take a quarter."""


class Copy(Resident):
    """A blob that keeps each block which it has checked."""

    def __init__(self, source: FileBlob, memory: "Memory") -> None:
        self._source, self._memory = source, memory
        self._size = source.content.size
        self._kept = bytearray(len(source.checksums))
        self._stamp: tuple[int, ...] | None = None
        self.descriptor = -1
        memory.used += self._size
        self.descriptor = os.memfd_create("replica")
        self._file = source.opened()

    def __del__(self) -> None:
        """Responses may outlast its place in the memory, so it counts until the last has ended."""
        self._memory.used -= self._size
        if self.descriptor >= 0:
            os.close(self.descriptor)

    @property
    def content(self) -> Content:
        return self._source.content

    def has(self, start: int, stop: int) -> bool:
        return self._kept.find(0, start // BLOCK_BYTES, -(-stop // BLOCK_BYTES)) < 0

    async def read(self, block: int) -> Block:
        try:
            data = await self._file.read(block)
        except OSError:
            self._memory.forget(self._source.path)  # The next request opens the file anew.
            raise
        self._stamp = self._stamp or self._stamp_now()
        if not self._kept[block]:
            with contextlib.suppress(OSError):
                written = os.pwrite(self.descriptor, data, block * BLOCK_BYTES)
                self._kept[block] = written == len(data)
        return data

    def close(self) -> None:
        """Other responses share it."""

    def stands_for(self, replica: FileBlob) -> bool:
        """The copy is right whatever befalls the file, but damage to that should be found."""
        return replica is self._source and (not self._stamp or self._stamp == self._stamp_now())

    def _stamp_now(self) -> tuple[int, ...]:
        assert self._file.file is not None
        status = self._file.file.status()
        return status.st_size, status.st_nlink, status.st_ctime_ns


class Memory:
    def __init__(self, most_bytes: int) -> None:
        self.used = 0
        self._most = most_bytes if hasattr(os, "memfd_create") else 0
        self._asked_at: dict[Path, float] = {}
        self._copies: dict[Path, Copy] = {}

    def open(self, replica: FileBlob) -> Copy | FileBlob:
        size, key = replica.content.size, replica.path
        if not BLOCK_BYTES <= size <= self._most // _LARGEST_SHARE:
            return replica.opened()
        is_in_demand, self._asked_at[key] = key in self._asked_at, time.monotonic()
        if not is_in_demand:
            self._expire(key)
        elif key in self._copies and not self._copies[key].stands_for(replica):
            self.forget(key)
        elif key not in self._copies and self.used + size <= self._most:
            self._copies[key] = Copy(replica, self)
        return self._copies.get(key) or replica.opened()

    def forget(self, path: Path) -> None:
        """A copy holds its file open, which would keep a removed one on the disk."""
        self._copies.pop(path, None)

    def _expire(self, key: Path) -> None:
        if (left := self._asked_at[key] + _IDLE_SECONDS - time.monotonic()) > 0:
            asyncio.get_running_loop().call_later(left, self._expire, key)
        else:
            del self._asked_at[key]
            self.forget(key)
