"""A web server's contents, as far as they have been asked for, in a table of bounded length.

Redis has the entries that an edge stores, because a replica is useless without its entry.
"""

import contextlib
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass

from pydantic import ValidationError

from cdn_core import clock
from cdn_core.engine import Engine
from cdn_core.http_caching.cache_keys import spelled_key, split_key
from cdn_core.http_caching.fields import value_of
from cdn_core.protocol.contents import Content
from cdn_core.protocol.data_center_link import Purge, StoredResponse
from cdn_core.protocol.packed_headers import unpack
from coordinator.catalog.catalog import Entry
from coordinator.state.changes import Changes
from coordinator.state.version_record import VersionRecord

_UNSTORED_SHARE = 0.1
"""A policy learns from contents that are not stored, so they are left this share of the table."""


@dataclass(eq=False, slots=True, kw_only=True)
class CachedEntry(Entry):
    response: StoredResponse
    checked_at: float
    """When the origin was last asked, by the wall clock, which outlasts a restart."""
    routed_at: float = 0.0

    @property
    def current_age(self) -> float:
        return self.response.age + max(clock.wall() - self.checked_at, 0)


class VersionTable:
    def __init__(
        self, engine: Engine, version: str, is_sized: bool, saved: Mapping[str, str]
    ) -> None:
        self.by_id: dict[str, CachedEntry] = {}
        self.by_number: list[CachedEntry] = []
        self._engine, self._version, self._is_sized = engine, version, is_sized
        self._keys_with_query: dict[str, set[str]] = {}
        """By path, so that purging a path need not read the whole table."""
        self._free: list[int] = []
        self._stored, self._unstored = OrderedDict[str, None](), OrderedDict[str, None]()
        """Each has the key that was least recently asked for first."""
        self._unsaved: dict[str, None] = {}
        self._dropped, self._must_clear = set(saved), False
        self._forgotten: list[str] = []
        self._sizes_learnt = 0
        for key, text in saved.items():
            with contextlib.suppress(ValidationError):
                record = VersionRecord.model_validate_json(text)
                if record.catalog_version == version and not self.is_full:
                    self.add(key, record.edition, record.checked_at)
                    self._stored[key] = self._unstored.pop(key)
                    self._dropped.remove(key)

    @property
    def is_full(self) -> bool:
        return len(self.by_id) >= self._engine.contents

    def use(self, entry: CachedEntry, age: float) -> CachedEntry:
        """Note that a request for this entry is about to be answered."""
        key = entry.content.id
        (self._stored if key in self._stored else self._unstored).move_to_end(key)
        entry.age, entry.routed_at = int(age), clock.monotonic()
        return entry

    def least_wanted(self) -> CachedEntry:
        is_crowded = len(self._unstored) < _UNSTORED_SHARE * self._engine.contents
        return self.by_id[next(iter(self._stored if is_crowded else self._unstored))]

    def covered_by(self, purge: Purge) -> list[CachedEntry]:
        if purge.prefixes:
            return [entry for key, entry in self.by_id.items() if purge.covers(key)]
        keys = purge.keys.union(*(self._keys_with_query.get(path, ()) for path in purge.keys))
        return [self.by_id[key] for key in sorted(keys) if key in self.by_id]

    def add(self, key: str, response: StoredResponse, checked_at: float) -> CachedEntry:
        """A new version inherits the number and the demand of the last, which no edge may hold."""
        if earlier := self.by_id.get(key):
            number = earlier.number
            self._unlist(key)
        else:
            number = self._free.pop() if self._free else len(self.by_number)
        size, kind = response.size, value_of(unpack(response.head), "content-type") or ""
        entry = CachedEntry(
            Content(id=key, size=size, digest=response.digest, type=kind, edition=response.version),
            spelled_key(key),
            number,
            packed_headers=response.head,
            response=response,
            checked_at=checked_at,
        )
        self.by_number[number : number + 1] = [entry]
        self.by_id[key], self._unstored[key] = entry, None
        if "?" in key:
            self._keys_with_query.setdefault(split_key(key)[0], set()).add(key)
        if self._is_sized:
            self._engine.define(number, size)
            self._sizes_learnt += 1
            if 8 * self._sizes_learnt >= len(self.by_id):
                self._sizes_learnt = 0
                self._engine.reconsider_sizes(len(self.by_number))
        return entry

    def revise(self, entry: CachedEntry, response: StoredResponse, checked_at: float) -> None:
        """Give the same bytes their digest, or new fields and a new lifetime."""
        entry.response, entry.checked_at, entry.packed_headers = response, checked_at, response.head
        if response.digest != entry.content.digest:
            entry.content = entry.content.model_copy(update={"digest": response.digest})
        if entry.content.id in self._stored:
            self._unsaved[entry.content.id] = None

    def remove(self, entry: CachedEntry) -> None:
        """No edge may hold the entry."""
        self._unlist(key := entry.content.id)
        del self.by_id[key]
        if "?" in key:
            self._keys_with_query[path := split_key(key)[0]].remove(key)
            if not self._keys_with_query[path]:
                del self._keys_with_query[path]
        self._engine.forget(entry.number)
        self._free.append(entry.number)
        self._forgotten.append(key)

    def note_replicas(self, entry: Entry) -> None:
        if self.by_id.get(key := entry.content.id) is not entry:
            return
        is_held = self._engine.column("claims")[entry.number] > 0
        if is_held and key in self._unstored:
            self._stored[key] = self._unsaved[key] = self._unstored.pop(key)
        elif not is_held and key in self._stored:
            self._unlist(key)
            self._unstored[key] = None

    def add_changes(self, changes: Changes, most: int) -> None:
        changes.clears_contents, self._must_clear = self._must_clear, False
        changes.dropped_contents, self._dropped = list(self._dropped), set()
        changes.retired += self._forgotten
        self._forgotten = []
        for _ in range(min(most, len(self._unsaved))):
            entry = self.by_id[key := self._unsaved.popitem()[0]]
            if entry.response.digest:
                changes.contents[key] = VersionRecord(
                    catalog_version=self._version,
                    edition=entry.response,
                    checked_at=entry.checked_at,
                ).model_dump_json()

    def start_over(self) -> None:
        self._must_clear, self._unsaved = True, dict.fromkeys(self._stored)

    def _unlist(self, key: str) -> None:
        self._unstored.pop(key, None)
        if key in self._stored:
            del self._stored[key]
            self._unsaved.pop(key, None)
            self._dropped.add(key)
