"""Passing the bytes through, for clients that cannot reach the edges' addresses."""

import asyncio
import contextlib
import re
from typing import NamedTuple

import aiohttp
from starlette.types import Receive, Scope, Send
from yarl import URL

from cdn_core.protocol.cluster_token import bearer
from cdn_core.protocol.labels import Fields
from cdn_core.protocol.tickets import REFUSED, clock_ms, is_for_an_edge
from cdn_core.tasks import race
from cdn_core.web.addresses import at_host
from cdn_core.web.fields import encoded, end_to_end, value_of
from cdn_core.web.outlet import STALL_SECONDS, until_disconnected
from cdn_core.web.replies import NO_BODY, Headers, header, redirect, refuse
from cdn_core.web.selection import request_conditions, safeguards
from coordinator.routing.rerouting import REROUTE, Failure
from coordinator.service import Coordinator

MAX_STREAMS = 4096

_SILENCE_SECONDS = 2
"""An edge that sends nothing for this long is given up. A paced body pauses for half of it."""
_HOLDERS = 4
"""The most that are tried for one request."""
_FOR_THE_HOST = {"set-cookie", "clear-site-data", "alt-svc", "strict-transport-security"}
_FOR_THE_HOST |= {"service-worker-allowed", "www-authenticate"}
_CONTENT_RANGE = re.compile(r"bytes (\d+)-(\d+)/(\d+)")


class _Span(NamedTuple):
    start: int
    stop: int
    size: int


class Relay:
    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._streams = 0

    async def serve(self, scope: Scope, receive: Receive, send: Send, url: str) -> None:
        """`url` is where the request has been routed."""
        if self._streams >= MAX_STREAMS:
            await redirect(scope, send, url)
            return
        self._streams += 1
        try:
            stream = _Stream(self._coordinator, url)
            await race(stream.pass_on(scope, send), until_disconnected(receive))
        finally:
            self._streams -= 1


class _Stream:
    """One response, from as many holders as it takes."""

    def __init__(self, coordinator: Coordinator, url: str) -> None:
        self._coordinator, self._urls = coordinator, [url]

    async def pass_on(self, scope: Scope, send: Send) -> None:
        # A proxy before the holder may compress. The body passes as it is, so the viewer chooses.
        encoding = "accept-encoding", header(scope, b"accept-encoding") or "identity"
        asked = [*request_conditions(scope), encoding]
        while (response := await self._open(asked)) is None:
            if not await self._reroute(None):
                return await refuse(send, 502, "the data center cannot be reached")
        first, left = response, _span_of(response) if self._is_of_the_edition(response) else None
        headers = _headers_of(first, is_from_an_edge=self._is_at_an_edge)
        # A failure that cannot be made good leaves the response unfinished, so the client learns.
        with contextlib.suppress(OSError), contextlib.ExitStack() as opened:
            opened.callback(first.release)
            await send({"type": "http.response.start", "status": first.status, "headers": headers})
            while response is not None:
                seconds = _SILENCE_SECONDS if left and self._is_at_an_edge else STALL_SECONDS
                sent, is_whole = await _pour(response, send, seconds)
                left = left and left._replace(start=left.start + sent)
                if is_whole or (left and left.start == left.stop):
                    return await send(NO_BODY)
                response.close()
                if response := left and await self._resume(first, left):
                    opened.callback(response.release)
        return None

    @property
    def _is_at_an_edge(self) -> bool:
        return is_for_an_edge(self._urls[-1])

    def _is_of_the_edition(self, response: aiohttp.ClientResponse) -> bool:
        """Without a replica, a viewer gets what the origin has now, whatever the ticket says."""
        return not self._coordinator.has_origin or "x-edge-server" in response.headers

    async def _resume(
        self, first: aiohttp.ClientResponse, left: _Span
    ) -> aiohttp.ClientResponse | None:
        asked = [("range", f"bytes={left.start}-{left.stop - 1}"), ("accept-encoding", "identity")]
        while await self._reroute(left.stop - left.start):
            if (response := await self._open(asked)) is not None:
                if _span_of(response) == left and self._is_same(first, response):
                    return response
                response.close()
        return None

    def _is_same(self, first: aiohttp.ClientResponse, later: aiohttp.ClientResponse) -> bool:
        if not self._coordinator.has_origin:
            return first.headers.get("etag") == later.headers.get("etag")  # The digest.
        # The ticket holds both to one version, which a gateway can tell only by its validators.
        has_validator = "etag" in first.headers or "last-modified" in first.headers
        return has_validator or "x-edge-server" in later.headers

    async def _reroute(self, rest: int | None) -> bool:
        """Whether there is another holder to try."""
        if len(self._urls) == _HOLDERS:
            return False
        if url := await _another_url(self._coordinator, Failure(urls=self._urls, rest=rest)):
            self._urls.append(url)
        return bool(url)

    async def _open(self, headers: Fields) -> aiohttp.ClientResponse | None:
        """No redirect is followed, or a stranger's edge could have any address fetched."""
        coordinator, url, is_at_an_edge = self._coordinator, self._urls[-1], self._is_at_an_edge
        longest = (
            STALL_SECONDS + coordinator.has_origin * coordinator.scenario.catalog.origin_timeout
        )
        try:
            async with asyncio.timeout(_SILENCE_SECONDS if is_at_an_edge else longest):
                response = await coordinator.http.get(
                    URL(at_host(url), encoded=True),
                    # With an Origin, an edge that thaws later will not have its ticket renewed.
                    headers=[*headers, ("origin", "null")] if is_at_an_edge else headers,
                    auto_decompress=False,
                    allow_redirects=False,
                )
        except (aiohttp.ClientError, OSError):
            return None
        if not (is_our_redirect(response) or (is_at_an_edge and response.status >= 500)):
            return response
        response.close()
        if is_at_an_edge and f"ticket={REFUSED}." in response.headers.get("location", ""):
            # The edge has reported that, and the ticket has a spare for the data center.
            entry = Failure(urls=self._urls).entry(is_open=coordinator.has_origin)
            spare = url.rpartition("ticket=")[2].rpartition(".")[0]
            self._urls[-1] = f"{coordinator.origin.status.url}{entry.target}{REFUSED}.{spare}"
            return await self._open(headers)
        return None


