"""A bound on the finished slices that wait for further readers.

A fast viewer passes dozens of slices in the time for which each of them would wait.
"""

import asyncio

from cdn_core.storage.fill import Fill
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
