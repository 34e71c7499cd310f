"""What generated contents and a directory have in common."""

import asyncio
import hashlib
from abc import abstractmethod
from collections.abc import Mapping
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
from cdn_core.storage.source import Source
from cdn_core.web.request import Request
from cdn_core.workload.directory import canonical_id
from data_center.origin import Origin


class ListedOrigin(Origin):
    def __init__(self, contents: Mapping[str, Content]) -> None:
        self._sent_bytes = 0
        self._list(contents)

    def manifest(self) -> Manifest:
        return Manifest(version=self.version, contents=list(self._contents.values()))

    async def look_up(self, lookup: Lookup) -> Found:
        content = self._find(
            lookup.path if lookup.path in self._contents else canonical_id(lookup.path)
        )
        return Found(content=content, spelled=quote(content.id))

    async def open(self, request: Request, target: Target, ticket: Ticket, exact: bool) -> Response:
        content = self._find(target.content_id)
        if exact and content.version != ticket.version:
            raise HttpError(502, "the origin no longer has this version")
        head = holders_head(request, content, ticket)
        pace = Pace(ticket, head.start, head.stop) if ticket.service and head.stop else None
        return Response(head, Leg(self._source(content), head.stop, pace))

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

    def _list(self, contents: Mapping[str, Content]) -> None:
        digest = hashlib.sha256()
        for name, content in contents.items():
            digest.update(f"{name}\0{content.digest}".encode())
        self._contents, self.version = contents, digest.hexdigest()[:16]

    def _find(self, content_id: str) -> Content:
        if (content := self._contents.get(content_id)) is None:
            raise HttpError(404, "no such content")
        return content
