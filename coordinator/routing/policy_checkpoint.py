"""What the policy has learnt, on its way to Redis and back. A content's part goes by its id."""

import logging
from binascii import a2b_base64, b2a_base64
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from cdn_core.engine import Engine
from cdn_core.engine.checkpoint import Checkpoint
from coordinator.catalog.catalog import Catalog
from coordinator.state.changes import Changes, Snapshot

log = logging.getLogger(__name__)

_ROWS_PER_SAVE = 1000
"""Of those that have changed, and as many again of a sweep. More would hold up viewers."""


class PolicyCheckpoint:
    def __init__(self, engine: Engine, catalog: Catalog) -> None:
        self._engine, self._catalog = engine, catalog
        self._unknown: list[str] = []
        self._begin()

    def restore(self, saved: Snapshot) -> None:
        """Once the policy is plugged in. What another policy or version has saved is dropped."""
        self._begin()
        kept, by_id, rows = self._kept, self._catalog.by_id, saved.checkpoint_rows
        saved_format, _, rest = saved.checkpoint.partition(" ")
        saved.checkpoint, saved.checkpoint_rows = "", {}  # They are large, and needed only once.
        if not kept.format or saved_format != kept.format:
            return
        names = [name for name in rows if name in by_id]
        numbers = np.fromiter((by_id[name].number for name in names), np.int64, len(names))
        try:
            packed = b"".join(a2b_base64(rows[name]) for name in names)
            kept.restore(self._engine.state, a2b_base64(rest), numbers, packed)
        except ValueError as error:
            log.warning("what the policy had learnt is damaged", extra={"why": str(error)})
            return
        self._unknown = [name for name in rows if name not in by_id]
        self._must_clear, self._has_begun = False, True

    def start_over(self, *, clear: bool) -> None:
        """Redis may lack anything."""
        self._swept, self._must_clear = 0, self._must_clear or clear

    def add_changes(self, changes: Changes, touched: Collection[int]) -> None:
        """A content's row is taken to change only at a request for it, or at the very first."""
        if self._engine.modules is not self._parts:
            self._begin()
        changes.clears_checkpoint, self._must_clear = self._must_clear, False
        if not self._kept.format or not (touched or self._has_begun):
            return
        if not self._has_begun:
            self._has_begun, self._swept = True, 0
        self._changed.update(touched)
        changed = [self._changed.pop() for _ in range(min(len(self._changed), _ROWS_PER_SAVE))]
        end = min(self._swept + _ROWS_PER_SAVE, len(self._catalog.by_number))
        numbers = np.concatenate([np.array(changed, np.int64), np.arange(self._swept, end)])
        self._swept = end
        if len(numbers):
            changes.checkpoint, changes.checkpoint_rows = self._worded(numbers)
        dropped = self._unknown[-_ROWS_PER_SAVE:]
        del self._unknown[-_ROWS_PER_SAVE:]
        changes.dropped_rows = [name for name in dropped if name not in self._catalog.by_id]

    def copy_into(self, saved: Snapshot) -> None:
        """To the region of the next catalog. Another thread may call it."""
        if self._has_begun and self._engine.modules is self._parts:
            numbers = np.arange(len(self._catalog.by_number))
            saved.checkpoint, saved.checkpoint_rows = self._worded(numbers)

    def _begin(self) -> None:
        """A policy that has been switched to knows nothing."""
        self._parts, self._kept = self._engine.modules, Checkpoint(self._engine.modules)
        self._changed: set[int] = set()
        self._swept, self._must_clear, self._has_begun = 0, True, False

    def _worded(self, numbers: NDArray[np.int64]) -> tuple[str, dict[str, str]]:
        kept, by_number, is_current = self._kept, self._catalog.by_number, self._catalog.is_current
        rows = kept.rows(numbers)
        is_used = rows.any(axis=1)
        catalog = (by_number[number] for number in numbers[is_used].tolist())
        return f"{kept.format} {_text(kept.rest())}", {
            entry.content.id: _text(row)
            for entry, row in zip(catalog, rows[is_used], strict=True)
            if is_current(entry)
        }


def _text(data: bytes | NDArray[np.uint8]) -> str:
    return b2a_base64(bytes(data), newline=False).decode()
