"""The coordinator's view of the data center."""

import asyncio

import aiohttp

from cdn_core.errors import InputError
from cdn_core.protocol.cluster_token import bearer
from cdn_core.protocol.messages import DataCenterStatus, Manifest
from cdn_core.protocol.tickets import clock_ms
from cdn_core.web.addresses import Listener
from coordinator.clocks import RemoteClock


class OriginError(Exception):
    """The data center could not be asked."""


class Origin:
    def __init__(self, url: str, token: str, region: str, listener: Listener) -> None:
        self.problem: str | None = "the data center has not answered yet"
        self.status = DataCenterStatus(url=url, session="0", now=0, catalog_version="")
        self.clock = RemoteClock()
        self.own_url = ""
        self._url, self._token, self._region, self._listener = url, token, region, listener

    async def poll(self, http: aiohttp.ClientSession, holder: str, lock_age: float) -> None:
        """Introduce this coordinator, and learn the data center's session, clock and catalog."""
        try:
            self.own_url = self.own_url or await asyncio.to_thread(self._listener.url, self._url)
            asked_at, introduction = clock_ms(), {"region": self._region, "url": self.own_url}
            introduction |= {"holder": holder, "lock_age": f"{lock_age:.3f}"}
            answer = await self._ask(http, "POST", "status", 2, introduction)
            status = DataCenterStatus.model_validate_json(answer)
        except (OriginError, OSError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            self.problem = f"the data center at {self._url} is unreachable: {error}"
            return
        if status.session != self.status.session:
            self.clock = RemoteClock()
        self.clock.sample(asked_at, status.now)
        self.status, self.problem = status, None

    def status_now(self) -> DataCenterStatus:
        return self.status.model_copy(update={"now": clock_ms() + self.clock.offset})

    async def manifest(self, http: aiohttp.ClientSession, *, reload: bool = False) -> Manifest:
        method, route, seconds = ("POST", "reload", 3600) if reload else ("GET", "catalog", 60)
        return Manifest.model_validate_json(await self._ask(http, method, route, seconds))

    async def _ask(
        self,
        http: aiohttp.ClientSession,
        method: str,
        route: str,
        seconds: float,
        query: dict[str, str] | None = None,
    ) -> bytes:
        url, headers = f"{self._url}/internal/{route}", bearer(self._token)
        try:
            async with (
                asyncio.timeout(seconds),
                http.request(method, url, params=query, headers=headers) as response,
            ):
                body = await response.read()
        except (aiohttp.ClientError, OSError) as error:
            raise OriginError(str(error) or "no answer") from error
        if response.status == 401:
            raise InputError(f"{self._url} refused this token; give both the same EDGECDN_TOKEN")
        if response.status != 200:
            raise OriginError(f"{response.status} {body[:300].decode(errors='replace')}")
        return body
