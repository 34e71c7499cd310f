"""Open responses of the origin, from which one slice after another can be read.

A response may have more than the slice that it was asked for: a lookup's does, and so does every
one of an origin that ignores Range. It then waits as a *cursor*, unread, until the next slice is
wanted. Each download takes a *stretch* of a cursor, and gives the cursor back by closing that.
"""

import asyncio
from collections.abc import Callable

from cdn_core import clock
from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.fields import value_of
from cdn_core.protocol.data_center_link import Purge
from cdn_core.slices import Span
from cdn_core.storage.source import SourceError
from data_center.gateway.origin_response import Reply, origin_failure
from data_center.gateway.overwrites import confirm_slice, may_be_overwritten
from data_center.gateway.refetching import Refetcher
from data_center.gateway.versions import Version

IDLE_SECONDS = 60
"""How long a cursor waits if it may be the only way to go on. Few servers would wait longer."""
_BRIEF_IDLE_SECONDS = 5
"""How long it waits if the origin sends ranges, so that a new request would do as well."""
_RECENT_SECONDS = 1
"""For so long a response's own head vouches for its first bytes."""
_MOST_IDLE = 128
"""Each cursor that waits takes a connection of the origin's, and its buffers here."""


class Cursor:
    def __init__(
        self, version: Version, response: Reply, on_release: Callable[["Cursor"], None]
    ) -> None:
        self.version, self.response, self._on_release = version, response, on_release
        self.offset = self.promised_to = response.start
        """The next byte to be read, and the next one that no stretch is going to read."""
        self.ignores_range = self.is_broken = self.is_taken = False
        self._recent_until = clock.monotonic() + _RECENT_SECONDS
        self._released = asyncio.Event()

    @property
    def idle_seconds(self) -> float:
        response = self.response
        has_ranges = response.status == 206 or value_of(response.fields, "accept-ranges") == "bytes"
        return _BRIEF_IDLE_SECONDS if has_ranges and not self.ignores_range else IDLE_SECONDS

    def leads_to(self, span: Span) -> bool:
        """Whether reading on is the cheapest way to these bytes."""
        is_ahead = self.promised_to <= span.start and span.stop <= self.response.stop
        is_near = self.promised_to >= self.version.part_at(span.start).start
        return is_ahead and (is_near or self.ignores_range)

    def next_span(self) -> Span:
        """What the cursor has of the slice in which it stands."""
        return Span(self.offset, min(self.version.part_at(self.offset).stop, self.response.stop))

    def take(self, refetcher: Refetcher, stop: int, *, is_skipped: bool = False) -> "Stretch":
        """The next bytes, up to `stop`. The cursor must not be taken already."""
        is_late = clock.monotonic() > self._recent_until and not is_skipped
        span, self.is_taken, self._recent_until = Span(self.offset, stop), True, 0
        self.promised_to = span.stop
        return Stretch(self, span, refetcher, is_late)

    def release(self) -> None:
        self.is_taken, self.promised_to = False, self.offset
        self._on_release(self)
        self._released.set()
        self._released.clear()

    async def until_released(self) -> None:
        await self._released.wait()


class Stretch(Reply):
    """Some bytes of a cursor. If the origin hangs up, a second request gets the rest."""

    def __init__(self, cursor: Cursor, span: Span, refetcher: Refetcher, is_late: bool) -> None:
        response = cursor.response
        super().__init__("GET", 206, response.fields)
        self.size, self.whole, self.is_snapshot = response.size, None, response.is_snapshot
        self.is_snapshot |= response.whole is not None
        self.start, self.stop = span
        self._cursor, self._refetcher = cursor, refetcher
        self._must_confirm = is_late and may_be_overwritten(self) and not self.is_snapshot
        self._is_open = self._may_resume = True

    async def read(self, offset: int, most: int) -> bytes | memoryview:
        cursor = self._cursor
        try:
            if self._must_confirm:
                # The file may have been overwritten since the head, which no longer shows that.
                self._must_confirm = False
                await confirm_slice(self._refetcher, cursor.version, self.fields)
            piece = await self._read_or_resume(min(most, self.stop - cursor.offset))
        except SourceError:
            cursor.is_broken = True
            raise
        cursor.offset += len(piece)
        return piece

    def close(self) -> None:
        if self._is_open:
            self._is_open = False
            self._cursor.release()

    async def _read_or_resume(self, most: int) -> bytes | memoryview:
        while True:
            try:
                if piece := await self._cursor.response.read(self._cursor.offset, most):
                    return piece
                raise origin_failure(502, "cut its response short")
            except SourceError as error:
                if error.status != 502 or not self._may_resume:
                    raise
            await self._resume()

    async def _resume(self) -> None:
        cursor, refetcher = self._cursor, self._refetcher
        self._may_resume, cursor.is_broken = False, True
        cursor.response.close()
        try:
            response = await refetcher.fetch(cursor.version, cursor.offset, self.stop)
        except HttpError as error:
            raise SourceError(error.reason, error.status) from None
        if response is None:
            raise refetcher.refusal(cursor.version)
        cursor.response = response
        await response.skip_to(cursor.offset)
        cursor.is_broken = False


class Cursors:
    def __init__(self) -> None:
        self._by_version: dict[str, list[Cursor]] = {}
        self._idle: dict[Cursor, asyncio.TimerHandle] = {}

    def add(self, version: Version, response: Reply, *, ignores_range: bool) -> Cursor:
        """Take over a response."""
        cursors = self._by_version.setdefault(version.name, [])
        cursors.append(cursor := Cursor(version, response, self._on_release))
        for each in cursors:
            each.ignores_range |= ignores_range
        self._on_release(cursor)
        return cursor

    def nearest(self, version: Version, span: Span) -> Cursor | None:
        """Of the cursors that lead to these bytes, the one that has the least to skip."""
        leading = (each for each in self._by_version.get(version.name, ()) if each.leads_to(span))
        return max(leading, key=lambda each: each.promised_to, default=None)

    def close(self, cursor: Cursor) -> None:
        """A stretch that is being read may finish."""
        if timer := self._idle.pop(cursor, None):
            timer.cancel()
        if cursor in (cursors := self._by_version.get(cursor.version.name, [])):
            cursors.remove(cursor)
            if not cursors:
                del self._by_version[cursor.version.name]
        if not cursor.is_taken:
            cursor.response.close()

    def purge(self, purge: Purge) -> None:
        for cursor in [each for cursors in self._by_version.values() for each in cursors]:
            if purge.covers(cursor.version.key):
                self.close(cursor)

    def _on_release(self, cursor: Cursor) -> None:
        is_listed = cursor in self._by_version.get(cursor.version.name, ())
        if cursor.is_broken or cursor.offset >= cursor.response.stop or not is_listed:
            self.close(cursor)
            return
        if timer := self._idle.pop(cursor, None):
            timer.cancel()
        loop = asyncio.get_running_loop()
        self._idle[cursor] = loop.call_later(cursor.idle_seconds, self._expire, cursor)
        if len(self._idle) > _MOST_IDLE:
            for each in [each for each in self._idle if not each.is_taken][:-_MOST_IDLE]:
                self._expire(each)

    def _expire(self, cursor: Cursor) -> None:
        self._idle.pop(cursor).cancel()
        if not cursor.is_taken:
            self.close(cursor)
