"""The entries of an origin's contents: all of them packed, and those in use also as objects.

An object is made when it is asked for, and is then the truth about its content. It is packed again,
with whatever was assigned to it, once it is no longer hot and nothing else refers to it. So callers
may keep entries, change them and compare them with `is`.
"""

import sys
from collections import OrderedDict
from collections.abc import Iterator
from math import ceil

import numpy as np
from numpy.typing import NDArray

from cdn_core.protocol.data_center_link import StoredResponse
from coordinator.catalog.keyed_records import KeyedRecords
from coordinator.catalog.packed_entries import (
    CachedEntry,
    pack_entry,
    unpack_entry,
    unpack_response,
    version_in,
)

HOT_ENTRIES = 100_000
"""A table of up to this length keeps all its entries as objects, at about 3 kB each."""
_FEWEST_HOT = 0.05
"""A longer table needs the memory for its records, and keeps fewer, down to this share of that."""
_RECORDS_PER_OBJECT = 8
"""So many packed entries take about as much memory as one object."""
_OLDEST = 2**31
"""RFC 9111, section 1.2.2, has any greater age stated as this."""
_TRIES = 16
"""For each new object, at most so many old ones are considered for packing."""


def hot_entries(capacity: int) -> int:
    """How many objects a table keeps. A hit on any other content must first unpack its entry."""
    displaced = max(capacity - HOT_ENTRIES, 0) // _RECORDS_PER_OBJECT
    return max(HOT_ENTRIES - displaced, ceil(_FEWEST_HOT * HOT_ENTRIES))


class EntryCache:
    def __init__(self, capacity: int) -> None:
        self.records = KeyedRecords(capacity)
        self.objects: dict[str, CachedEntry] = {}
        self._most_objects = hot_entries(capacity)
        self._queue = OrderedDict[str, float]()
        """Each object's `routed_at` when it was queued. A later use earns it another turn."""
        self._is_outdated = np.zeros(capacity, np.bool_)
        self._routed_at, self._age = np.zeros(capacity), np.zeros(capacity, np.uint32)
        self._additions = 0
        self._added_as = np.zeros(capacity, np.int64)
        """By number: how many entries had been added when this one was."""

    def at(self, number: int) -> CachedEntry:
        """The entry of a number that is out of use is a new object each time, and never current."""
        key, is_in_use = self.records.key(number), self.records.is_in_use(number)
        if is_in_use and (entry := self.objects.get(key)):
            return entry
        entry = unpack_entry(key, number, self.records.value(number))
        entry.is_outdated = bool(self._is_outdated[number])
        entry.routed_at, entry.age = float(self._routed_at[number]), int(self._age[number])
        if is_in_use:
            self._hold(entry)
        return entry

    def put(self, entry: CachedEntry) -> None:
        """Add an entry, and give it the number of the one that it replaces, or else a free one."""
        key, packed = entry.content.id, pack_entry(entry)
        if (number := self.records.find(key)) is None:
            number = self.records.add(key, packed)
        else:
            self.records.replace(number, packed)
        self._additions += 1
        entry.number, self._added_as[number] = number, self._additions
        self._is_outdated[number] = False
        self._hold(entry)

    def remove(self, entry: CachedEntry) -> None:
        del self.objects[entry.content.id], self._queue[entry.content.id]
        self.records.remove(entry.number)

    def response_at(self, number: int) -> tuple[StoredResponse, float]:
        """Return the response and when it was checked, without making an entry."""
        if entry := self.objects.get(self.records.key(number)):
            return entry.response, entry.checked_at
        response, (checked_at, *_) = unpack_response(self.records.value(number))
        return response, checked_at

    def routable_number(self, key: str, version: str, is_cut: bool = False) -> int | None:
        """The content's number, if it has this version, which is cut or whole as stated."""
        if entry := self.objects.get(key):
            is_same = (entry.version, entry.slice_size > 0) == (version, is_cut)
            return entry.number if is_same and not entry.is_outdated else None
        if (number := self.records.find(key)) is None or self._is_outdated[number]:
            return None
        return number if version_in(self.records.value(number)) == (version, is_cut) else None

    def _hold(self, entry: CachedEntry) -> None:
        self.objects[entry.content.id], self._queue[entry.content.id] = entry, entry.routed_at
        for _ in range(_TRIES):
            if len(self.objects) <= self._most_objects:
                break
            key, routed_at = self._queue.popitem(last=False)
            is_held = _references(self.objects, key) > _UNSHARED
            if is_held or self.objects[key].routed_at != routed_at:
                self._queue[key] = self.objects[key].routed_at
            else:
                cold = self.objects.pop(key)
                self.records.replace(cold.number, pack_entry(cold))
                self._is_outdated[cold.number] = cold.is_outdated
                self._routed_at[cold.number] = cold.routed_at
                self._age[cold.number] = min(max(cold.age, 0), _OLDEST)


class Selection:
    """Some of the entries, each of which becomes an object only when the iteration reaches it.

    The iteration leaves out those that have been removed or replaced since they were selected.
    """

    def __init__(self, cache: EntryCache, numbers: NDArray[np.int64]) -> None:
        self._cache, self._numbers, self._additions = cache, numbers, cache._additions

    def __len__(self) -> int:
        return len(self._numbers)

    def __iter__(self) -> Iterator[CachedEntry]:
        cache = self._cache
        for number in map(int, self._numbers):
            if cache.records.is_in_use(number) and cache._added_as[number] <= self._additions:
                yield cache.at(number)

    def outdate(self) -> None:
        """Set `is_outdated` on all of them at once, which a loop over a million could not do."""
        cache = self._cache
        numbers = self._numbers[cache._added_as[self._numbers] <= self._additions]
        cache._is_outdated[numbers] = True
        if len(numbers) < len(cache.objects):
            for number in numbers.tolist():
                entry = cache.objects.get(cache.records.key(number))
                if entry and entry.number == number:
                    entry.is_outdated = True
        else:
            objects = list(cache.objects.values())
            for index in np.flatnonzero(np.isin([each.number for each in objects], numbers)):
                objects[index].is_outdated = True


def _references(objects: dict[str, CachedEntry] | dict[str, object], key: str) -> int:
    """Count references, because a finalizer that packed the entry could run in any thread."""
    return sys.getrefcount(objects[key])


_UNSHARED = _references({"": object()}, "")
"""The count for an object that only its dictionary refers to."""
