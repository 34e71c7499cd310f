"""An origin's catalog, as far as it has been asked for: a table of bounded length."""

import contextlib
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass

from pydantic import BaseModel, ValidationError

from cdn_core import clock
from cdn_core.engine import Engine
from cdn_core.protocol.contents import Content
from cdn_core.protocol.editions import Edition
from cdn_core.protocol.ids import target_of
from cdn_core.protocol.labels import label_of, unpack
from cdn_core.scenario.origin import catalog_version
from cdn_core.scenario.schema import Scenario
from cdn_core.web.fields import value_of
from cdn_core.web.replies import CONTENT, before_ticket
from cdn_core.workload.demand import Demand
from coordinator.routing.entries import Entries, Entry
from coordinator.state.store import Changes

_UNSTORED_SHARE = 0.1
"""Of the table. A policy learns from what is not stored, so that is left at least this much."""


@dataclass(eq=False, slots=True)
class OpenEntry(Entry):
    edition: Edition
    checked_at: float
    """When the origin was last asked, by the wall clock, which outlasts a restart."""
    routed_at: float = 0.0

    @property
    def age(self) -> float:
        return self.edition.age + max(clock.wall() - self.checked_at, 0)


class _Record(BaseModel):
    catalog_version: str
    edition: Edition
    checked_at: float


class OpenEntries(Entries):
    """Redis has those that an edge stores. The edges' replicas are useless without them."""

    is_open = True

    def __init__(
        self, scenario: Scenario, demand: Demand, engine: Engine, saved: Mapping[str, str]
    ) -> None:
        super().__init__(scenario, demand, [])
        self.version = catalog_version(scenario.catalog.origin or "")
        self._engine, self._is_sized = engine, scenario.cluster.fleet is not None
        self._free: list[int] = []
        self._stored, self._unstored = OrderedDict[str, OpenEntry](), OrderedDict[str, OpenEntry]()
        """Each with the least recently asked for first."""
        self._unsaved: dict[str, None] = {}
        self._dropped, self._must_clear = set(saved), False
        self._forgotten: list[str] = []
        self._learnt = 0
        for name, text in saved.items():
            with contextlib.suppress(ValidationError):
                record = _Record.model_validate_json(text)
                if record.catalog_version == self.version and not self.is_full:
                    self.add(name, record.edition, record.checked_at)
                    self._stored[name] = self._unstored.pop(name)
                    self._dropped.remove(name)

    @property
    def is_full(self) -> bool:
        return len(self.by_id) >= self._engine.contents

    def get(self, name: str) -> OpenEntry | None:
        return self._stored.get(name) or self._unstored.get(name)

    def at(self, target: bytes) -> Entry | None:
        name = target.decode("latin-1")
        # Only then is the target the id as it stands.
        if name.startswith(CONTENT) and name.isascii() and "%" not in name and name.count("?") < 2:
            entry = self.get(name[len(CONTENT) :])
            if entry and not entry.is_outdated and entry.age < entry.edition.lifetime:
                return self.use(entry)
        return None

    def use(self, entry: OpenEntry) -> OpenEntry:
        """A request for it is about to be answered."""
        name = entry.content.id
        (self._stored if name in self._stored else self._unstored).move_to_end(name)
        entry.label = label_of(entry.version, entry.age, entry.edition.head)
        entry.routed_at = clock.monotonic()
        return entry

    def least_wanted(self) -> OpenEntry:
        is_crowded = len(self._unstored) < _UNSTORED_SHARE * self._engine.contents
        return next(iter((self._stored if is_crowded else self._unstored).values()))

    def add(self, name: str, edition: Edition, checked_at: float) -> OpenEntry:
        """A new edition inherits the number and the demand of the last, which no edge may hold."""
        if earlier := self.get(name):
            number = earlier.number
            self._unlist(name)
        else:
            number = self._free.pop() if self._free else len(self.by_number)
        version, size = edition.version, edition.size
        kind = value_of(unpack(edition.head), "content-type") or ""
        content = Content(id=name, size=size, digest=edition.digest, type=kind, edition=version)
        target = before_ticket(target_of(name))
        entry = OpenEntry(number, content, size, version, version, target, 0, edition, checked_at)
        self.by_number[number : number + 1] = [entry]
        self.by_id[name] = self._unstored[name] = entry
        if self._is_sized:
            self._engine.define(number, size)
            self._learnt += 1
            if 8 * self._learnt >= len(self.by_id):
                self._learnt = 0
                self._engine.reconsider_sizes(len(self.by_number))
        return entry

    def revise(self, entry: OpenEntry, edition: Edition, checked_at: float) -> None:
        """The same bytes, with a digest or a new lease of life."""
        entry.edition, entry.checked_at = edition, checked_at
        if edition.digest != entry.content.digest:
            entry.content = entry.content.model_copy(update={"digest": edition.digest})
        if entry.content.id in self._stored:
            self._unsaved[entry.content.id] = None

    def remove(self, entry: OpenEntry) -> None:
        """No edge may hold it."""
        self._unlist(name := entry.content.id)
        del self.by_id[name]
        self._engine.forget(entry.number)
        self._free.append(entry.number)
        self._forgotten.append(name)

    def note(self, entry: Entry) -> None:
        name, is_held = entry.content.id, self._engine.column("claims")[entry.number] > 0
        if not self.is_current(entry):
            return
        if is_held and name in self._unstored:
            self._stored[name] = self._unstored.pop(name)
            self._unsaved[name] = None
        elif not is_held and name in self._stored:
            self._unstored[name] = self._unlist(name)

    def add_changes(self, changes: Changes, most: int) -> None:
        changes.clears_contents, self._must_clear = self._must_clear, False
        changes.dropped_contents, self._dropped = list(self._dropped), set()
        changes.retired += self._forgotten
        self._forgotten = []
        for _ in range(min(most, len(self._unsaved))):
            entry = self._stored[name := self._unsaved.popitem()[0]]
            if entry.edition.digest:
                changes.contents[name] = _Record(
                    catalog_version=self.version, edition=entry.edition, checked_at=entry.checked_at
                ).model_dump_json()

    def start_over(self) -> None:
        self._must_clear, self._unsaved = True, dict.fromkeys(self._stored)

    def _unlist(self, name: str) -> OpenEntry:
        if name in self._unstored:
            return self._unstored.pop(name)
        self._unsaved.pop(name, None)
        self._dropped.add(name)
        return self._stored.pop(name)
