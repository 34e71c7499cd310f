"""Asking the origin. No redirect is followed, and no error names the origin's address."""

import asyncio
import functools
from collections import defaultdict

from cdn_core import clock
from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import Fields
from cdn_core.scenario.schema import Catalog
from data_center.gateway.endpoints import Bucket, endpoint_at
from data_center.gateway.event_outbox import EventOutbox
from data_center.gateway.origin_response import OriginResponse, origin_failure
from data_center.gateway.transport import DisconnectedError, NoAnswerError, Transport


class Upstream:
    def __init__(self, url: str, catalog: Catalog) -> None:
        self.requests = self.bytes = 0
        self.outboxes = defaultdict[str, EventOutbox](EventOutbox)
        """By region. Each is told the bytes that were read for its region."""
        self._endpoint, self._patience = endpoint_at(url), catalog.origin_timeout
        self._transport = Transport(self._endpoint.address)

    async def ask(
        self, region: str, method: str, spelled: str, fields: Fields, *, body: bytes | None = None
    ) -> OriginResponse:
        """Ask for a path and query below the prefix, which are sent as they are `spelled`.

        A method other than GET and HEAD is sent once, with `body`, and a bucket refuses it.
        Raises HttpError if there is no answer to pass on. The caller closes the response.
        """
        is_read = method in ("GET", "HEAD")
        if not is_read and isinstance(self._endpoint, Bucket):
            raise HttpError(405, "a bucket is only read", ("allow", "GET, HEAD"))
        self.requests += 1
        began = clock.monotonic()
        try:
            async with asyncio.timeout(self._patience):
                url, fields = await self._endpoint.request(method, spelled, fields)
                try:
                    answer = await self._transport.send(method, url, fields, body)
                except DisconnectedError:
                    if not is_read:
                        raise
                    self.requests += 1
                    answer = await self._transport.send(method, url, fields, body)
        except TimeoutError:
            raise origin_failure(504, f"did not answer within {self._patience:g} s") from None
        except NoAnswerError as error:
            raise origin_failure(502, str(error)) from None
        response = OriginResponse(answer, self._patience, functools.partial(self._count, region))
        response.delay = clock.monotonic() - began
        try:
            response.fields = self._endpoint.answer(spelled, response.status, response.fields)
            if method == "GET" and response.status == 200:
                await response.read_if_short()
        except BaseException:
            response.close()
            raise
        return response

    async def why_unreachable(self) -> str | None:
        """Return a sentence such as "the origin cannot be reached", or None if it can be.

        This opens a connection and sends no request, and takes a few seconds at most.
        """
        why = await self._transport.why_unreachable(self._endpoint.address)
        return why and f"the origin {why}"

    async def aclose(self) -> None:
        await self._transport.aclose()

    def _count(self, region: str, arrived: int) -> None:
        self.bytes += arrived
        self.outboxes[region].count(arrived)
