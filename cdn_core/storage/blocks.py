"""Stored bytes as blocks, each of which is checked against its CRC-32 whenever it is read."""

import errno
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from zlib_ng.zlib_ng import crc32

from cdn_core.protocol.contents import Content
from cdn_core.storage.files import OpenFile
from cdn_core.storage.source import BLOCK_BYTES, Source, SourceError

_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)
"""These errors come from a process that is short of something, and say nothing against a file."""


class DamagedError(SourceError):
    """Stored bytes are missing, or are no longer the ones that were verified."""


@dataclass(eq=False, slots=True, weakref_slot=True)
class StoredFile:
    content: Content
    path: Path
    checksums: Sequence[int]


class FileSource(Source):
    """It stays readable even if its file is removed."""

    def __init__(self, stored: StoredFile, file: OpenFile | None = None) -> None:
        self.stored, self.file = stored, file or OpenFile.for_reading(stored.path)
        self._block, self._data = -1, memoryview(b"")

    async def read(self, offset: int, most: int) -> memoryview:
        block, skipped = divmod(offset, BLOCK_BYTES)
        if block != self._block:
            self._data, self._block = await self.read_block(block), block
        return self._data[skipped : skipped + most]

    async def read_block(self, block: int) -> memoryview:
        length = min(BLOCK_BYTES, self.stored.content.size - block * BLOCK_BYTES)
        return await read_checked(self.file, block, length, self.stored.checksums[block])


async def read_checked(file: OpenFile, block: int, length: int, checksum: int) -> memoryview:
    """The copy that is checked is the one that is returned, so nothing can change it afterwards."""
    try:
        data = await file.read(block * BLOCK_BYTES, length)
    except OSError as error:
        kind = SourceError if error.errno in _SHORTAGES else DamagedError
        raise kind(f"a stored file cannot be read: {error.strerror}", 503) from error
    if len(data) != length or crc32(data) != checksum:
        raise DamagedError("a stored file has changed", 503)
    return memoryview(data)


class Fingerprint:
    """The size, digest and block checksums of bytes that arrive in pieces of any size."""

    def __init__(self) -> None:
        self.size = 0
        self.checksums: list[int] = []
        self._hash = hashlib.sha256()

    def update(self, data: bytes | memoryview) -> None:
        self._hash.update(data)
        rest = memoryview(data)
        while rest:
            used = self.size % BLOCK_BYTES
            if used == 0:
                self.checksums.append(0)
            piece, rest = rest[: BLOCK_BYTES - used], rest[BLOCK_BYTES - used :]
            self.checksums[-1] = crc32(piece, self.checksums[-1])
            self.size += len(piece)

    @property
    def digest(self) -> str:
        return self._hash.hexdigest()
