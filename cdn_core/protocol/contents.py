"""A content, and its bytes as blocks that are checked whenever they are read."""

import errno
import functools
import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from pydantic import BaseModel, ConfigDict, Field
from zlib_ng.zlib_ng import crc32

from cdn_core.protocol.files import OpenFile

BLOCK_BYTES = 256 * 1024

Block = bytes | bytearray

_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)
"""Errors that say nothing against a file."""


class Content(BaseModel):
    model_config = ConfigDict(frozen=True)

    id: str = Field(examples=["films/intro.mp4"])
    size: int = Field(ge=0, examples=[16384])
    digest: str = Field(description="SHA-256 in hex. Empty until an origin has sent all of it.")
    type: str = Field(examples=["video/mp4"])
    edition: str = Field(default="", description="Names one response of an origin.")

    @property
    def version(self) -> str:
        """Enough to tell one edition of a content from the next."""
        return self.edition or self.digest[:12]


class DamagedError(Exception):
    """Stored bytes are missing, or are no longer the ones that were verified."""


class Blob(Protocol):
    @property
    def content(self) -> Content: ...

    async def read(self, block: int) -> Block: ...


@dataclass(slots=True)
class FileBlob:
    content: Content
    path: Path
    checksums: Sequence[int]
    """The CRC-32 of each block, so that any range can be checked without reading the rest."""
    file: OpenFile | None = None

    def opened(self) -> "FileBlob":
        """The same, readable until it is closed even if the file is removed."""
        return FileBlob(self.content, self.path, self.checksums, self.file or self._open())

    def close(self) -> None:
        self.file = None

    async def read(self, block: int) -> Block:
        """The copy that is checked is the one that is returned, so nothing can change it after."""
        start = block * BLOCK_BYTES
        length = min(BLOCK_BYTES, self.content.size - start)
        try:
            data = await (self.file or self._open()).read(start, length)
        except OSError as error:
            if error.errno in _SHORTAGES:
                raise
            raise DamagedError(f"{self.content.id}: {error.strerror}") from error
        if len(data) != length or crc32(data) != self.checksums[block]:
            raise DamagedError(f"{self.content.id}: block {block} has changed")
        return data

    def _open(self) -> OpenFile:
        return OpenFile(functools.partial(os.open, self.path, os.O_RDONLY | os.O_NONBLOCK))


class Fingerprint:
    """The size, digest and block checksums of bytes that arrive in pieces of any size."""

    def __init__(self) -> None:
        self.size = 0
        self.checksums: list[int] = []
        self._hash = hashlib.sha256()

    def update(self, data: bytes) -> None:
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
