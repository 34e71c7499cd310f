"""A download under way, at an edge or at the gateway, which any number of readers can follow."""

import asyncio
import math

from cdn_core.storage.blocks import Fingerprint, read_checked
from cdn_core.storage.files import OpenFile
from cdn_core.storage.source import BLOCK_BYTES, FileSlice, Source, SourceError


class DiskError(SourceError):
    """A download's own file has failed, which says nothing against its source."""


def _disk_error(error: OSError) -> DiskError:
    return DiskError(f"the disk failed: {error.strerror}", 503)


class Fill:
    """The bytes of a content from `start` to `stop`, on their way into a file.

    Its owner calls `download`, checks the result, and then calls `end`. The last block is withheld
    until then, so that no reader can complete a body that is wrong.
    """

    def __init__(self, file: OpenFile, start: int, stop: int, read_ahead: float = math.inf) -> None:
        """The download waits while it is `read_ahead` bytes beyond what any reader has wanted."""
        self.start, self.stop = start, stop
        self.fingerprint = Fingerprint()
        self.arrived = self.readers = 0
        self._file, self._read_ahead = file, read_ahead
        self._wanted = self._last_checksum = 0
        self._is_complete = False
        self._error: SourceError | None = None
        self._changed = asyncio.Event()

    def will_soon_have(self, start: int, stop: int, within: int) -> bool:
        """Whether a reader of this range would wait for at most `within` bytes before its first."""
        is_covered = self._error is None and self.start <= start and stop <= self.stop
        return is_covered and start <= self.start + self.arrived + within

    def follow(self) -> "FillReader":
        return FillReader(self)

    async def ready(self) -> None:
        """Raises SourceError if the disk has no room, which is best known before a download."""
        try:
            await self._file.ready()
        except OSError as error:
            raise _disk_error(error) from error

    async def download(self, source: Source) -> None:
        """Read all the bytes from a source. Raises SourceError."""
        await self.ready()
        while (offset := self.start + self.arrived) < self.stop:
            piece = await source.read(offset, min(self.stop - offset, 4 * BLOCK_BYTES))
            if not piece or isinstance(piece, FileSlice):
                raise SourceError("the source ended early")
            try:
                await asyncio.to_thread(self._take, piece)
            except OSError as error:
                raise _disk_error(error) from error
            self.arrived = self.fingerprint.size
            self._last_checksum = self.fingerprint.checksums[-1]
            self._wake()
            while self.arrived > self._wanted + self._read_ahead:
                await self._changed.wait()

    def end(self, error: SourceError | None = None) -> None:
        """Only the first call counts."""
        if not (self._is_complete or self._error):
            self._is_complete, self._error = error is None, error
            self._wake()

    async def read_from(self, offset: int) -> memoryview:
        """Wait for the byte at this offset, and return what has arrived of its block from there."""
        block, skipped = divmod(position := offset - self.start, BLOCK_BYTES)
        if position > self._wanted:
            self._wanted = position
            self._wake()
        is_last = (block + 1) * BLOCK_BYTES >= self.stop - self.start
        while not self._is_complete and (is_last or self.arrived <= position or self._error):
            if self._error:
                raise type(self._error)(self._error.reason, self._error.status)
            await self._changed.wait()
        # A thread may be adding to the last checksum, so the one that goes with `arrived` is used.
        length = min(BLOCK_BYTES, self.arrived - block * BLOCK_BYTES)
        is_whole = length == BLOCK_BYTES
        checksum = self.fingerprint.checksums[block] if is_whole else self._last_checksum
        return (await read_checked(self._file, block, length, checksum))[skipped:]

    async def unchecked(self, offset: int, length: int) -> bytes | bytearray:
        """Bytes that have arrived, for the owner's own check. Raises SourceError."""
        try:
            return await self._file.read(offset - self.start, length)
        except OSError as error:
            raise _disk_error(error) from error

    def _take(self, piece: bytes | memoryview) -> None:
        self._file.append(piece)
        self.fingerprint.update(piece)

    def _wake(self) -> None:
        self._changed.set()
        self._changed.clear()


class FillReader(Source):
    def __init__(self, fill: Fill) -> None:
        self.fill, self._is_open = fill, True
        self._offset, self._unread = -1, memoryview(b"")
        fill.readers += 1

    async def read(self, offset: int, most: int) -> memoryview:
        if offset != self._offset or not self._unread:
            self._unread = await self.fill.read_from(offset)
        piece, self._unread = self._unread[:most], self._unread[most:]
        self._offset = offset + len(piece)
        return piece

    def close(self) -> None:
        self.fill.readers -= self._is_open
        self._is_open = False