def _headers_of(response: aiohttp.ClientResponse, *, is_from_an_edge: bool) -> Headers:
    """A stranger's edge must not speak for the coordinator's host, nor run a script there."""
    fields = [each for each in end_to_end(response.raw_headers) if each[0] != "date"]
    if not is_from_an_edge:
        return encoded(fields)
    headers = encoded([each for each in fields if each[0] not in _FOR_THE_HOST])
    needed = safeguards(value_of(fields, "content-type"))
    return [*needed, *(each for each in headers if each not in needed)]


def is_our_redirect(response: aiohttp.ClientResponse) -> bool:
    """One that has a Cache-Status is an origin's, and the viewer's to follow."""
    return response.status == 307 and "cache-status" not in response.headers


async def _another_url(coordinator: Coordinator, failure: Failure) -> str | None:
    if region := coordinator.region:
        return region.router.reroute(failure, region.nodes)
    fields = [*bearer(coordinator.settings.token).items(), ("content-type", "application/json")]
    body = failure.model_dump_json().encode()
    if response := await coordinator.leader.ask("POST", REROUTE, fields, _SILENCE_SECONDS, body):
        with contextlib.suppress(aiohttp.ClientError, OSError):
            async with response:
                if response.status == 200:
                    return await response.text()
    if failure.has_tried(coordinator.origin.status.session):
        return None
    entry, service = failure.entry(is_open=coordinator.has_origin), failure.tickets[0].service
    return coordinator.office.origin_url(entry, REFUSED, service, clock_ms(), failure.asked)


async def _pour(response: aiohttp.ClientResponse, send: Send, seconds: float) -> tuple[int, bool]:
    """The bytes sent, and whether those were all. Raises TimeoutError if the viewer stalls."""
    sent = 0
    while True:
        try:
            async with asyncio.timeout(seconds):
                piece = await response.content.readany()
        except (aiohttp.ClientError, OSError):
            return sent, False
        if not piece:
            return sent, True
        async with asyncio.timeout(STALL_SECONDS):
            await send({"type": "http.response.body", "body": piece, "more_body": True})
        sent += len(piece)


def _span_of(response: aiohttp.ClientResponse) -> _Span | None:
    if response.status == 200 and response.content_length:
        return _Span(0, response.content_length, response.content_length)
    found = _CONTENT_RANGE.fullmatch(response.headers.get("content-range", ""))
    if response.status == 206 and found:
        return _Span(int(found[1]), int(found[2]) + 1, int(found[3]))
    return None
