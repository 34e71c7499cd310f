"""Saving what the policy has learnt to Redis, and restoring it. Rows are keyed by content id."""

import io
import logging
from array import array
from binascii import a2b_base64, b2a_base64
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from cdn_core.engine import Engine
from cdn_core.engine.checkpoint import Checkpoint
from coordinator.catalog.catalog import Catalog
from coordinator.state.changes import Changes, Snapshot
from coordinator.state.pages import read_once

log = logging.getLogger(__name__)

_ROWS_PER_SAVE = 1000
"""A save has so many changed rows, and as many from a sweep of all. More would delay viewers."""


class PolicyCheckpoint:
    def __init__(self, engine: Engine, catalog: Catalog) -> None:
        self._engine, self._catalog = engine, catalog
        self._unknown: list[str] = []
        self._unswept: NDArray[np.int32] = np.zeros(0, np.int32)
        self._begin()

    def restore(self, saved: Snapshot) -> None:
        """Call this once the policy is in the engine. Another policy's checkpoint is dropped."""
        self._begin()
        checkpoint, rows = self._checkpoint, saved.checkpoint_rows
        saved_format, _, rest = saved.checkpoint.partition(" ")
        saved.checkpoint, saved.checkpoint_rows = "", {}  # They are large, and needed only once.
        if not checkpoint.format or saved_format != checkpoint.format:
            return
        number_of = self._catalog.number_of
        numbers, packed, unknown = array("q"), io.BytesIO(), list[str]()
        try:
            for name, row in read_once(rows):
                if (number := number_of(name)) is None:
                    unknown.append(name)
                else:
                    numbers.append(number)
                    packed.write(a2b_base64(row))
            contents = np.frombuffer(numbers, np.int64)
            checkpoint.restore(self._engine.state, a2b_base64(rest), contents, packed.getvalue())
        except ValueError as error:
            log.warning("what the policy had learnt is damaged", extra={"why": str(error)})
            return
        self._unknown, self._unswept = unknown, self._catalog.numbers()
        self._must_clear, self._has_begun = False, True

    def start_over(self, *, clear: bool) -> None:
        """Write every row again, because Redis may have lost any of them."""
        self._unswept, self._must_clear = self._catalog.numbers(), self._must_clear or clear

    def add_changes(self, changes: Changes, touched: Collection[int]) -> None:
        """Add the rows of the `touched` contents. The first request also starts a sweep of all."""
        if self._engine.modules is not self._modules:
            self._begin()
        changes.clears_checkpoint, self._must_clear = self._must_clear, False
        if not self._checkpoint.format or not (touched or self._has_begun):
            return
        if not self._has_begun:
            self._has_begun, self._unswept = True, self._catalog.numbers()
        self._changed.update(touched)
        changed = [self._changed.pop() for _ in range(min(len(self._changed), _ROWS_PER_SAVE))]
        swept, self._unswept = np.split(self._unswept, [_ROWS_PER_SAVE])
        numbers = np.concatenate([np.array(changed, np.int64), swept])
        if len(numbers):
            changes.checkpoint, changes.checkpoint_rows = self._encoded(numbers)
        dropped = self._unknown[-_ROWS_PER_SAVE:]
        del self._unknown[-_ROWS_PER_SAVE:]
        changes.dropped_rows = [name for name in dropped if self._catalog.number_of(name) is None]

    def copy_into(self, saved: Snapshot) -> None:
        """Copy the checkpoint for the next catalog's region. Another thread may call this."""
        if self._has_begun and self._engine.modules is self._modules:
            numbers = self._catalog.numbers().astype(np.int64)
            saved.checkpoint, saved.checkpoint_rows = self._encoded(numbers)

    def _begin(self) -> None:
        """Start an empty checkpoint, because a policy that was just switched on knows nothing."""
        self._modules, self._checkpoint = self._engine.modules, Checkpoint(self._engine.modules)
        self._changed: set[int] = set()
        self._must_clear, self._has_begun = True, False

    def _encoded(self, numbers: NDArray[np.int64]) -> tuple[str, dict[str, str]]:
        checkpoint, catalog = self._checkpoint, self._catalog
        rows = checkpoint.rows(numbers)
        is_used = rows.any(axis=1)
        return f"{checkpoint.format} {_text(checkpoint.rest())}", {
            catalog.id_of(number): _text(row)
            for number, row in zip(numbers[is_used].tolist(), rows[is_used], strict=True)
            if catalog.is_in_use(number)
        }


def _text(data: bytes | NDArray[np.uint8]) -> str:
    return b2a_base64(bytes(data), newline=False).decode()
