"""A content, and its bytes as blocks that are checked whenever they are read."""

import asyncio
import contextlib
import hashlib
import os
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol, Self

from pydantic import BaseModel, ConfigDict, Field

BLOCK_BYTES = 256 * 1024


class Content(BaseModel):
    model_config = ConfigDict(frozen=True)

    id: str = Field(examples=["films/intro.mp4"])
    size: int = Field(ge=0, examples=[16384])
    digest: str = Field(description="SHA-256 of the bytes, in hex. It is also the ETag.")
    type: str = Field(examples=["video/mp4"])

    @property
    def version(self) -> str:
        """Enough of the digest to tell one edition of a content from the next."""
        return self.digest[:12]


class DamagedError(Exception):
    """Stored bytes are missing, or are no longer the ones that were verified."""


class Blob(Protocol):
    @property
    def content(self) -> Content: ...

    async def read(self, block: int) -> bytes: ...


@dataclass(frozen=True, slots=True)
class FileBlob:
    content: Content
    path: Path
    checksums: Sequence[int]
    """The CRC-32 of each block, so that any range can be checked without reading the rest."""
    descriptor: int | None = None

    def opened(self) -> Self:
        """The same, readable until it is closed even if the file is removed."""
        return replace(self, descriptor=self._open())

    def close(self) -> None:
        if self.descriptor is not None:
            os.close(self.descriptor)

    async def read(self, block: int) -> bytes:
        if self.content.size <= BLOCK_BYTES:
            return self._read(block)
        return await asyncio.to_thread(self._read, block)

    def _open(self) -> int:
        if self.descriptor is not None:
            return os.dup(self.descriptor)
        with self._missing_as_damage():
            return os.open(self.path, os.O_RDONLY | os.O_NONBLOCK)

    @contextlib.contextmanager
    def _missing_as_damage(self) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
            raise DamagedError(f"{self.content.id}: {error.strerror}") from error

    def _read(self, block: int) -> bytes:
        if self.descriptor is None:
            with contextlib.closing(self.opened()) as opened:
                return opened._read(block)
        with self._missing_as_damage():
            data = os.pread(self.descriptor, BLOCK_BYTES, block * BLOCK_BYTES)
        if zlib.crc32(data) != self.checksums[block]:
            raise DamagedError(f"{self.content.id}: block {block} has changed")
        return data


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
            self.checksums[-1] = zlib.crc32(piece, self.checksums[-1])
            self.size += len(piece)

    @property
    def digest(self) -> str:
        return self._hash.hexdigest()
