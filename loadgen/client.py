"""Fetches a content or a range of it as a viewer would, checks it, and counts the outcome."""

import asyncio
from urllib.parse import quote

from cdn_core.protocol.contents import Content
from cdn_core.slices import Span
from loadgen.body import Body
from loadgen.connection import FetchError, Response
from loadgen.pool import ConnectionPool
from loadgen.results import Results
from loadgen.verifier import CorruptError, Verifier

_FIRST_RETRY_SECONDS = 0.25
"""The pause before the first retry. Each later pause is twice as long as the one before."""


class Client:
    def __init__(
        self, url: str, pool: ConnectionPool, results: Results, retries: int, slice_size: int = 0
    ) -> None:
        self._pool, self._verifier = pool, Verifier(url, pool)
        self._route = f"{url}/{'relay' if results.relayed else 'content'}/"
        self._results, self._retries, self._slice_size = results, retries, slice_size

    async def fetch(self, content: Content, due: float, part: Span | None = None) -> None:
        """Fetch the content or a part of it, with retries, and count what happened.

        Latency is measured from `due`, the time at which the request should have left. So a
        generator that falls behind cannot hide the wait.
        """
        for attempt in range(self._retries + 1):
            if attempt:
                self._results.retries += 1
                await asyncio.sleep(_FIRST_RETRY_SECONDS * 2 ** (attempt - 1))
            try:
                return await self._attempt(content, due, part)
            except FetchError as error:
                failure = str(error)
        self._results.errors[failure] += 1
        return None

    async def _attempt(self, content: Content, due: float, part: Span | None) -> None:
        results = self._results
        # One digest of the whole content saves asking for the digest of each slice.
        body = Body(0 if content.digest and part is None else self._slice_size)
        asked = b"" if part is None else b"Range: bytes=%d-%d\r\n" % (part.start, part.stop - 1)
        url = self._route + quote(content.id)
        response = await self._pool.get(url, body.add, asked, body.begin)
        if response.status == 206 and not _is_as_asked(part, body, response):
            raise FetchError("wrong range")
        results.latencies.add(response.began_at - due)
        try:
            verified = await self._verifier.verify(content, body)
        except CorruptError:
            results.corrupt += 1
            return
        results.bytes += response.size
        results.verified_bytes += verified
        if b"fwd=" in response.headers.get(b"cache-status", b""):
            results.data_center += 1
            results.origin_bytes += response.size
        else:
            results.edge += 1


def _is_as_asked(part: Span | None, body: Body, response: Response) -> bool:
    """Tell whether a response of status 206 has the part, as far as the content reaches."""
    if part is None or body.size is None:
        return False
    expected = Span(part.start, min(part.stop, body.size))
    return body.part == expected and response.size == expected.length
