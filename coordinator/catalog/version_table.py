"""A web server's contents, as far as they have been asked for, in a table of bounded length.

Redis has the entries that an edge stores, because a replica is useless without its entry.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from cdn_core import clock
from cdn_core.engine import Engine
from cdn_core.http_caching.cache_keys import split_key
from cdn_core.protocol.data_center_link import Purge, StoredResponse
from coordinator.catalog.catalog import Entry
from coordinator.catalog.entry_cache import EntryCache, Selection
from coordinator.catalog.numbering import Numbering
from coordinator.catalog.packed_entries import CachedEntry, new_entry, pack_response
from coordinator.catalog.replacement import Replacement
from coordinator.state.changes import Changes
from coordinator.state.pages import Pages, read_once
from coordinator.state.version_record import VersionRecord

__all__ = ["CachedEntry", "VersionTable"]


class VersionTable:
    def __init__(
        self, engine: Engine, version: str, is_sized: bool, saved: Mapping[str, str] | Pages[str]
    ) -> None:
        self._engine, self._version, self._is_sized = engine, version, is_sized
        self._entries, self._replacement = EntryCache(engine.contents), Replacement(engine.contents)
        self._records, self._used_at = self._entries.records, self._replacement.used_at
        self.by_id: Mapping[str, CachedEntry] = _ById(self, self._entries)
        self.by_number: Sequence[CachedEntry] = _ByNumber(self._entries)
        self._unsaved: dict[int, None] = {}
        self._to_rewrite = np.zeros(0, np.int64)
        self._dropped, self._must_clear = set[str](), False
        self._forgotten: list[str] = []
        self._sizes_learnt = 0
        self._restore(saved)

    @property
    def is_full(self) -> bool:
        return len(self._records) >= self._engine.contents

    def use(self, entry: CachedEntry, age: float) -> CachedEntry:
        """Note that a request for this entry is about to be answered."""
        if not entry.is_repeated and entry.routed_at and self._is_current(entry):
            entry.is_repeated = True
            self._replacement.note_repeated(entry.number)
        entry.age = int(age)
        entry.routed_at = self._used_at[entry.number] = clock.monotonic()
        return entry

    def least_wanted(self) -> CachedEntry:
        return self._entries.at(self._replacement.least_wanted())

    def covered_by(self, purge: Purge) -> Selection:
        """Return the entries whose keys the purge covers, without asking it about each key."""
        records = self._records
        named = [number for key in purge.keys if (number := records.find(key)) is not None]
        prefixed = records.starting_with(Purge(ids=purge.prefixes).keys)
        # The purge may name only some of a path's queries and variants.
        paths = purge.keys | {split_key(key)[0] for key in purge.keys}
        near = (
            number for number in records.with_query_on(paths) if purge.covers(records.key(number))
        )
        is_covered = np.zeros(records.end, np.bool_)
        found = itertools.chain(named, near, prefixed)
        is_covered[np.fromiter(found, np.int64)] = True
        return Selection(self._entries, np.flatnonzero(is_covered))

    def add(self, key: str, response: StoredResponse, checked_at: float) -> CachedEntry:
        """A new version inherits the number and the demand of the last, which no edge may hold."""
        is_known = self._records.find(key) is not None
        self._entries.put(entry := new_entry(key, -1, response, checked_at))
        if is_known:
            self._note_stored(entry.number, False)
            self._replacement.note_repeated(entry.number)
        else:
            self._replacement.add(entry.number, key)
        if self._is_sized:
            self._engine.define(entry.number, response.size)
            self._sizes_learnt += 1
            if 8 * self._sizes_learnt >= len(self._records):
                self._sizes_learnt = 0
                self._engine.reconsider_sizes(self._records.end)
        return entry

    def revise(self, entry: CachedEntry, response: StoredResponse, checked_at: float) -> None:
        """Give the same bytes their digest, or new fields and a new lifetime."""
        entry.response, entry.checked_at, entry.packed_headers = response, checked_at, response.head
        if response.digest != entry.content.digest:
            entry.content = entry.content.model_copy(update={"digest": response.digest})
        if self._replacement.is_stored(entry.number):
            self._unsaved[entry.number] = None

    def remove(self, entry: CachedEntry) -> None:
        """The entry must be current, and no edge may hold it."""
        self._note_stored(entry.number, False)
        self._replacement.remove(entry.number, entry.content.id)
        self._entries.remove(entry)
        self._engine.forget(entry.number)
        self._forgotten.append(entry.content.id)

    def note_replicas(self, entry: Entry) -> None:
        if self._is_current(entry):
            self._note_stored(entry.number, bool(self._engine.column("claims")[entry.number] > 0))

    def note_held(self, numbers: NDArray[np.int32]) -> None:
        """Note that an edge holds each of these contents."""
        for number in self._replacement.unstored_among(numbers).tolist():
            self._note_stored(number, True)

    def add_changes(self, changes: Changes, most: int) -> None:
        changes.clears_contents, self._must_clear = self._must_clear, False
        changes.dropped_contents, self._dropped = list(self._dropped), set()
        changes.retired += self._forgotten
        self._forgotten = []
        numbers = [self._unsaved.popitem()[0] for _ in range(min(most, len(self._unsaved)))]
        owed, self._to_rewrite = np.split(self._to_rewrite, [most - len(numbers)])
        for number in filter(self._replacement.is_stored, numbers + owed.tolist()):
            response, checked_at = self._entries.response_at(number)
            if response.digest:
                changes.contents[self._records.key(number)] = VersionRecord(
                    catalog_version=self._version, edition=response, checked_at=checked_at
                ).model_dump_json()

    def start_over(self) -> None:
        self._must_clear, self._to_rewrite = True, self._replacement.stored()

    def _restore(self, saved: Mapping[str, str] | Pages[str]) -> None:
        records, sizes = self._records, self._engine.column("size")
        for key, text in read_once(saved):
            if records.find(key) is not None:
                continue
            try:
                record = VersionRecord.model_validate_json(text)
            except ValidationError:
                record = None
            if record is None or record.catalog_version != self._version or self.is_full:
                self._dropped.add(key)
                continue
            number = records.add(key, pack_response(record.edition, record.checked_at))
            if self._is_sized:
                sizes[number] = max(record.edition.size, 1)
        self._replacement.restore(records.end)
        if self._is_sized:
            self._engine.reconsider_sizes(records.end)

    def _is_current(self, entry: Entry) -> bool:
        return self._entries.objects.get(entry.content.id) is entry

    def _note_stored(self, number: int, is_stored: bool) -> None:
        if is_stored == self._replacement.is_stored(number):
            return
        self._replacement.note_stored(number, is_stored)
        if is_stored:
            self._unsaved[number] = None
        else:
            self._unsaved.pop(number, None)
            self._dropped.add(self._records.key(number))


class _ById(Mapping[str, CachedEntry], Numbering):
    """The entries by their keys, in the order of their numbers."""

    def __init__(self, table: VersionTable, entries: EntryCache) -> None:
        self._table, self._entries = table, entries
        self._objects, self._records = entries.objects, entries.records

    def get(self, key: str, default: Any = None, /) -> Any:
        if (entry := self._objects.get(key)) is not None:
            return entry
        number = self._records.find(key)
        return default if number is None else self._entries.at(number)

    def __getitem__(self, key: str) -> CachedEntry:
        entry: CachedEntry | None = self.get(key)
        if entry is None:
            raise KeyError(key)
        return entry

    def __contains__(self, key: object) -> bool:
        return isinstance(key, str) and self._records.find(key) is not None

    def __iter__(self) -> Iterator[str]:
        return self._records.keys()

    def __len__(self) -> int:
        return len(self._records)

    def number_of(self, content_id: str) -> int | None:
        return self._records.find(content_id)

    def routable_number(self, content_id: str, version: str) -> int | None:
        return self._entries.routable_number(content_id, version)

    def id_of(self, number: int) -> str:
        return self._records.key(number)

    def is_in_use(self, number: int) -> bool:
        return self._records.is_in_use(number)

    def note_held(self, numbers: NDArray[np.int32]) -> None:
        self._table.note_held(numbers)


class _ByNumber(Sequence[CachedEntry]):
    def __init__(self, entries: EntryCache) -> None:
        self._entries = entries

    def __getitem__(self, index: Any) -> Any:
        numbers = range(len(self))[index]
        at = self._entries.at
        return at(numbers) if isinstance(numbers, int) else [at(number) for number in numbers]

    def __len__(self) -> int:
        return self._entries.records.end
