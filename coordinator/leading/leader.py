"""The leader as another coordinator sees it: where it is, whether it answers, and asking it."""

import asyncio
import contextlib
import dataclasses
from typing import NamedTuple

import aiohttp
from starlette.types import Scope, Send
from yarl import URL

from cdn_core.protocol.labels import Fields
from cdn_core.tasks import race
from cdn_core.web.addresses import Listener, at_host
from cdn_core.web.fields import end_to_end
from cdn_core.web.replies import CONTENT, refuse
from coordinator.origin import Origin
from coordinator.state.redis_client import RedisProblem
from coordinator.state.store import Address, Store

WHO_LEADS = "/internal/leader"
"""A leader answers with its holder's name. So no other is sent a viewer's request, or the token."""
PASSED_ON = b"x-edgecdn-passed-on"
"""Such a request is never passed on again, so that none can go round in a circle."""

_GAP_SECONDS = 0.2
_ANSWER_SECONDS = 1.0
"""Viewers wait this long for a leader that is frozen. Less would pass over one that is busy."""
_MISDIRECTED = 421
_LOOPBACK = ("127.0.0.1", "::1", "localhost")


class _Call(NamedTuple):
    holder: str
    is_patient: bool


class Leader:
    def __init__(self, store: Store, origin: Origin, http: aiohttp.ClientSession) -> None:
        self.address: Address | None = None
        """Only while it answers there."""
        self._store, self._origin, self._http = store, origin, http
        self._in_redis: list[Address] = []
        self._at_data_center: list[Address] = []
        self._calls: dict[asyncio.Timeout, _Call] = {}

    async def watch(self) -> None:
        """For as long as this coordinator does not lead."""
        try:
            await race(self._ask_redis(), self._ask_data_center(), self._keep_calling())
        finally:
            self._settle_on(None, is_gone=True)

    async def pass_on(
        self, scope: Scope, path: str, seconds: float, body: bytes | None = None
    ) -> aiohttp.ClientResponse | None:
        """The same request, for this raw path. One with a body waits out a leader's silence."""
        dropped = {"content-length", "expect"}
        # Edges on the leader's machine are named after the Host, which is right only if it is ours.
        if self.address and URL(self.address.url).host not in _LOOPBACK:
            dropped.add("host")
        fields = [each for each in end_to_end(scope["headers"]) if each[0] not in dropped]
        query = scope["query_string"].decode("latin-1")
        target = f"{path}?{query}" if query else path
        return await self.ask(
            scope["method"], target, fields, seconds, body, is_patient=body is not None
        )

    async def ask(
        self,
        method: str,
        target: str,
        fields: Fields,
        seconds: float,
        body: bytes | None = None,
        *,
        is_patient: bool = False,
    ) -> aiohttp.ClientResponse | None:
        """None as soon as it turns out not to lead, or, unless `is_patient`, not to answer."""
        if (address := self.address) is None:
            return None
        patience = asyncio.timeout(None)
        try:
            async with patience:
                self._calls[patience] = _Call(address.holder, is_patient)
                response = await self._http.request(
                    method,
                    URL(address.url + target, encoded=True),
                    headers=[*fields, (PASSED_ON.decode(), "1")],
                    data=body or None,
                    timeout=aiohttp.ClientTimeout(sock_connect=_ANSWER_SECONDS, sock_read=seconds),
                    server_hostname=address.certified_name,
                    skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent", "Content-Type"),
                    allow_redirects=False,
                    auto_decompress=False,
                )
        except (aiohttp.ClientError, OSError):
            return None
        finally:
            self._calls.pop(patience, None)
        if response.status == _MISDIRECTED and PASSED_ON.decode() in response.headers:
            response.release()
            return None
        return response

    async def _ask_redis(self) -> None:
        while True:
            with contextlib.suppress(RedisProblem):
                self._in_redis = await self._store.leaders_addresses() or self._in_redis
            await asyncio.sleep(_GAP_SECONDS)

    async def _ask_data_center(self) -> None:
        """It sends whoever has no ticket to the leader. That serves if Redis cannot be asked."""
        while True:
            await asyncio.sleep(_GAP_SECONDS)
            status, known = self._origin.status, self._in_redis + self._at_data_center
            if status.leader in (None, self._store.holder, *(each.holder for each in known)):
                continue
            with contextlib.suppress(aiohttp.ClientError, OSError, KeyError):
                url = at_host(status.url) + CONTENT
                async with asyncio.timeout(_ANSWER_SECONDS), self._http.head(url) as response:
                    found = response.headers["location"].removesuffix(CONTENT)
                self._at_data_center = [Address(holder=status.leader, url=found)]

    async def _keep_calling(self) -> None:
        while True:
            host = URL(self._origin.url).host
            addresses = [
                each.model_copy(update={"url": at_host(each.url, host)})
                for each in self._in_redis + self._at_data_center
                if each.holder != self._store.holder
            ]
            self._settle_on(next(filter(None, await self._answering(addresses)), None))
            await asyncio.sleep(_GAP_SECONDS)

    async def _answering(self, addresses: list[Address]) -> list[Address | None]:
        async def call(address: Address) -> Address | None:
            url, name = address.url + WHO_LEADS, address.certified_name
            with contextlib.suppress(aiohttp.ClientError, OSError):
                async with (
                    asyncio.timeout(_ANSWER_SECONDS),
                    self._http.get(url, server_hostname=name, allow_redirects=False) as response,
                ):
                    if await response.content.read(64) == address.holder.encode():
                        return address
            return None

        return await asyncio.gather(*map(call, addresses))

    def _settle_on(self, address: Address | None, *, is_gone: bool = False) -> None:
        self.address = address
        for patience, call in list(self._calls.items()):
            if address.holder != call.holder if address else is_gone or not call.is_patient:
                del self._calls[patience]
                patience.reschedule(0)


async def publish_addresses(store: Store, origin: Origin, listener: Listener) -> None:
    """The socket's own comes first, since the advertised one may be a proxy's before them all."""
    names = listener.certificate.names if listener.certificate else []
    name = names[0].replace("*", "any") if names else None
    bare, direct = dataclasses.replace(listener, advertised=None), ""
    while True:
        with contextlib.suppress(OSError):
            direct = direct or await asyncio.to_thread(bare.url, origin.url)
        urls = {origin.own_url: None, direct: name}
        store.addresses = [
            Address(holder=store.holder, url=url, certified_name=urls[url])
            for url in reversed(urls)
            if url
        ]
        if direct and origin.own_url:
            break
        await asyncio.sleep(_GAP_SECONDS)
    await asyncio.Future()


async def send_back(send: Send) -> None:
    """The answer to a request that was passed on to a coordinator which does not lead either."""
    await refuse(send, _MISDIRECTED, "this coordinator does not lead", (PASSED_ON, b"1"))
