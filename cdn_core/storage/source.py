"""The one interface through which a response reads its body, wherever the bytes are."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from cdn_core.http_caching.errors import HttpError

BLOCK_BYTES = 256 * 1024
"""The unit in which stored bytes are checked. It is part of the format of an edge's store."""


@dataclass(slots=True)
class FileSlice:
    """Checked bytes in a file in memory that nothing will change, which sendfile can send."""

    descriptor: int
    offset: int
    length: int

    def __len__(self) -> int:
        return self.length


Piece = bytes | memoryview | FileSlice


class SourceError(HttpError):
    """A source cannot go on. The bytes that it has given are right, so another source may."""

    def __init__(self, reason: str, status: int = 502) -> None:
        super().__init__(status, reason)


class WrongBytesError(SourceError):
    """The bytes that a source has given may be wrong, so the response must be cut short."""


class DigestError(SourceError):
    """A holder has sent bytes that do not match their digest, and none of them was passed on."""


class Source(ABC):
    """A range of one version of a content. Its owner reads it in order, and then closes it."""

    @abstractmethod
    async def read(self, offset: int, most: int) -> Piece:
        """Up to `most` bytes of the content from `offset` on. Raises SourceError.

        The piece is empty only at the end of a body of no stated length.
        """

    def close(self) -> None:  # noqa: B027 - most sources hold nothing that has to be closed
        """Let go of what the source holds. This may be called more than once."""


class EmptySource(Source):
    """The source of a response that has no body."""

    async def read(self, offset: int, most: int) -> Piece:
        return b""


class ShiftedSource(Source):
    """A source whose first byte is given the offset `start`, as a slice's has in its content."""

    def __init__(self, source: Source, start: int) -> None:
        self._source, self._start = source, start

    async def read(self, offset: int, most: int) -> Piece:
        return await self._source.read(offset - self._start, most)

    def close(self) -> None:
        self._source.close()
