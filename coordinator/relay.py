"""Passing the bytes through, for clients that cannot reach the edges' addresses."""

import asyncio
import contextlib
import functools
from collections.abc import Callable

import aiohttp
from starlette.types import Receive, Scope, Send
from yarl import URL

from cdn_core.protocol.tickets import HIT
from cdn_core.web.addresses import at_host
from cdn_core.web.fields import encoded, end_to_end
from cdn_core.web.outlet import STALL_SECONDS, until_disconnected
from cdn_core.web.replies import NO_BODY, header, redirect, refuse
from cdn_core.web.selection import request_conditions
from cdn_core.web.tasks import race
from coordinator.entries import Entry
from coordinator.router import Router
from coordinator.service import Coordinator

MAX_STREAMS = 4096

_FIRST_BYTE_SECONDS = 3
_HOPS = 5


class Relay:
    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._streams = 0

    async def serve(
        self, scope: Scope, receive: Receive, send: Send, router: Router, entry: Entry, asked: int
    ) -> None:
        url = router.route(entry, asked)
        if self._streams >= MAX_STREAMS:
            await redirect(scope, send, url)
            return
        self._streams += 1
        divert = functools.partial(router.divert, entry, asked, url)
        try:
            await race(self._pass_on(scope, send, url, divert), until_disconnected(receive))
        finally:
            self._streams -= 1

    async def _pass_on(self, scope: Scope, send: Send, url: str, divert: Callable[[], str]) -> None:
        response = await self._open(scope, url)
        if response is None and not url.startswith(self._coordinator.origin.status.url + "/"):
            response = await self._open(scope, divert())
        if response is None:
            await refuse(send, 502, "the data center cannot be reached")
            return None
        headers = encoded([each for each in end_to_end(response.raw_headers) if each[0] != "date"])
        # A failure from here on leaves the response unfinished, which is how the client learns.
        with contextlib.suppress(aiohttp.ClientError, OSError):
            async with response:
                start = {"type": "http.response.start", "status": response.status}
                await send({**start, "headers": headers})
                while True:
                    async with asyncio.timeout(STALL_SECONDS):
                        piece = await response.content.readany()
                        if not piece:
                            return await send(NO_BODY)
                        await send({"type": "http.response.body", "body": piece, "more_body": True})

    async def _open(self, scope: Scope, url: str) -> aiohttp.ClientResponse | None:
        headers = request_conditions(scope)
        # A proxy before the holder may compress. The body passes as it is, so the viewer chooses.
        headers.append(("accept-encoding", header(scope, b"accept-encoding") or "identity"))
        try:
            for _ in range(_HOPS):
                async with asyncio.timeout(self._patience_with(url)):
                    response = await self._coordinator.http.get(
                        URL(at_host(url), encoded=True),
                        headers=headers,
                        auto_decompress=False,
                        allow_redirects=False,
                    )
                # A redirect that has a Cache-Status is an origin's, and the viewer's to follow.
                if response.status != 307 or "cache-status" in response.headers:
                    return response
                url = response.headers.get("location", "")
                response.release()
        except (aiohttp.ClientError, OSError):
            pass
        return None

    def _patience_with(self, url: str) -> float:
        region = self._coordinator.region
        if region is None or not region.entries.is_open or f".{HIT}." in url:
            return _FIRST_BYTE_SECONDS
        return _FIRST_BYTE_SECONDS + region.scenario.catalog.origin_timeout
