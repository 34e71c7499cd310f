"""Asking the origin. No redirect is followed, and no error names the origin's address."""

import asyncio
import functools
from collections import defaultdict

import aiohttp

from cdn_core import clock
from cdn_core.http_caching.fields import Fields, value_of
from cdn_core.web.client import NETWORK_ERRORS, HttpClient
from data_center.gateway.endpoints import Endpoint
from data_center.gateway.event_outbox import EventOutbox
from data_center.gateway.origin_response import OriginResponse, origin_failure

_USUAL_FIELDS = ("user-agent", "edgecdn"), ("accept", "*/*"), ("accept-encoding", "identity")


class Upstream:
    def __init__(self, endpoint: Endpoint, patience: float) -> None:
        self.requests = self.bytes = 0
        self.outboxes = defaultdict[str, EventOutbox](EventOutbox)
        """By region. Each is told the bytes that were read for its region."""
        self.http = HttpClient(connect_seconds=None)
        self._endpoint, self._patience = endpoint, patience

    async def ask(self, region: str, method: str, spelled: str, asked: Fields) -> OriginResponse:
        """Ask for a path and query below the prefix, which are sent as they are `spelled`.

        Raises HttpError if there is no answer to pass on. The caller closes the response.
        """
        self.requests += 1
        began = clock.monotonic()
        try:
            async with asyncio.timeout(self._patience):
                url, fields = await self._endpoint.request(method, spelled, asked)
                usual = [each for each in _USUAL_FIELDS if value_of(fields, each[0]) is None]
                answer = await self.http.request(method, url, [*fields, *usual])
        except TimeoutError:
            raise origin_failure(504, f"did not answer within {self._patience:g} s") from None
        except aiohttp.ClientSSLError:
            raise origin_failure(
                502, "has no certificate that is trusted, or speaks no TLS"
            ) from None
        except aiohttp.ClientConnectorError:
            raise origin_failure(502, "cannot be reached") from None
        except (*NETWORK_ERRORS, ValueError):
            raise origin_failure(502, "gave no valid answer") from None
        response = OriginResponse(answer, self._patience, functools.partial(self._count, region))
        response.delay = clock.monotonic() - began
        try:
            if not 200 <= response.status <= 599:
                raise origin_failure(502, f"answered with the status {response.status}")
            response.fields = self._endpoint.answer(spelled, response.status, response.fields)
            if method == "GET" and response.status == 200:
                await response.read_if_short()
        except BaseException:
            response.close()
            raise
        return response

    def _count(self, region: str, arrived: int) -> None:
        self.bytes += arrived
        self.outboxes[region].count(arrived)
