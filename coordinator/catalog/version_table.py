"""A web server's contents, as far as they have been asked for, in a table of bounded length.

Redis has the entries that an edge stores, because a replica is useless without its entry.
"""

import itertools
import logging
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from cdn_core import clock
from cdn_core.engine import Engine
from cdn_core.http_caching.cache_keys import split_key
from cdn_core.protocol.data_center_link import Purge, StoredResponse
from cdn_core.slices import slice_size_for
from coordinator.catalog.catalog import Entry
from coordinator.catalog.entry_cache import EntryCache, Selection
from coordinator.catalog.packed_entries import CachedEntry, new_entry, pack_response
from coordinator.catalog.replacement import Replacement
from coordinator.catalog.sizes import Sizes
from coordinator.catalog.unsaved_rows import UnsavedRows
from coordinator.state.changes import Changes
from coordinator.state.pages import Pages, read_once
from coordinator.state.version_record import VersionRecord

__all__ = ["CachedEntry", "VersionTable"]

log = logging.getLogger(__name__)


class VersionTable:
    def __init__(
        self,
        engine: Engine,
        capacity: int,
        version: str,
        sizes: Sizes,
        saved: Mapping[str, str] | Pages[str],
        slice_size: int = 0,
    ) -> None:
        """`slice_size` is the scenario's. A saved version keeps the one that it was cut by."""
        self.capacity, self._engine, self._version, self._sizes = capacity, engine, version, sizes
        self._entries, self._replacement = EntryCache(capacity), Replacement(capacity)
        self.records, self._used_at = self._entries.records, self._replacement.used_at
        self.by_id: Mapping[str, CachedEntry] = _ById(self._entries)
        self.at, self.routable_number = self._entries.at, self._entries.routable_number
        self._unsaved = UnsavedRows(self._replacement)
        self._forgotten: list[str] = []
        self._restore(saved, slice_size)

    @property
    def is_full(self) -> bool:
        return len(self.records) >= self.capacity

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

    def keep(self, number: int, is_kept: bool) -> None:
        self._replacement.note_kept(number, is_kept)

    def covered_by(self, purge: Purge) -> Selection:
        """Return the entries whose keys the purge covers, without asking it about each key."""
        records = self.records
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
        is_known = self.records.find(key) is not None
        self._entries.put(entry := new_entry(key, -1, response, checked_at))
        if is_known:
            self.note_stored(entry.number, False)
            self._replacement.note_repeated(entry.number)
        else:
            self._replacement.add(entry.number, key)
        self._sizes.define(entry.number, _footprint(response), len(self.records))
        return entry

    def revise(self, entry: CachedEntry, response: StoredResponse, checked_at: float) -> None:
        """Give the same bytes their digest, or new fields and a new lifetime."""
        entry.response, entry.checked_at, entry.packed_headers = response, checked_at, response.head
        if response.digest != entry.content.digest:
            entry.content = entry.content.model_copy(update={"digest": response.digest})
        self._unsaved.note_changed(entry.number)

    def remove(self, entry: CachedEntry) -> None:
        """The entry must be current, and no edge may hold it."""
        self.note_stored(entry.number, False)
        self._replacement.remove(entry.number, entry.content.id)
        self._entries.remove(entry)
        self._engine.forget(entry.number)
        self._forgotten.append(entry.content.id)

    def note_replicas(self, entry: Entry) -> None:
        if self._is_current(entry) and not entry.slice_size:
            self.note_stored(entry.number, bool(self._engine.column("claims")[entry.number] > 0))

    def note_held(self, numbers: NDArray[np.int32]) -> None:
        """Note that an edge holds each of these contents."""
        for number in self._replacement.unstored_among(numbers).tolist():
            self.note_stored(number, True)

    def note_stored(self, number: int, is_stored: bool) -> None:
        """A content that is cut counts as stored while any of its slices is."""
        self._unsaved.note_stored(number, is_stored, lambda: self.records.key(number))

    def add_changes(self, changes: Changes, most: int) -> None:
        changes.retired += self._forgotten
        self._forgotten = []
        for number in self._unsaved.take(changes.contents, most):
            response, checked_at = self._entries.response_at(number)
            if response.digest or response.slice_size:
                changes.contents.written[self.records.key(number)] = VersionRecord(
                    catalog_version=self._version, edition=response, checked_at=checked_at
                ).model_dump_json()

    def start_over(self) -> None:
        self._unsaved.start_over()

    def _restore(self, saved: Mapping[str, str] | Pages[str], slice_size: int) -> None:
        records, cut_otherwise = self.records, 0
        for key, text in read_once(saved):
            if records.find(key) is not None:
                continue
            try:
                record = VersionRecord.model_validate_json(text)
            except ValidationError:
                record = None
            if record is None or record.catalog_version != self._version or self.is_full:
                self._unsaved.dropped.add(key)
                continue
            number = records.add(key, pack_response(record.edition, record.checked_at))
            self._sizes.restore(number, _footprint(record.edition))
            edition = record.edition
            cut_otherwise += edition.slice_size != slice_size_for(edition.size, slice_size)
        self._replacement.restore(records.end)
        if cut_otherwise:
            log.warning(
                "some stored contents are not cut by catalog.slice_size; each is served as it is"
                " until it changes or is purged",
                extra={"contents": cut_otherwise, "slice_size": slice_size},
            )

    def _is_current(self, entry: Entry) -> bool:
        return self._entries.objects.get(entry.content.id) is entry


def _footprint(response: StoredResponse) -> int:
    """A content that is cut takes no storage itself, and must not count for the typical size."""
    return 1 if response.slice_size else response.size


class _ById(Mapping[str, CachedEntry]):
    """The entries by their keys, in the order of their numbers."""

    def __init__(self, entries: EntryCache) -> None:
        self._entries = entries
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
