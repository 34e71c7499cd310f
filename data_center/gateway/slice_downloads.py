"""Beginning the download of a slice: from a cursor that leads there, or by a request for its range.

An origin that ignores Range is read once and in order. The slices that lie on the way to a later
one are downloaded too, as far as there is room to keep them for a while.
"""

import contextlib

from cdn_core import clock
from cdn_core.protocol.data_center_link import Purge
from cdn_core.recent import Recent
from cdn_core.slices import Span
from cdn_core.storage.source import SourceError
from data_center.gateway.cursors import Cursor, Cursors
from data_center.gateway.downloads import Downloads, NoRoomError
from data_center.gateway.origin_response import Reply, origin_failure
from data_center.gateway.refetching import Refetcher
from data_center.gateway.shield import SharedFill
from data_center.gateway.versions import Identity, Version

_MOST_REQUESTS = 2
"""So many responses may fail on the way to a slice before the slice is given up."""
_JOINABLE_SECONDS, _MOST_JOINABLE = 5, 4096
"""For so long after a lookup, another that finds the same bytes is given the same version."""


class SliceDownloads:
    def __init__(self, refetcher: Refetcher, downloads: Downloads) -> None:
        self._refetcher, self._downloads, self._cursors = refetcher, downloads, Cursors()
        self._joinable = Recent[Identity, tuple[str, float]](_MOST_JOINABLE)

    def under_way(self, identity: Identity) -> str | None:
        """The name of the version, if another lookup has just found the same bytes."""
        name, until = self._joinable.get(identity, (None, 0))
        return name if clock.monotonic() < until and not self._refetcher.is_gone(name) else None

    def take_over(
        self, version: Version, response: Reply, identity: Identity | None, *, ignores_range: bool
    ) -> None:
        """Keep a lookup's response for the slices that are about to be asked for."""
        if identity:
            self._joinable.note(identity, (version.name, clock.monotonic() + _JOINABLE_SECONDS))
        if response.method == "GET":
            self._cursors.add(version, response, ignores_range=ignores_range)
        else:
            response.close()

    async def open(self, version: Version, span: Span) -> SharedFill | None:
        """A download of these bytes, or None if the origin does not send them. Raises HttpError."""
        downloads, requests = self._downloads, 0
        while not (shared := downloads.begun(version, span)):
            cursor = self._cursors.nearest(version, span)
            if cursor is None or self._refetcher.is_gone(version.name):
                if (requests := requests + 1) > _MOST_REQUESTS:
                    raise origin_failure(502, "cut its response short")
                downloads.make_room_for(span.length)
                if not await self._ask(version, span):
                    return None
            elif cursor.is_taken:
                await cursor.until_released()
            elif span.start < cursor.next_span().stop:
                return self._download(cursor, is_spare=span != version.part_at(span.start))
            elif downloads.is_awaited(version, span):
                await self._pass_a_slice(cursor)
            else:
                raise SourceError("the download was given up", 503)
        return shared

    async def open_unshared(self, version: Version, span: Span) -> Reply | None:
        """These bytes for one viewer, if there is no room for a download. Raises HttpError."""
        cursor = self._cursors.nearest(version, span)
        if cursor is None or cursor.is_taken or self._refetcher.is_gone(version.name):
            cursor = await self._new_cursor(version, span)
        if cursor is None:
            return None
        with contextlib.ExitStack() as on_failure:
            stretch = cursor.take(self._refetcher, span.stop)
            on_failure.callback(stretch.close)
            await stretch.skip_to(span.start)
            on_failure.pop_all()
        return stretch

    def purge(self, purge: Purge) -> None:
        self._cursors.purge(purge)

    async def _ask(self, version: Version, span: Span) -> bool:
        """Ask the origin, and return whether a cursor now leads to these bytes."""
        if (cursor := await self._new_cursor(version, span)) is None:
            return False
        # Several requests may have found out at once that the origin ignores Range.
        is_covered = self._downloads.begun(version, span)
        if is_covered or (
            cursor.ignores_range and self._cursors.nearest(version, span) is not cursor
        ):
            self._cursors.close(cursor)
        return True

    async def _new_cursor(self, version: Version, span: Span) -> Cursor | None:
        if (response := await self._refetcher.fetch(version, *span)) is None:
            return None
        ignores_range = response.status == 200 or response.start < span.start
        return self._cursors.add(version, response, ignores_range=ignores_range)

    async def _pass_a_slice(self, cursor: Cursor) -> None:
        downloads, version, span = self._downloads, cursor.version, cursor.next_span()
        is_new = span == version.part_at(span.start) and not downloads.begun(version, span)
        if is_new and (downloads.is_awaited(version, span) or downloads.may_spare(span.length)):
            with contextlib.suppress(NoRoomError):
                self._download(cursor, is_spare=True)
                return
        with contextlib.closing(
            cursor.take(self._refetcher, span.stop, is_skipped=True)
        ) as stretch:
            await stretch.skip_to(stretch.stop)

    def _download(self, cursor: Cursor, *, is_spare: bool) -> SharedFill:
        self._downloads.make_room_for((span := cursor.next_span()).length)
        with contextlib.ExitStack() as on_failure:
            stretch = cursor.take(self._refetcher, span.stop)
            on_failure.callback(stretch.close)
            shared = self._downloads.share(cursor.version, stretch, exact=True)
            on_failure.pop_all()
        shared.is_in_order = cursor.ignores_range
        shared.is_spare = is_spare and cursor.ignores_range
        return shared
