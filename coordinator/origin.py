"""The coordinator's view of the data center."""

import asyncio
import zlib
from typing import NamedTuple

import aiohttp

from cdn_core.errors import InputError
from cdn_core.protocol.cluster_token import bearer
from cdn_core.protocol.contents import Content
from cdn_core.protocol.editions import FINDING_BYTES, NEWS_SECONDS, Finding, Look, News, Purge
from cdn_core.protocol.messages import DataCenterStatus, Manifest
from cdn_core.protocol.tickets import clock_ms
from cdn_core.scenario.origin import is_of_an_origin
from cdn_core.web.addresses import Listener
from cdn_core.web.replies import Refusal
from cdn_core.web.trust_store import why_unreachable
from coordinator.routing.clocks import RemoteClock

_TURNS = 3
"""The most requests to the origin that one look takes."""


class OriginError(Exception):
    """The data center could not be asked."""


class Answer(NamedTuple):
    finding: Finding
    body: aiohttp.ClientResponse
    """Open only if the finding has no edition."""


class Origin:
    def __init__(
        self, url: str, token: str, region: str, listener: Listener, gateway: str | None = None
    ) -> None:
        """`gateway` is the catalog version of the scenario's origin, if it has one."""
        self.gateway = gateway
        self.problem: str | None = "the data center has not answered yet"
        self.status = DataCenterStatus(url=url, session="0", now=0, catalog_version="")
        self.clock = RemoteClock()
        self.own_url = ""
        self.was_asked = asyncio.Event()
        self.kept_version, self._kept_manifest = "", b""
        self.url, self._token, self._region, self._listener = url, token, region, listener

    async def poll(self, http: aiohttp.ClientSession, holder: str | None, lock_age: float) -> None:
        """Introduce this coordinator, and learn the data center's session, clock and catalog.

        One that does not lead names no `holder`.
        """
        try:
            self.own_url = self.own_url or await asyncio.to_thread(self._listener.url, self.url)
            asked_at, introduction = clock_ms(), {"region": self._region, "url": self.own_url}
            introduction |= {"lock_age": f"{lock_age:.3f}"} | ({"holder": holder} if holder else {})
            answer = await self._ask(http, "POST", "status", 2, introduction)
            status = DataCenterStatus.model_validate_json(answer)
        except (OriginError, OSError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            self.problem = f"the data center at {self.url} is unreachable: {error}"
            return
        finally:
            self.was_asked.set()
        found = status.catalog_version if is_of_an_origin(status.catalog_version) else None
        if found != self.gateway:
            self.problem = "the data center has another catalog.origin; give both the same"
            return
        if status.session != self.status.session:
            self.clock = RemoteClock()
        self.clock.sample(asked_at, status.now)
        self.status, self.problem = status, None

    async def manifest(self, http: aiohttp.ClientSession, *, reload: bool = False) -> Manifest:
        method, route, seconds = ("POST", "reload", 3600) if reload else ("GET", "catalog", 60)
        return Manifest.model_validate_json(await self._ask(http, method, route, seconds))

    async def keep_manifest(self, http: aiohttp.ClientSession) -> None:
        """So that a standby can take over while the data center is down."""
        version = self.status.catalog_version
        text = await self._ask(http, "GET", "catalog", 60)
        self._kept_manifest = await asyncio.to_thread(zlib.compress, text, 1)
        self.kept_version = version

    def kept_manifest(self, version: str | None) -> Manifest | None:
        if version != self.kept_version or not self._kept_manifest:
            return None
        manifest = Manifest.model_validate_json(zlib.decompress(self._kept_manifest))
        self.kept_version = manifest.version  # A reload may have come between the two questions.
        return manifest if manifest.version == version else None

    async def content(self, http: aiohttp.ClientSession, name: str) -> Content | None:
        """One of a closed catalog."""
        answer = await self._ask(http, "GET", "catalog", 2, {"id": name})
        return next(iter(Manifest.model_validate_json(answer).contents), None)

    async def look(self, http: aiohttp.ClientSession, patience: float, look: Look) -> Answer:
        """Raises Refusal if the gateway cannot be asked. It has its own `patience` to keep."""
        url, response = f"{self.url}/internal/look", None
        timeout = aiohttp.ClientTimeout(sock_connect=2, sock_read=_TURNS * patience + 2)
        try:
            response = await http.post(
                url, data=look.model_dump_json(), headers=bearer(self._token), timeout=timeout
            )
            head = await response.content.readexactly(int(response.headers[FINDING_BYTES]))
            finding = Finding.model_validate_json(head)
            if finding.edition is not None:
                await response.read()
        except (aiohttp.ClientError, OSError, EOFError, KeyError):
            if response is not None:
                response.close()
            raise Refusal(502, "the data center cannot be asked for this content") from None
        return Answer(finding, response)

    async def news(self, http: aiohttp.ClientSession, receipt: str | None) -> News:
        query = {"region": self._region} | ({"receipt": receipt} if receipt else {})
        answer = await self._ask(http, "POST", "news", NEWS_SECONDS + 2, query)
        return News.model_validate_json(answer)

    async def purge(self, http: aiohttp.ClientSession, purge: Purge) -> None:
        await self._ask(http, "POST", "purge", 2, body=purge.model_dump_json())

    async def _ask(
        self,
        http: aiohttp.ClientSession,
        method: str,
        route: str,
        seconds: float,
        query: dict[str, str] | None = None,
        body: str | None = None,
    ) -> bytes:
        url, headers = f"{self.url}/internal/{route}", bearer(self._token)
        try:
            async with (
                asyncio.timeout(seconds),
                http.request(method, url, params=query, data=body, headers=headers) as response,
            ):
                answer = await response.read()
        except (aiohttp.ClientError, OSError) as error:
            raise OriginError(why_unreachable(error)) from error
        if response.status == 401:
            raise InputError(f"{self.url} refused this token; give both the same EDGECDN_TOKEN")
        if response.status != 200:
            raise OriginError(f"{response.status} {answer[:300].decode(errors='replace')}")
        return answer
