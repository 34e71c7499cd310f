"""Joining the slices of one response, each of which has a route of its own, into one source.

The next slice is opened a little ahead of the viewer: once the rest of the current slice would
leave in less time than it has lately taken to open one. A slow viewer therefore holds no second
stream for long, and one who leaves early costs the origin at most one slice more. Nothing is
opened ahead during the first slice, where many viewers leave, and where empty socket buffers make
every viewer look fast.
"""

import asyncio
from typing import Protocol, Self

from cdn_core import clock
from cdn_core.http_caching.conditions import Head
from cdn_core.http_caching.errors import HttpError
from cdn_core.serving.delivery import Ending, Leg
from cdn_core.storage.source import Piece, Source, SourceError, WrongBytesError

_LAG_KEPT = 0.75
"""Each slice leaves this share of the estimated time to open one. Reading ahead hides a slow
origin, so an estimate that fell at once would be too low at every other slice."""


class SliceRoutes(Protocol):
    """The routes of one slice."""

    @property
    def is_paced(self) -> bool:
        """Whether a slice's time runs from its route, which must then not be asked for early."""

    async def open(self, head: Head, offset: int, error: SourceError | None) -> Leg:
        """Open the body from this offset to the end of its slice. Raises SourceError."""

    def following(self) -> Self:
        """The routes of the next slice."""


class SliceChain(Source):
    """It goes on at another holder if one fails, so any error that it raises is final."""

    def __init__(self, routes: SliceRoutes, head: Head, start: int, first: Leg) -> None:
        self._routes, self._head = routes, head
        self._leg: Leg | None = first
        self._start = self._offset = start
        """Where the current leg began, and how far it has been read."""
        self._first_stop = first.stop
        self._ahead: asyncio.Task[tuple[SliceRoutes, Leg]] | None = None
        self._lag = self._opening_seconds = self._first_piece_at = 0.0

    async def read(self, offset: int, most: int) -> Piece:
        # A leg is closed only at the next read, since its last piece may be a part of its file.
        while self._leg and offset >= self._leg.stop:
            self._end_leg("served")
            self._ahead = self._ahead or asyncio.create_task(self._open_following(offset))
            self._routes, self._leg = await self._ahead
            self._ahead = None
        while self._leg:
            try:
                return await self._read(self._leg, offset, most)
            except SourceError as error:
                self._end_leg("failed", error)
                if isinstance(error, WrongBytesError):
                    raise
                self._leg = await self._routes.open(self._head, offset, error)
        raise SourceError("this response has ended")

    def close(self) -> None:
        if self._leg:
            self._end_leg("served" if self._offset >= self._leg.stop else "abandoned")
        if self._ahead:
            self._ahead.cancel()
            self._ahead.add_done_callback(_abandon)
            self._ahead = None

    async def _read(self, leg: Leg, offset: int, most: int) -> Piece:
        asked_at, pace = clock.monotonic(), leg.pace
        most = min(most, leg.stop - offset, pace.piece_bytes if pace else most)
        if not (piece := await leg.source.read(offset, most)):
            raise SourceError("a source ended early")
        if pace and (wait := pace.seconds_until(offset + len(piece))) > 0:
            await asyncio.sleep(wait)
        self._offset, now = offset + len(piece), clock.monotonic()
        if offset == self._start:
            self._first_piece_at = now
            self._lag = max(self._opening_seconds + now - asked_at, _LAG_KEPT * self._lag)
        elif self._ahead is None and self._may_read_ahead(leg):
            seconds_per_byte = (now - self._first_piece_at) / (offset - self._start)
            if (leg.stop - self._offset) * seconds_per_byte <= self._lag:
                self._ahead = asyncio.create_task(self._open_following(leg.stop))
        return piece

    def _may_read_ahead(self, leg: Leg) -> bool:
        return self._first_stop < leg.stop < self._head.stop and not self._routes.is_paced

    async def _open_following(self, offset: int) -> tuple[SliceRoutes, Leg]:
        began, routes = clock.monotonic(), self._routes.following()
        leg = await routes.open(self._head, offset, None)
        self._opening_seconds = clock.monotonic() - began
        return routes, leg

    def _end_leg(self, ending: Ending, error: SourceError | None = None) -> None:
        if leg := self._leg:
            leg.end(ending, self._offset - self._start, error)
        self._leg, self._start = None, self._offset


def _abandon(opening: asyncio.Task[tuple[SliceRoutes, Leg]]) -> None:
    """End a leg that was opened for a viewer who has left. Other errors go to the loop's log."""
    if not (opening.cancelled() or isinstance(opening.exception(), HttpError)):
        opening.result()[1].end("abandoned", 0, None)
