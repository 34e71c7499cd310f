"""A response of the origin's, whose body is counted as it arrives."""

import asyncio
import contextlib
import logging
from collections.abc import Callable

import aiohttp

from cdn_core.http_caching.conditions import Head, content_range
from cdn_core.http_caching.fields import OWN_PREFIX, Fields, end_to_end, value_of, without
from cdn_core.serving.remote import head_of
from cdn_core.storage.source import BLOCK_BYTES, Source, SourceError
from cdn_core.web.client import NETWORK_ERRORS

log = logging.getLogger(__name__)

MAX_UNSIZED_BYTES, _UNSIZED_SECONDS = 16 * 2**20, 2
"""A body that states no length is stored only if it ends within both of these."""


class Reply(Source):
    """The origin's answer to one request, with a body that has been read already."""

    def __init__(self, method: str, status: int, fields: Fields, body: bytes = b"") -> None:
        self.method, self.status, self.fields, self.delay = method, status, fields, 0.0
        self.size: int | None = len(body)
        """The size of the whole content, if that is known."""
        self.start, self.stop = 0, len(body)
        self.whole: bytes | None = body
        """The body, if it was read at once."""
        self.states_size = True
        self.is_snapshot = False
        """Whether the body is of one version whatever is written meanwhile, as an object's is."""
        self._unread = memoryview(body)

    def head(self, fields: Fields) -> Head:
        """The head that passes this on with these fields."""
        if self.method == "HEAD":
            return Head(self.status, fields)
        length = "content-length", str(self.stop)
        return Head(self.status, [*without(fields, length[0]), length], 0, self.stop)

    def fault_in_range(self, start: int, stop: int) -> str | None:
        """What is wrong with a 206 to a request for these bytes, which may reach past the end."""
        if self.size is None:
            return "answered a range without saying which, or of what length"
        length = value_of(self.fields, "content-length")
        if self.stop > self.size or length not in (None, str(self.stop - self.start)):
            return "answered a range with lengths that contradict each other"
        if self.start > start or self.stop < min(stop, self.size):
            return "answered another range than the one that it was asked for"
        return None

    def regard_as_whole(self) -> None:
        """Turn a 206 that has every byte into the 200 that a request without Range would get."""
        self.status, self.fields = 200, without(self.fields, "content-range")

    async def read(self, offset: int, most: int) -> bytes | memoryview:
        piece, self._unread = self._unread[:most], self._unread[most:]
        return piece or await self._receive(most)

    async def read_if_short(self) -> None:
        """Read a small body at once, and a body of no stated length in order to learn that.

        If this raises SourceError, it has closed the response.
        """

    async def skip_to(self, offset: int) -> None:
        """Leave out the bytes before this offset, which an origin that ignores Range has sent."""
        while self.start < offset:
            if not (piece := await self.read(self.start, offset - self.start)):
                raise origin_failure(502, "cut its response short")
            self.start += len(piece)

    async def _receive(self, most: int) -> bytes:
        return b""


class OriginResponse(Reply):
    """An answer whose body is still arriving."""

    def __init__(
        self, answer: aiohttp.ClientResponse, patience: float, count: Callable[[int], None]
    ) -> None:
        fields = without(end_to_end(answer.raw_headers), OWN_PREFIX)
        super().__init__(answer.method, answer.status, fields)
        self.answer, self.whole = answer, None
        self.size, self.stop = answer.content_length, answer.content_length or 0
        if self.status == 206:
            self.start, self.stop, self.size = content_range(self.fields) or (0, 0, None)
        self.states_size, self._has_tried_to_read = self.size is not None, False
        self._patience, self._count, self._counted = patience, count, 0

    def head(self, fields: Fields) -> Head:
        if self.status != self.answer.status:
            return super().head(fields)
        return head_of(self.answer, self.method, fields)

    async def read_if_short(self) -> None:
        if self.method != "GET" or self.status == 206 or self._has_tried_to_read:
            return
        self._has_tried_to_read = True
        try:
            await self._read_if_short()
        except BaseException:
            self.close()
            raise

    async def _read_if_short(self) -> None:
        is_chunked = "chunked" in self.answer.headers.get("Transfer-Encoding", "").lower()
        # A body that ends by closing the connection cannot be told from one that was cut short.
        if not is_chunked if self.size is None else self.size > BLOCK_BYTES:
            return
        body = bytearray()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_UNSIZED_SECONDS if self.size is None else None):
                while len(body) <= MAX_UNSIZED_BYTES and (piece := await self._receive(2**20)):
                    body += piece
            if len(body) <= MAX_UNSIZED_BYTES:
                self.whole, self.size, self.stop = bytes(body), len(body), len(body)
        self._unread = memoryview(body)

    def close(self) -> None:
        self.whole, self._unread = None, memoryview(b"")
        self._count_arrived()
        self.answer.release()

    async def _receive(self, most: int) -> bytes:
        try:
            async with asyncio.timeout(self._patience):
                return await self.answer.content.read(min(most, 2**20))
        except TimeoutError:
            raise origin_failure(504, f"sent nothing for {self._patience:g} s") from None
        except NETWORK_ERRORS:
            raise origin_failure(502, "cut its response short") from None
        finally:
            self._count_arrived()

    def _count_arrived(self) -> None:
        if arrived := self.answer.content.total_bytes - self._counted:
            self._counted += arrived
            self._count(arrived)


def origin_failure(status: int, what: str) -> SourceError:
    log.warning("the origin failed", extra={"why": what})
    return SourceError(f"the origin {what}", status)
