"""The contents that servers bring with them when they join the engine."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cdn_core.engine import entry_points


class Inventories(NamedTuple):
    """What some servers store: server number i has `contents[starts[i] : starts[i + 1]]`."""

    starts: NDArray[np.int64]
    contents: NDArray[np.int32]
    replicas: NDArray[np.int64] | None = None
    """How often each content occurs. If this is given, the engine trusts the inventories
    unchecked.
    """

    @classmethod
    def of(cls, rows: Iterable[Iterable[int]]) -> Self:
        lists = [list(row) for row in rows]
        starts = np.cumsum([0, *map(len, lists)], dtype=np.int64)
        return cls(starts, np.array([c for row in lists for c in row], np.int32))

    def rows(self) -> list[NDArray[np.int32]]:
        return np.split(self.contents, self.starts[1:-1])

    def checked_counts(self, storage: NDArray[Any], sizes: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return how often each content occurs. Raise ValueError for an impossible inventory."""
        starts, contents, _ = self
        if len(contents) and not 0 <= contents.min() <= contents.max() < len(sizes):
            raise ValueError("an inventory names an unknown content")
        used, seen = np.zeros(len(storage), np.int64), np.zeros(len(sizes), np.int32)
        if not entry_points.measure_inventories(starts, contents, sizes.copy(), used, seen):
            raise ValueError("an inventory names a content twice")
        if (used > storage).any():
            raise ValueError("an inventory is larger than its server's storage")
        return np.bincount(contents, minlength=len(sizes))
