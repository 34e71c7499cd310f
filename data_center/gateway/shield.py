"""The gateway's own copies of what edges store, which spare the origin while they are busy or away.

A copy is a download that an edge has taken. It is dropped once no edge stores that version, so the
policy alone decides what is cached, and a crawler cannot fill the shield.
"""

from collections import OrderedDict
from dataclasses import dataclass, field

from cdn_core import clock
from cdn_core.protocol.data_center_link import Purge
from cdn_core.storage.fill import Fill
from data_center.gateway.spool import LEAST_BYTES, Spool


@dataclass(eq=False, slots=True)
class SharedFill:
    key: str
    fill: Fill
    is_exact: bool
    """Whether these are surely the version's bytes. Without a validator, only the first are."""
    digest: str = ""
    is_on_edges: bool = False
    last_read_at: float = field(default_factory=lambda: clock.monotonic())


class Shield:
    """When it is full, or a download needs the room, the least recently read copy goes first."""

    def __init__(self, spool: Spool, most_bytes: int) -> None:
        self.bytes = 0
        self._spool, self._most_bytes = spool, most_bytes
        self._in_ram, self._on_disk = OrderedDict[str, SharedFill](), OrderedDict[str, SharedFill]()

    def find(self, version: str) -> SharedFill | None:
        for copies in (self._in_ram, self._on_disk):
            if copy := copies.get(version):
                copies.move_to_end(version)
                copy.last_read_at = clock.monotonic()
                return copy
        return None

    def keep(self, version: str, copy: SharedFill) -> bool:
        """Take over a finished download and its room in the spool, unless it is too large."""
        if (size := _size_of(copy)) > self._most_bytes:
            return False
        self.drop(version)
        while self.bytes + size > self._most_bytes:
            oldest = (next(iter(each.items())) for each in (self._in_ram, self._on_disk) if each)
            self.drop(min(oldest, key=lambda each: each[1].last_read_at)[0])
        (self._in_ram if self._spool.is_in_ram(copy.fill) else self._on_disk)[version] = copy
        self.bytes += size
        return True

    def drop(self, version: str) -> None:
        if copy := self._in_ram.pop(version, None) or self._on_disk.pop(version, None):
            self.bytes -= _size_of(copy)
            self._spool.free(copy.fill)

    def evict_oldest(self, in_ram: bool) -> bool:
        if not (copies := self._in_ram if in_ram else self._on_disk):
            return False
        self.drop(next(iter(copies)))
        return True

    def purge(self, purge: Purge) -> None:
        for version, copy in [*self._in_ram.items(), *self._on_disk.items()]:
            if purge.covers(copy.key):
                self.drop(version)


def _size_of(copy: SharedFill) -> int:
    return max(copy.fill.stop, LEAST_BYTES)
