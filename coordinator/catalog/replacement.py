"""Which content leaves a full table, so that a crawl displaces little but its own contents.

A content is in one of four segments, by whether an edge stores it and whether it has been asked for
again. A segment gives up its least recently used content. Those that are neither stored nor
repeated go first, and stored ones last. A ghost table remembers the keys that have left, so a
content counts as repeated even if it had to leave between its two requests. Pinned contents
are *kept*: they are in further segments, which give up nothing while any other has a content.
"""

import numpy as np
from numpy.typing import NDArray

from cdn_core import clock
from coordinator.catalog.keyed_records import fingerprint

_LISTED, _REPEATED, _STORED, _KEPT = 4, 1, 2, 8
"""A segment's number is made of these bits. A number that no content has is in segment zero."""
_PROBATION_SHARE = 0.01
"""New contents are left this share of the table, in which to be asked for again or to be stored.
A crawl can take no more from the others, or twice as much if edges store what it asks for."""
_UNSTORED_SHARE = 0.1
"""A policy learns from repeated contents that are not stored, so they are left this share."""
_RECENT_SECONDS = 3600
"""A content that is not stored has no advantage from having been repeated longer ago than this."""
_CANDIDATES = 4096
"""One search of the table finds so many of a segment's oldest contents."""


class Replacement:
    def __init__(self, capacity: int) -> None:
        self.used_at: memoryview[float] = np.zeros(capacity).data  # type: ignore[assignment]
        """When each content was last asked for. The table writes this itself, at every hit."""
        self._capacity = capacity
        self._segments = np.zeros(capacity, np.uint8)
        self._segment_of = self._segments.data
        self._sizes = [capacity, *[0] * (_LISTED | _REPEATED | _STORED | _KEPT)]
        self._oldest: list[list[tuple[float, int]]] = [[] for _ in self._sizes]
        """For each segment, some times of use with their contents. The earliest comes last."""
        self._ghosts = np.zeros(capacity, np.uint32).data

    def add(self, number: int, key: str) -> None:
        mark = fingerprint(key)
        self._move(number, _LISTED | _REPEATED * (self._ghosts[mark % self._capacity] == mark))

    def restore(self, count: int) -> None:
        """List the first contents as stored. They were chosen once, so no crawl displaces them."""
        self._segments[:count] = segment = _LISTED | _REPEATED | _STORED
        self._sizes = [self._capacity - count, *[0] * (len(self._sizes) - 1)]
        self._sizes[segment] = count

    def remove(self, number: int, key: str) -> None:
        mark = fingerprint(key)
        self._ghosts[mark % self._capacity] = mark
        self._move(number, 0)

    def is_stored(self, number: int) -> bool:
        return bool(self._segment_of[number] & _STORED)

    def stored(self) -> NDArray[np.int64]:
        return np.flatnonzero(self._segments & _STORED)

    def unstored_among(self, numbers: NDArray[np.int32]) -> NDArray[np.int32]:
        unstored: NDArray[np.int32] = numbers[self._segments[numbers] & _STORED == 0]
        return unstored

    def note_stored(self, number: int, is_stored: bool) -> None:
        self._move(number, self._segment_of[number] & ~_STORED | _STORED * is_stored)

    def note_kept(self, number: int, is_kept: bool) -> None:
        if (segment := self._segment_of[number]) and bool(segment & _KEPT) != is_kept:
            self._move(number, segment ^ _KEPT)

    def note_repeated(self, number: int) -> None:
        self._move(number, self._segment_of[number] | _REPEATED)

    def least_wanted(self) -> int:
        """The table must not be empty."""
        new, repeated, stored = _LISTED, _LISTED | _REPEATED, _LISTED | _STORED
        if self._sizes[repeated]:
            used_at, number = self._oldest_in(repeated)
            is_oldest = not self._sizes[new] or used_at < self._oldest_in(new)[0]
            if is_oldest and used_at < clock.monotonic() - _RECENT_SECONDS:
                return number
        shares = {new: _PROBATION_SHARE, repeated: _UNSTORED_SHARE, stored: _PROBATION_SHARE}
        for segment, share in shares.items():
            if self._sizes[segment] >= share * self._capacity:
                return self._oldest_in(segment)[1]
        last = stored | repeated, new, repeated, stored, *range(_KEPT, len(self._sizes))
        return self._oldest_in(next(each for each in last if self._sizes[each]))[1]

    def _move(self, number: int, segment: int) -> None:
        self._sizes[self._segment_of[number]] -= 1
        self._sizes[segment] += 1
        self._segment_of[number], self.used_at[number] = segment, clock.monotonic()

    def _oldest_in(self, segment: int) -> tuple[float, int]:
        oldest = self._oldest[segment]
        while oldest:
            used_at, number = oldest[-1]
            if self._segment_of[number] == segment and self.used_at[number] == used_at:
                return used_at, number
            oldest.pop()
        members = np.flatnonzero(self._segments == segment)
        times = np.asarray(self.used_at)[members]
        chosen = np.argpartition(times, min(_CANDIDATES, len(times)) - 1)[:_CANDIDATES]
        oldest += sorted(zip(times[chosen].tolist(), members[chosen].tolist(), strict=True))[::-1]
        return oldest[-1]
