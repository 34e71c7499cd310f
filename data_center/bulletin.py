"""What a gateway has yet to tell one region's coordinator."""

import asyncio
import contextlib
import secrets

from cdn_core.protocol.editions import NEWS_SECONDS, News, Report

_MOST_REPORTS = 10_000
"""While no coordinator asks, later ones are dropped. That costs only copies."""


class Bulletin:
    def __init__(self) -> None:
        self._next, self._sent = _blank(), _blank()
        self._has_news = asyncio.Event()

    def count(self, origin_bytes: int) -> None:
        self._next.origin_bytes += origin_bytes
        self._has_news.set()

    def report(self, content_id: str, version: str, digest: str | None) -> None:
        if len(self._next.reports) < _MOST_REPORTS:
            self._next.reports.append(Report(id=content_id, version=version, digest=digest))
            self._has_news.set()

    async def collect(self, receipt: str | None) -> News:
        """A coordinator that has no receipt has just begun to lead."""
        sent = self._sent
        if receipt in (None, sent.receipt):
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._has_news.wait(), NEWS_SECONDS)
            if sent is self._sent:
                self._has_news.clear()
                self._sent, self._next = self._next, _blank()
        return self._sent


def _blank() -> News:
    return News(receipt=secrets.token_hex(8))
