"""The slices of a web server's contents, as far as they have been asked for.

Each has a row in some arrays, and is an object only while something refers to it. The engine knows
a slice by its row plus the number of contents that the catalog may have. Redis has the digest of
each slice that an edge stores, as `VERSION DIGEST`.
"""

import weakref
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from cdn_core.slices import Span, slice_id
from coordinator.catalog.catalog import Entry, slice_entry
from coordinator.catalog.replacement import Replacement
from coordinator.catalog.slice_rows import SliceRows
from coordinator.catalog.unsaved_rows import UnsavedRows
from coordinator.state.changes import TableChanges


class SliceTable:
    def __init__(
        self,
        first: int,
        capacity: int,
        whole_at: Callable[[int], Entry],
        whole_id: Callable[[int], str],
    ) -> None:
        """`first` is the first slice's number. The functions take a whole content's number."""
        self.first, self._capacity = first, capacity
        self._whole_at, self._whole_id = whole_at, whole_id
        self._rows, self._replacement = SliceRows(capacity, first), Replacement(capacity)
        self._wholes = self._rows.wholes
        self._stored_of = np.zeros(first, np.int32)
        """For each whole content, how many of its slices are stored or on their way."""
        self._objects = weakref.WeakValueDictionary[int, Entry]()
        self._unsaved = UnsavedRows(self._replacement)

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def is_full(self) -> bool:
        return len(self._rows) >= self._capacity

    @property
    def end(self) -> int:
        """No number from this one on has been used yet."""
        return self.first + self._rows.end

    def find(self, whole: int, span: Span) -> int | None:
        row = self._rows.find(whole, span)
        return None if row is None else self.first + row

    def of(self, whole: int) -> Iterator[int]:
        """The numbers of a content's slices, in no order. The last one given may be removed."""
        return (self.first + row for row in self._rows.of(whole))

    def at(self, number: int) -> Entry:
        if (entry := self._objects.get(number)) is None:
            whole, digest = self._whole_at(self.whole_of(number)), self.digest_of(number)
            entry = slice_entry(whole, self.span_of(number), number, digest)
            if self.is_in_use(number):
                self._objects[number] = entry
        return entry

    def id_of(self, number: int) -> str:
        return slice_id(self._whole_id(self.whole_of(number)), self.span_of(number))

    def whole_of(self, number: int) -> int:
        return int(self._wholes[number - self.first])

    def wholes_of(self, numbers: NDArray[np.int32]) -> NDArray[np.int32]:
        """As `whole_of`, with -1 for each number that is a whole content's."""
        rows = numbers - self.first
        return np.where(rows < 0, -1, self._wholes[rows.clip(0)])

    def span_of(self, number: int) -> Span:
        return self._rows.span(number - self.first)

    def digest_of(self, number: int) -> str:
        return self._rows.digest(number - self.first)

    def is_in_use(self, number: int) -> bool:
        return self._rows.is_in_use(number - self.first)

    def is_current(self, entry: Entry) -> bool:
        return self._objects.get(entry.number) is entry

    def has_stored(self, whole: int) -> bool:
        return bool(self._stored_of[whole])

    def keep(self, number: int, is_kept: bool) -> None:
        self._replacement.note_kept(number - self.first, is_kept)

    def least_wanted(self) -> int:
        return self.first + self._replacement.least_wanted()

    def add(self, whole: int, span: Span, digest: str = "") -> int:
        """Return the number of a slice that was not here. There must be room for it."""
        self._replacement.add(row := self._rows.add(whole, span, digest), _key(whole, span))
        return self.first + row

    def restore_all(self) -> None:
        """Count the slices that have been added so far as stored, and as saved."""
        self._replacement.restore(count := self._rows.end)
        np.add.at(self._stored_of, self._wholes[:count], 1)

    def use_again(self, number: int) -> None:
        self._replacement.note_repeated(number - self.first)

    def set_digest(self, number: int, digest: str) -> None:
        self._rows.set_digest(row := number - self.first, digest)
        entry = self.at(number)
        entry.content = entry.content.model_copy(update={"digest": digest})
        self._unsaved.note_changed(row)

    def remove(self, number: int) -> None:
        """No edge may hold the slice."""
        self.note_stored(number, False)
        row = number - self.first
        self._replacement.remove(row, _key(self.whole_of(number), self.span_of(number)))
        self._rows.remove(row)
        if entry := self._objects.pop(number, None):
            entry.is_outdated = True

    def note_stored(self, number: int, is_stored: bool) -> None:
        row = number - self.first
        if self._unsaved.note_stored(row, is_stored, lambda: self.id_of(number)):
            self._stored_of[self._wholes[row]] += 1 if is_stored else -1

    def unstored_among(self, numbers: NDArray[np.int32]) -> list[int]:
        rows = self._replacement.unstored_among(numbers - self.first)
        return [self.first + row for row in rows.tolist()]

    def drop_saved(self, name: str) -> None:
        self._unsaved.dropped.add(name)

    def add_changes(self, changes: TableChanges, most: int) -> None:
        for row in self._unsaved.take(changes, most):
            if digest := self.digest_of(number := self.first + row):
                version = self._whole_at(self.whole_of(number)).version
                changes.written[self.id_of(number)] = f"{version} {digest}"

    def start_over(self) -> None:
        self._unsaved.start_over()


def _key(whole: int, span: Span) -> str:
    """The name by which a slice that has had to leave is recognised if it returns."""
    return f"{whole} {span.start}"
