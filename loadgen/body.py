"""Hashes a body as it arrives, in the units in which it can be checked afterwards."""

import hashlib
import re
import zlib

from cdn_core.slices import Span, slice_size_for
from loadgen.connection import Response

BLOCK_BYTES = 2**14
"""Ranges are compared with each other in blocks of this size. Smaller blocks leave less unchecked
at a range's two ends, and take more memory."""

_CONTENT_RANGE = re.compile(rb"bytes (\d{1,18})-(\d{1,18})/(\d{1,18})")


def version_of(response: Response) -> tuple[bytes, ...]:
    """Return the headers that tell a content's versions apart: its validators, or else its date."""
    validators = tuple(response.headers.get(name, b"") for name in (b"etag", b"last-modified"))
    return validators if any(validators) else (response.headers.get(b"date", b""),)


class Body:
    """Give it the response's head with `begin`, and then each piece with `add`.

    `wanted_slice_size` is the scenario's, or 0 if the body is to be hashed as one.
    """

    def __init__(self, wanted_slice_size: int) -> None:
        self._wanted = wanted_slice_size
        self.part: Span | None = None
        """The range that the head announces. It is None if the body is all of the content."""
        self.size: int | None = None
        """The content's size, if the head states it."""
        self.slice_size = 0
        self.etag = b""
        self.version: tuple[bytes, ...] = ()
        self.blocks: dict[int, int] = {}
        """The CRC-32 of each whole block of a range, by the block's offset."""
        self._digests: dict[Span, str] = {}
        self._hash, self._crc = hashlib.sha256(), 0
        self._start = self._offset = 0

    def begin(self, response: Response) -> None:
        headers = response.headers
        self.etag, self.version = headers.get(b"etag", b""), version_of(response)
        stated = _CONTENT_RANGE.fullmatch(headers.get(b"content-range", b""))
        if response.status == 206 and stated:
            first, last, self.size = map(int, stated.groups())
            self.part, self._start, self._offset = Span(first, last + 1), first, first
        elif (length := headers.get(b"content-length", b"")).isdigit():
            self.size = int(length)
        self.slice_size = slice_size_for(self.size or 0, self._wanted)

    def add(self, piece: bytes) -> None:
        if self.part is not None:
            self._add_to_blocks(memoryview(piece))
        if self.slice_size:
            self._add_to_slices(memoryview(piece))
        elif not self._start:
            self._hash.update(piece)
        self._offset += len(piece)

    def digests(self) -> dict[Span, str]:
        """Return the SHA-256 of each slice that has arrived whole, once the body has ended."""
        last = self._offset - self._offset % self.slice_size if self.slice_size else 0
        has_ended = self.part is None or self._offset == self.size
        if has_ended and self._start <= last and (last < self._offset or not self.slice_size):
            return self._digests | {Span(last, self._offset): self._hash.hexdigest()}
        return self._digests

    def _add_to_slices(self, rest: memoryview) -> None:
        offset, size = self._offset, self.slice_size
        while rest:
            taken = rest[: size - offset % size]
            self._hash.update(taken)
            rest, offset = rest[len(taken) :], offset + len(taken)
            if not offset % size:
                if offset - size >= self._start:
                    self._digests[Span(offset - size, offset)] = self._hash.hexdigest()
                self._hash = hashlib.sha256()

    def _add_to_blocks(self, rest: memoryview) -> None:
        offset = self._offset
        while rest:
            taken = rest[: BLOCK_BYTES - offset % BLOCK_BYTES]
            self._crc = zlib.crc32(taken, self._crc)
            rest, offset = rest[len(taken) :], offset + len(taken)
            if not offset % BLOCK_BYTES:
                if offset - BLOCK_BYTES >= self._start:
                    self.blocks[offset - BLOCK_BYTES] = self._crc
                self._crc = 0
