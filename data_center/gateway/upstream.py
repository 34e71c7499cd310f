"""Asking the origin, and counting what that costs. No error names the origin's address."""

import asyncio
import functools
import logging
from collections import defaultdict

from cdn_core import clock
from cdn_core.http_caching.fields import Fields
from cdn_core.scenario.schema import Catalog
from data_center.charged_zone import charged_zone
from data_center.gateway.endpoint import Endpoint
from data_center.gateway.event_outbox import EventOutbox
from data_center.gateway.origin_response import OriginResponse, origin_failure
from data_center.gateway.transport import NoAnswerError, Transport
from data_center.gateway.web_server import WebServer

log = logging.getLogger(__name__)


class Upstream:
    def __init__(self, url: str, catalog: Catalog) -> None:
        self.requests = self.bytes = 0
        """Every attempt counts, and so does every redirect that is followed."""
        self.outboxes = defaultdict[str, EventOutbox](EventOutbox)
        """By region. Each is told the bytes that were read for its region."""
        self._endpoint, self._patience = _endpoint_at(url, catalog), catalog.origin_timeout
        self._transport = Transport(self._endpoint.address, self._endpoint.tls)

    async def ask(
        self, region: str, method: str, spelled: str, fields: Fields, *, body: bytes | None = None
    ) -> OriginResponse:
        """Ask for a path and query below the prefix, which are sent as they are `spelled`.

        A method other than GET and HEAD is sent once, with `body`, and a bucket refuses it.
        Raises HttpError if there is no answer to pass on. The caller closes the response.
        """
        began, send = clock.monotonic(), functools.partial(self._send, region)
        try:
            async with asyncio.timeout(self._patience):
                response = await self._endpoint.ask(send, method, spelled, fields, body)
        except TimeoutError:
            raise origin_failure(504, f"did not answer within {self._patience:g} s") from None
        except NoAnswerError as error:
            raise origin_failure(502, str(error)) from None
        response.delay = clock.monotonic() - began
        return response

    async def why_unreachable(self) -> str | None:
        """Return a sentence such as "the origin cannot be reached", or None if it can be.

        This opens a connection and sends no request, and takes a few seconds at most.
        """
        why = await self._transport.why_unreachable(self._endpoint.address)
        return why and f"the origin {why}"

    async def aclose(self) -> None:
        await self._transport.aclose()

    async def _send(
        self, region: str, method: str, url: str, fields: Fields, body: bytes | None
    ) -> OriginResponse:
        self.requests += 1
        answer = await self._transport.send(method, url, fields, body)
        count = functools.partial(self._count, region, charged_zone.get())
        return OriginResponse(answer, self._patience, count)

    def _count(self, region: str, zone: str, arrived: int) -> None:
        self.bytes += arrived
        self.outboxes[region].count(arrived, zone)


def _endpoint_at(url: str, catalog: Catalog) -> Endpoint:
    if not url.startswith("s3:"):
        return WebServer(url, catalog.follow_redirects_to)
    if catalog.follow_redirects_to:
        log.warning("catalog.follow_redirects_to has no effect on a bucket")
    # botocore is slow to import, and only a bucket needs it.
    from data_center.gateway.bucket import Bucket

    return Bucket(url, catalog.origin_timeout)
