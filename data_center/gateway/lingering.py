"""Bounds on the finished downloads that wait for further readers.

A fast viewer passes dozens of slices in the time for which each of them would wait. And under heavy
traffic the waiting downloads would be a second cache, which could outgrow a small fleet.
"""

import asyncio
from collections import OrderedDict

from cdn_core.storage.fill import Fill
from data_center.gateway.shield import SharedFill
from data_center.gateway.versions import Version

_MOST_SLICES = 2
"""So many slices' worth of one version wait without a reader, for viewers who are just behind."""


class Lingering:
    def __init__(self) -> None:
        self._by_version: dict[str, dict[Fill, asyncio.Event]] = {}

    async def until_displaced(self, version: Version, fill: Fill) -> None:
        """Return once later downloads of the version have taken this one's place."""
        waiting = self._by_version.setdefault(version.name, {})
        room = _MOST_SLICES * version.slice_size
        for other in reversed(waiting):
            if not other.readers and (room := room - other.arrived) < 0:
                waiting[other].set()
        waiting[fill] = displaced = asyncio.Event()
        try:
            await displaced.wait()
        finally:
            del waiting[fill]
            if not waiting:
                del self._by_version[version.name]


class DeliveredDownloads:
    """The downloads that some reader has had all of. Those read longest ago are displaced first.

    The latest content's are never displaced, so a crowd shares them however small `most_bytes` is.
    """

    def __init__(self, most_bytes: int) -> None:
        self._room, self._waiting = most_bytes, OrderedDict[SharedFill, None]()

    def add(self, shared: SharedFill) -> None:
        self.discard(shared)
        self._waiting[shared] = None
        self._room -= shared.fill.arrived
        idle = (each for each in self._waiting if each.key != shared.key and not each.fill.readers)
        displaced, room = [], self._room
        while room < 0 and (oldest := next(idle, None)):
            displaced.append(oldest)
            room += oldest.fill.arrived
        for each in displaced:
            self.discard(each)
            each.displaced.set()

    def discard(self, shared: SharedFill) -> None:
        if shared in self._waiting:
            del self._waiting[shared]
            self._room += shared.fill.arrived
