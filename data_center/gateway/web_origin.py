"""A web server or a bucket as the origin."""

import itertools
from collections.abc import Iterator, Mapping

from prometheus_client.core import Metric

from cdn_core.errors import InputError
from cdn_core.http_caching.cache_keys import cache_key, spelled_key
from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import ANY_ORIGIN, EXPOSE_HEADERS, safeguards, value_of, without
from cdn_core.protocol.contents import Content
from cdn_core.protocol.data_center_link import EventBatch, Found, Lookup, Manifest, Purge
from cdn_core.protocol.routes import MAX_FAILURES
from cdn_core.protocol.tickets import Ticket
from cdn_core.protocol.urls import Target
from cdn_core.scenario.origin import catalog_version
from cdn_core.scenario.schema import Catalog
from cdn_core.serving.delivery import Leg, Response
from cdn_core.serving.heads import cache_status, holders_head
from cdn_core.serving.remote import head_of
from cdn_core.storage.source import EmptySource, SourceError
from cdn_core.web.metrics import counter
from cdn_core.web.request import Request
from data_center.gateway.downloads import Downloads, Version
from data_center.gateway.lookups import OriginLookups
from data_center.gateway.origin_response import OriginResponse
from data_center.gateway.upstream import Upstream
from data_center.origin import Origin


class WebOrigin(Origin):
    def __init__(self, url: str, catalog: Catalog) -> None:
        self.version = catalog_version(url)
        self._upstream = Upstream(url, catalog)
        self._downloads = Downloads(self._upstream, catalog.default_max_age)
        self._lookups = OriginLookups(self._upstream, self._downloads, catalog.default_max_age)

    def manifest(self) -> Manifest:
        return Manifest(version=self.version, contents=[])

    async def reload(self) -> None:
        raise InputError("an origin has no list to reread; purge what has changed instead")

    async def look_up(self, lookup: Lookup) -> Found | Response:
        if lookup.catalog_version != self.version:
            raise HttpError(502, "the data center has another catalog.origin")
        key = cache_key(lookup.path, lookup.query)
        found = await self._lookups.look_up(lookup, key)
        if isinstance(found, OriginResponse):
            return _for_one_viewer(found, "passed")
        content = Content(
            id=key, size=found.size, digest=found.digest, type="", edition=found.version
        )
        return Found(content=content, spelled=spelled_key(key), response=found)

    async def open(self, request: Request, target: Target, ticket: Ticket, exact: bool) -> Response:
        version = Version(target.region, target.content_id, ticket.version, ticket.size)
        content = Content(
            id=version.key, size=ticket.size, digest="", type="", edition=version.name
        )
        head = holders_head(request, content, ticket)
        if head.start == head.stop:
            return Response(head, Leg(EmptySource(), head.stop))
        shared = await self._downloads.find(version, head.start, head.stop)
        if shared is None and not exact:
            fields = without(request.fields, "accept-encoding", "authorization")
            answer = await self._upstream.ask(
                version.region, "GET", spelled_key(version.key), fields
            )
            return _for_one_viewer(answer, ticket.purpose)
        # Whoever asks for all the bytes has none that could be mixed with another version's.
        could_be_mixed = exact and head.stop - head.start < ticket.size
        if shared is None or (could_be_mixed and not shared.is_exact):
            raise HttpError(502, "the origin no longer has this version")
        failures = itertools.count(1)

        async def next_leg(offset: int, error: SourceError | None) -> Leg:
            """An origin may hang up on a download whose viewers have paused."""
            may_retry = offset > head.start and next(failures) < MAX_FAILURES
            rest = await self._downloads.find(version, offset, head.stop) if may_retry else None
            if rest is None or not rest.is_exact:
                raise error or SourceError("the origin no longer has this version")
            return Leg(rest.fill.follow(), head.stop)

        leg = Leg(shared.fill.follow(), head.stop)
        if shared.is_exact or exact:
            return Response(head, leg, next_leg if shared.is_exact else None)
        return Response(holders_head(request, content, ticket, is_exact=False), leg)

    def count_sent(self, ticket: Ticket, sent_bytes: int) -> bool:
        """The origin's bytes are counted as they arrive, and reach the coordinator as events."""
        return False

    async def events(self, region: str, receipt: str | None) -> EventBatch:
        return await self._upstream.outboxes[region].collect(receipt)

    def purge(self, purge: Purge) -> None:
        self._downloads.purge(purge)

    def stats(self) -> Mapping[str, int]:
        return {
            "contents": len(self._downloads.by_version),
            "origin_bytes": self._upstream.bytes,
            "origin_requests": self._upstream.requests,
        }

    def metrics(self) -> Iterator[Metric]:
        yield counter("gateway_requests", "Requests to the origin.", self._upstream.requests)
        yield counter("gateway_bytes", "Body bytes from the origin.", self._upstream.bytes)

    async def aclose(self) -> None:
        await self._downloads.aclose()
        await self._upstream.aclose()


def _for_one_viewer(response: OriginResponse, why: str) -> Response:
    fields = without(response.fields, "date")
    added = [*safeguards(value_of(fields, "content-type"))]
    if value_of(fields, "access-control-allow-origin") is None:
        added += [ANY_ORIGIN, EXPOSE_HEADERS]
    fields = [*fields, *(each for each in added if each not in fields), cache_status(why)]
    head = head_of(response.answer, response.answer.method, fields)
    return Response(head, Leg(response, head.stop))
