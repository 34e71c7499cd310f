"""Keeping an edge's open files within half of its open-file limit. Connections have the rest.

The RAM cache, the fills and the responses each have an eighth of the limit. Whoever has used up its
share goes on more slowly, so that a hit always finds a descriptor with which to read its replica.
"""

import asyncio
import weakref
from collections.abc import Awaitable, Callable

from cdn_core.storage.blocks import StoredFile, read_checked
from cdn_core.storage.files import OpenFile
from cdn_core.storage.source import BLOCK_BYTES, Source, SourceError
from cdn_core.web.open_file_limit import file_limit

_SHARES = 8
_BRIEF_READS = 8
"""So many files may be open at once for a single block each, beyond the responses' share."""


class Share:
    """It counts objects that have descriptors open for as long as anything refers to them."""

    def __init__(self, descriptors_each: int = 1) -> None:
        self._holders, self._each = weakref.WeakSet[object](), descriptors_each

    def has_room(self, holders: int = 1) -> bool:
        return (len(self._holders) + holders) * self._each <= file_limit() // _SHARES

    def add(self, holder: object) -> None:
        self._holders.add(holder)


class Descriptors:
    """The shares that the servers of one process have together. The RAM cache has its own."""

    def __init__(self) -> None:
        self.fills = Share(2)
        """Each has its file, and a connection to its source."""
        self.responses = Share()
        """These are the files that are being sent, or that tickets on their way may ask for."""
        self.brief_reads = asyncio.Semaphore(_BRIEF_READS)


class BriefSource(Source):
    """A replica whose file is opened for each block, and is closed while the viewer takes it."""

    def __init__(
        self, stored: StoredFile, is_stored: Callable[[], bool], turns: asyncio.Semaphore
    ) -> None:
        self._stored, self._is_stored, self._turns = stored, is_stored, turns
        self._block, self._data = -1, memoryview(b"")

    async def read(self, offset: int, most: int) -> memoryview:
        (block, skipped), stored = divmod(offset, BLOCK_BYTES), self._stored
        if block != self._block:
            length = min(BLOCK_BYTES, stored.content.size - block * BLOCK_BYTES)
            async with self._turns:
                if not self._is_stored():
                    raise SourceError("the replica has been evicted", 503)
                file = OpenFile.for_reading(stored.path)
                self._data = await read_checked(file, block, length, stored.checksums[block])
                self._block = block
        return self._data[skipped : skipped + most]


class DeferredFile(OpenFile):
    """A file that is opened only when its one user first awaits `ready`, and its turn has come."""

    def __init__(
        self, opener: Callable[[], int], wait_turn: Callable[[OpenFile], Awaitable[None]]
    ) -> None:
        self._opener: Callable[[], int] | None = opener
        self._wait_turn = wait_turn

    def __del__(self) -> None:
        if self._opener is None:
            super().__del__()

    async def ready(self) -> None:
        if self._opener is not None:
            await self._wait_turn(self)
            super().__init__(self._opener)
            self._opener = None
        await super().ready()
