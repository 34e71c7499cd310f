"""Passing the bytes through, for clients that cannot reach the edges' addresses."""

import asyncio
import contextlib

import aiohttp
from starlette.types import Receive, Scope, Send
from yarl import URL

from cdn_core.web.delivery import STALL_SECONDS, until_disconnected
from cdn_core.web.replies import NO_BODY, redirect, refuse
from cdn_core.web.selection import REQUEST_HEADERS
from cdn_core.web.tasks import race
from coordinator.router import Entry, Router
from coordinator.service import Coordinator

MAX_STREAMS = 4096

_PER_CONNECTION = (b"connection", b"date", b"keep-alive", b"transfer-encoding")
_FIRST_BYTE_SECONDS = 3


class Relay:
    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._streams = 0

    async def serve(
        self, scope: Scope, receive: Receive, send: Send, router: Router, entry: Entry
    ) -> None:
        if self._streams >= MAX_STREAMS:
            await redirect(send, router.route(entry))
            return
        self._streams += 1
        try:
            await race(self._pass_on(scope, send, router, entry), until_disconnected(receive))
        finally:
            self._streams -= 1

    async def _pass_on(self, scope: Scope, send: Send, router: Router, entry: Entry) -> None:
        url = router.route(entry)
        response = await self._open(scope, url)
        if response is None and not url.startswith(self._coordinator.origin.status.url + "/"):
            response = await self._open(scope, router.divert(entry))
        if response is None:
            await refuse(send, 502, "the data center cannot be reached")
            return None
        headers = [
            (k.lower(), v) for k, v in response.raw_headers if k.lower() not in _PER_CONNECTION
        ]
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
        headers = [
            (name.decode(), value.decode("latin-1"))
            for name, value in scope["headers"]
            if name in REQUEST_HEADERS
        ]
        try:
            async with asyncio.timeout(_FIRST_BYTE_SECONDS):
                return await self._coordinator.http.get(URL(url, encoded=True), headers=headers)
        except (aiohttp.ClientError, OSError):
            return None
