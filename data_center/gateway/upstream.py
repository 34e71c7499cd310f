"""Asking the origin. No redirect is followed, and no error names the origin's address."""

import asyncio
import contextlib
import functools
import logging
from collections import defaultdict
from collections.abc import Callable

import aiohttp

from cdn_core import clock
from cdn_core.http_caching.conditions import content_range
from cdn_core.http_caching.fields import Fields, end_to_end, value_of, without
from cdn_core.storage.source import BLOCK_BYTES, Source, SourceError
from cdn_core.web.client import NETWORK_ERRORS, HttpClient
from data_center.gateway.endpoints import Endpoint
from data_center.gateway.event_outbox import EventOutbox

log = logging.getLogger(__name__)

MAX_UNSIZED_BYTES, _UNSIZED_SECONDS = 16 * 2**20, 2
"""A body that states no length is stored only if it ends within both of these."""

_USUAL_FIELDS = ("user-agent", "edgecdn"), ("accept", "*/*"), ("accept-encoding", "identity")


class OriginResponse(Source):
    def __init__(
        self, answer: aiohttp.ClientResponse, patience: float, count: Callable[[int], None]
    ) -> None:
        self.answer, self.status, self.delay = answer, answer.status, 0.0
        self.fields = without(end_to_end(answer.raw_headers), "x-edgecdn-")
        self.size = answer.content_length
        """The size of the whole content, if that is known."""
        self.start, self.stop = 0, self.size or 0
        if self.status == 206:
            self.start, self.stop, self.size = content_range(self.fields) or (0, 0, None)
        self.whole: bytes | None = None
        """The body, if it was read at once."""
        self._patience, self._count, self._counted = patience, count, 0
        self._unread = memoryview(b"")

    async def read_if_short(self) -> None:
        """Read a small body at once, and a body of no stated length in order to learn that."""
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

    async def read(self, offset: int, most: int) -> bytes | memoryview:
        piece, self._unread = self._unread[:most], self._unread[most:]
        return piece or await self._receive(most)

    def close(self) -> None:
        self.whole, self._unread = None, memoryview(b"")
        self._count_arrived()
        self.answer.release()

    async def _receive(self, most: int) -> bytes:
        try:
            async with asyncio.timeout(self._patience):
                return await self.answer.content.read(min(most, 2**20))
        except TimeoutError:
            raise _failure(504, f"sent nothing for {self._patience:g} s") from None
        except NETWORK_ERRORS:
            raise _failure(502, "cut its response short") from None
        finally:
            self._count_arrived()

    def _count_arrived(self) -> None:
        if arrived := self.answer.content.total_bytes - self._counted:
            self._counted += arrived
            self._count(arrived)


class Upstream:
    def __init__(self, endpoint: Endpoint, patience: float) -> None:
        self.requests = self.bytes = 0
        self.outboxes = defaultdict[str, EventOutbox](EventOutbox)
        """By region. Each is told the bytes that were read for its region."""
        self.http = HttpClient(connect_seconds=None)
        self._endpoint, self._patience = endpoint, patience

    async def ask(self, region: str, method: str, key: str, asked: Fields) -> OriginResponse:
        """Raises HttpError if there is no answer to pass on. The caller closes the response."""
        self.requests += 1
        began = clock.monotonic()
        try:
            async with asyncio.timeout(self._patience):
                url, fields = await self._endpoint.request(method, key, asked)
                usual = [each for each in _USUAL_FIELDS if value_of(fields, each[0]) is None]
                answer = await self.http.request(method, url, [*fields, *usual])
        except TimeoutError:
            raise _failure(504, f"did not answer within {self._patience:g} s") from None
        except aiohttp.ClientSSLError:
            raise _failure(502, "has no certificate that is trusted, or speaks no TLS") from None
        except aiohttp.ClientConnectorError:
            raise _failure(502, "cannot be reached") from None
        except (*NETWORK_ERRORS, ValueError):
            raise _failure(502, "gave no valid answer") from None
        response = OriginResponse(answer, self._patience, functools.partial(self._count, region))
        response.delay = clock.monotonic() - began
        try:
            if not 200 <= response.status <= 599:
                raise _failure(502, f"answered with the status {response.status}")
            response.fields = self._endpoint.answer(key, response.status, response.fields)
            if method == "GET" and response.status == 200:
                await response.read_if_short()
        except BaseException:
            response.close()
            raise
        return response

    def _count(self, region: str, arrived: int) -> None:
        self.bytes += arrived
        self.outboxes[region].count(arrived)


def _failure(status: int, what: str) -> SourceError:
    log.warning("the origin failed", extra={"why": what})
    return SourceError(f"the origin {what}", status)
