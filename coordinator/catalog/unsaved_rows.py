"""What Redis lacks of a table of which it keeps only the rows that an edge stores."""

from collections.abc import Callable, Iterator

import numpy as np

from coordinator.catalog.replacement import Replacement
from coordinator.state.changes import TableChanges


class UnsavedRows:
    def __init__(self, replacement: Replacement) -> None:
        self.dropped = set[str]()
        self._replacement = replacement
        self._changed: dict[int, None] = {}
        self._to_rewrite, self._must_clear = np.zeros(0, np.int64), False

    def note_stored(self, row: int, is_stored: bool, name: Callable[[], str]) -> bool:
        """Note whether an edge stores this row's content, and return whether that is new."""
        if is_stored == self._replacement.is_stored(row):
            return False
        self._replacement.note_stored(row, is_stored)
        if is_stored:
            self._changed[row] = None
        else:
            self._changed.pop(row, None)
            self.dropped.add(name())
        return True

    def note_changed(self, row: int) -> None:
        if self._replacement.is_stored(row):
            self._changed[row] = None

    def take(self, changes: TableChanges, most: int) -> Iterator[int]:
        """Add the removals to the changes, and return at most so many rows that must be written."""
        changes.clears, self._must_clear = self._must_clear, False
        changes.dropped, self.dropped = list(self.dropped), set()
        rows = [self._changed.popitem()[0] for _ in range(min(most, len(self._changed)))]
        owed, self._to_rewrite = np.split(self._to_rewrite, [most - len(rows)])
        return filter(self._replacement.is_stored, rows + owed.tolist())

    def start_over(self) -> None:
        self._must_clear, self._to_rewrite = True, self._replacement.stored()
