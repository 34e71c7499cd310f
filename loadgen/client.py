"""Fetches a content or a range of it as a viewer would, checks it, and counts the outcome."""

import asyncio

from cdn_core.slices import Span
from loadgen.body import Body
from loadgen.connection import FetchError, Response
from loadgen.pool import ConnectionPool
from loadgen.request import Request, Viewer
from loadgen.results import Results
from loadgen.verifier import CorruptError, Verifier

_FIRST_RETRY_SECONDS = 0.25
"""The pause before the first retry. Each later pause is twice as long as the one before."""
_PAST_THE_END, _WRONG_RANGE = "status 416", "wrong range"


class Client:
    def __init__(
        self, url: str, pool: ConnectionPool, results: Results, retries: int, slice_size: int = 0
    ) -> None:
        self._pool, self._verifier = pool, Verifier(url, pool)
        self._route = f"{url}/{'relay' if results.relayed else 'content'}/"
        self._results, self._retries, self._slice_size = results, retries, slice_size

    async def fetch(self, request: Request, due: float) -> None:
        """Send the request, with retries, and count what happened.

        Latency is measured from `due`, the time at which the request should have left. So a
        generator that falls behind cannot hide the wait.
        """
        for attempt in range(self._retries + 1):
            if attempt:
                self._results.retries += 1
                await asyncio.sleep(_FIRST_RETRY_SECONDS * 2 ** (attempt - 1))
            try:
                return await self._attempt(request, due)
            except FetchError as error:
                failure = str(error)
        self._results.errors[failure] += 1
        return None

    async def _attempt(self, request: Request, due: float) -> None:
        results = self._results
        # One digest of the whole content saves asking for the digest of each slice.
        body = Body(0 if request.content.digest and request.part is None else self._slice_size)
        response = await self._get(request, body)
        results.latencies.add(response.began_at - due)
        try:
            verified = await self._verifier.verify(request, body)
        except CorruptError:
            results.corrupt += 1
            return
        results.bytes += response.size
        results.bytes_by_zone[request.viewer.zone] += response.size
        results.verified_bytes += verified
        if b"fwd=" in response.headers.get(b"cache-status", b""):
            results.data_center += 1
            results.origin_bytes += response.size
        else:
            results.edge += 1

    async def _get(self, request: Request, body: Body) -> Response:
        url, part, asked = self._route + request.spelled, request.part, request.viewer.header
        if part is not None:
            asked += b"Range: bytes=%d-%d\r\n" % (part.start, part.stop - 1)
        try:
            response = await self._pool.get(url, body.add, asked, body.begin)
        except FetchError as error:
            if part is None or request.logged is None or str(error) != _PAST_THE_END:
                raise
            return await self._get_the_end(url, request.viewer, part, body)
        if response.status == 206 and not _is_as_asked(part, body, response):
            raise FetchError(_WRONG_RANGE)
        return response

    async def _get_the_end(self, url: str, viewer: Viewer, part: Span, body: Body) -> Response:
        """Ask for as many bytes from the end of a file that has shrunk since it was logged."""
        asked = viewer.header + b"Range: bytes=-%d\r\n" % part.length
        response = await self._pool.get(url, body.add, asked, body.begin)
        if body.size is None or body.size > part.start:
            raise FetchError(_PAST_THE_END)
        end = Span(max(body.size - part.length, 0), body.size)
        if response.status == 206 and not _is_as_asked(end, body, response):
            raise FetchError(_WRONG_RANGE)
        self._results.moved_ranges += 1
        return response


def _is_as_asked(part: Span | None, body: Body, response: Response) -> bool:
    """Tell whether a response of status 206 has the part, as far as the content reaches."""
    if part is None or body.size is None:
        return False
    expected = Span(part.start, min(part.stop, body.size))
    return body.part == expected and response.size == expected.length
