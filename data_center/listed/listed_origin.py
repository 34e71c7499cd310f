"""What generated contents and a directory have in common."""

import asyncio
import hashlib
from abc import abstractmethod
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import quote

from cdn_core.http_caching.errors import HttpError
from cdn_core.protocol.contents import Content
from cdn_core.protocol.data_center_link import (
    EVENT_POLL_SECONDS,
    EventBatch,
    Found,
    Lookup,
    Manifest,
    Purge,
)
from cdn_core.protocol.tickets import PROBE, SEED, Ticket
from cdn_core.protocol.urls import Target
from cdn_core.serving.delivery import Leg, Response
from cdn_core.serving.heads import holders_head
from cdn_core.serving.pacing import Pace
from cdn_core.slices import Span, slice_at
from cdn_core.storage.source import Source, SourceError
from cdn_core.web.request import Request
from cdn_core.workload.directory import canonical_id
from data_center.origin import Origin

_GONE = "the origin no longer has this version"


class Listed(NamedTuple):
    content: Content
    slice_digests: list[str]
    """A content that is whole has none."""


class ListedOrigin(Origin):
    def __init__(self, contents: Mapping[str, Listed], slice_size: int) -> None:
        self._sent_bytes, self._slice_size = 0, slice_size
        self._list(contents)

    def manifest(self) -> Manifest:
        listed = self._contents.values()
        return Manifest(
            version=self.version,
            contents=[each.content for each in listed],
            slice_size=self._slice_size,
            slice_digests={content.id: digests for content, digests in listed if digests},
        )

    async def look_up(self, lookup: Lookup) -> Found:
        content = self._find(
            lookup.path if lookup.path in self._contents else canonical_id(lookup.path)
        )
        return Found(content=content, spelled=quote(content.id))

    async def open(self, request: Request, target: Target, ticket: Ticket, exact: bool) -> Response:
        content = self._find(target.content_id)
        if content.version != ticket.version:
            if exact:
                raise HttpError(502, _GONE)
            if ticket.slice_size:  # Its fields and its cut are those of the version that is gone.
                ticket = ticket._replace(packed_headers="", slice_size=0, size=content.size)
        head = holders_head(request, content, ticket)
        stop = min(head.stop, slice_at(content.size, ticket.slice_size, head.start).stop)
        return Response(head, self._leg(content, ticket, Span(head.start, stop)))

    async def open_slice(self, request: Request, target: Target, ticket: Ticket, span: Span) -> Leg:
        listed = self._contents.get(target.content_id)
        if listed is None or listed.content.version != ticket.version:
            raise SourceError(_GONE)
        return self._leg(listed.content, ticket, span)

    def count_sent(self, ticket: Ticket, sent_bytes: int) -> bool:
        is_counted = ticket.purpose not in (SEED, PROBE)
        self._sent_bytes += sent_bytes * is_counted
        return is_counted

    async def events(self, region: str, receipt: str | None) -> EventBatch:
        await asyncio.sleep(EVENT_POLL_SECONDS)
        return EventBatch(receipt="")

    def purge(self, purge: Purge) -> None:
        """Nothing is ever downloaded."""

    def stats(self) -> Mapping[str, int]:
        return {"contents": len(self._contents), "origin_bytes": self._sent_bytes}

    @abstractmethod
    def _source(self, content: Content) -> Source: ...

    def _leg(self, content: Content, ticket: Ticket, span: Span) -> Leg:
        pace = Pace(ticket, *span) if ticket.service and span.length else None
        return Leg(self._source(content), span.stop, pace)

    def _list(self, contents: Mapping[str, Listed]) -> None:
        digest = hashlib.sha256(b"%d\0" % self._slice_size if self._slice_size else b"")
        for name, (content, _) in contents.items():
            digest.update(f"{name}\0{content.digest}".encode())
        self._contents, self.version = contents, digest.hexdigest()[:16]

    def _find(self, content_id: str) -> Content:
        if (listed := self._contents.get(content_id)) is None:
            raise HttpError(404, "no such content")
        return listed.content
