"""A long table from Redis, kept small from its loading until a region has taken it up.

As a dictionary, the saved state of a million contents would be larger than the region that is built
from it, and Python would not give all of that memory back.
"""

import marshal
import mmap
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Generic, TypeVar

import zstandard

V = TypeVar("V", str, int)


class Pages(Generic[V]):
    """Names with their values. Each page is compressed, in memory that it gives back when read."""

    def __init__(self) -> None:
        self._pages = deque[mmap.mmap]()

    def add(self, items: dict[str, V]) -> None:
        if items:
            data = zstandard.compress(marshal.dumps(items), 1)
            self._pages.append(page := mmap.mmap(-1, len(data), mmap.MAP_PRIVATE))
            page.write(data)

    def drain(self) -> Iterator[tuple[str, V]]:
        while self._pages:
            with self._pages.popleft() as page:
                items = marshal.loads(zstandard.decompress(page[:]))
            yield from items.items()


def read_once(table: Mapping[str, V] | Pages[V]) -> Iterable[tuple[str, V]]:
    """Return the items, and leave pages empty. A name may come twice, as it may in a scan."""
    return table.drain() if isinstance(table, Pages) else table.items()
