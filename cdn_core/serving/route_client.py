"""How an edge or the data center asks the coordinator for a route."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import ClassVar
from urllib.parse import urlsplit

import aiohttp

from cdn_core import clock
from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import Fields, without
from cdn_core.protocol.cluster_token import bearer
from cdn_core.protocol.routes import ASKED_BY, REROUTE, Reroute, in_place_of
from cdn_core.protocol.urls import CONTENT
from cdn_core.web.addresses import WILDCARD_URLS, at_host
from cdn_core.web.client import NETWORK_ERRORS, HttpClient
from cdn_core.web.request import Request

_PATIENCE_SECONDS = 10.0
"""How long to keep asking, which is long enough for another coordinator to take over."""
_FIRST_TRY_SECONDS = 2.5
"""A frozen leader must leave time to ask the next. Later tries wait longer, for a slow origin."""
_LAST_TRY_SECONDS = 120.0
_RETRY_SECONDS = 0.2
_RETRIES_PER_SECOND = 500
"""A crowd retries less often than one viewer, or it would flood the coordinator that takes over."""


class RouteClient:
    _pausing: ClassVar[int] = 0
    """How many requests in this process wait to try again."""

    def __init__(
        self, http: HttpClient, coordinator: Callable[[], str | None], credential: str
    ) -> None:
        """`coordinator` gives the leader's URL, if one is known. That may change at any time."""
        self.coordinator = coordinator
        self._http, self._credential = http, credential

    async def route(
        self, request: Request, spelled: str, near: str, address: str, via: str | None
    ) -> aiohttp.ClientResponse:
        """Repeat the request of the viewer at `address`. Raises HttpError if nobody answers.

        `via` names this service if it will read the route itself.
        """
        fields = [*without(request.fields, "host"), (ASKED_BY, near)]
        fields += in_place_of(address, via, self._credential)
        return await self._ask(request.method, CONTENT + spelled, fields, _LAST_TRY_SECONDS)

    async def reroute(self, asked: Reroute) -> str | None:
        """The route of what is left of a response. Raises HttpError if no coordinator answers."""
        fields = [*bearer(self._credential).items(), ("content-type", "application/json")]
        body = asked.model_dump_json().encode()
        answer = await self._ask("POST", REROUTE, fields, _FIRST_TRY_SECONDS, body)
        with contextlib.suppress(*NETWORK_ERRORS):
            async with asyncio.timeout(_FIRST_TRY_SECONDS), answer:
                if answer.status == 200:
                    return self.located(await answer.text())
        raise HttpError(503, "the coordinator gave no route")

    def located(self, url: str) -> str:
        """A route's URL, with the coordinator's host for a wildcard if that host is elsewhere."""
        coordinator = self.coordinator() or ""
        is_here = coordinator.startswith(WILDCARD_URLS)
        return url if is_here else at_host(url, urlsplit(coordinator).hostname)

    async def _ask(
        self, method: str, target: str, fields: Fields, longest: float, body: bytes | None = None
    ) -> aiohttp.ClientResponse:
        deadline, seconds = clock.monotonic() + _PATIENCE_SECONDS, _FIRST_TRY_SECONDS
        while (coordinator := self.coordinator()) and clock.monotonic() < deadline:
            try:
                async with asyncio.timeout(seconds) as patience:
                    answer = await self._http.request(method, coordinator + target, fields, body)
            except NETWORK_ERRORS:
                if patience.expired():
                    seconds = 2 * seconds if seconds == _FIRST_TRY_SECONDS else longest
            else:
                # With a Cache-Status it is the viewer's answer, and not the failure of a proxy.
                if answer.status not in (502, 503, 504) or "cache-status" in answer.headers:
                    return answer
                answer.release()
            await self._pause()
        raise HttpError(503, "no coordinator answers", ("retry-after", "1"))

    @staticmethod
    async def _pause() -> None:
        RouteClient._pausing += 1
        try:
            await asyncio.sleep(max(_RETRY_SECONDS, RouteClient._pausing / _RETRIES_PER_SECOND))
        finally:
            RouteClient._pausing -= 1
