"""Passing the bytes through, for clients that cannot reach the edges' addresses."""

import asyncio
import contextlib
import functools
from collections.abc import Callable

import aiohttp
from starlette.types import Receive, Scope, Send
from yarl import URL

from cdn_core.web.addresses import at_host
from cdn_core.web.outlet import STALL_SECONDS, until_disconnected
from cdn_core.web.replies import NO_BODY, Headers, header, redirect, refuse
from cdn_core.web.selection import request_conditions
from cdn_core.web.tasks import race
from coordinator.entries import Entry
from coordinator.router import Router
from coordinator.service import Coordinator

MAX_STREAMS = 4096

# RFC 9110, section 7.6.1, and the date, which uvicorn adds.
_PER_CONNECTION = {b"connection", b"keep-alive", b"proxy-connection", b"te", b"trailer"}
_PER_CONNECTION |= {b"transfer-encoding", b"upgrade", b"date"}
_FIRST_BYTE_SECONDS = 3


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
        headers = _end_to_end(response)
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
            async with asyncio.timeout(_FIRST_BYTE_SECONDS):
                return await self._coordinator.http.get(
                    URL(at_host(url), encoded=True), headers=headers, auto_decompress=False
                )
        except (aiohttp.ClientError, OSError):
            return None


def _end_to_end(response: aiohttp.ClientResponse) -> Headers:
    headers = [(name.lower(), value) for name, value in response.raw_headers]
    listed = b",".join(value for name, value in headers if name == b"connection")
    dropped = _PER_CONNECTION | {name.strip() for name in listed.lower().split(b",")}
    return [(name, value) for name, value in headers if name not in dropped]
