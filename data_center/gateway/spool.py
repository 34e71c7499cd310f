"""The room for the gateway's downloads: small ones in RAM, and the others in nameless files."""

import logging
import os
import shutil
import tempfile
from collections.abc import Callable

from cdn_core import clock
from cdn_core.storage.files import OpenFile
from cdn_core.storage.fill import Fill
from cdn_core.storage.source import BLOCK_BYTES
from cdn_core.web.open_file_limit import file_limit

log = logging.getLogger(__name__)

READ_AHEAD = 8 * 2**20
"""The most that is fetched beyond what any reader has wanted, and that a new reader waits for."""
LEAST_BYTES = 4096
"""Every download counts as at least so much, for the objects that describe it."""
_RAM_BYTES = 128 * 2**20
_REST_SECONDS = 5
"""After a failure of the disk, no file is tried for so long."""


class Spool:
    """Its files take at most half of the temporary folder, and an eighth of the open-file limit."""

    def __init__(self) -> None:
        self._in_ram: set[Fill] = set()
        self._on_disk: set[Fill] = set()
        self._unfinished: set[Fill] = set()
        self._ram_bytes = self._disk_bytes = 0
        self._resting_until = 0.0

    def make_room_for(self, size: int, evict: Callable[[bool], bool]) -> bool:
        """Return whether a download of this size may now begin.

        `evict` is asked to `free` another fill, in RAM or else on the disk, and says if it has.
        """
        while size <= BLOCK_BYTES and not self._fits_in_ram(size) and evict(True):
            pass
        if self._fits_in_ram(size):
            return True
        if size > (capacity := self._capacity()):
            return False
        most_files = file_limit() // 8
        while self._disk_bytes + size > capacity or most_files <= len(self._on_disk):
            if not evict(False):
                return False
        return True

    def begin(self, start: int, stop: int, read_ahead: float) -> Fill:
        size = max(stop - start, LEAST_BYTES)
        if self._fits_in_ram(size):
            self._ram_bytes += size
            self._in_ram.add(fill := Fill(_RamFile(), start, stop))
        else:
            self._disk_bytes += size
            self._on_disk.add(fill := Fill(OpenFile(_nameless_file), start, stop, read_ahead))
            self._unfinished.add(fill)
        return fill

    def is_in_ram(self, fill: Fill) -> bool:
        return fill in self._in_ram

    def free(self, fill: Fill) -> None:
        """Those who are still reading may finish."""
        size = max(fill.stop - fill.start, LEAST_BYTES)
        self._ram_bytes -= size * (fill in self._in_ram)
        self._disk_bytes -= size * (fill in self._on_disk)
        for fills in (self._in_ram, self._on_disk, self._unfinished):
            fills.discard(fill)

    def note_failure(self, reason: str) -> None:
        if clock.monotonic() > self._resting_until:
            log.warning("large contents are passed on, and not stored", extra={"why": reason})
        self._resting_until = clock.monotonic() + _REST_SECONDS

    def _fits_in_ram(self, size: int) -> bool:
        return size <= BLOCK_BYTES and self._ram_bytes + max(size, LEAST_BYTES) <= _RAM_BYTES

    def _capacity(self) -> int:
        """Other programs use the folder too, so its free space is looked at each time."""
        self._unfinished = {f for f in self._unfinished if f.arrived < f.stop - f.start}
        unwritten = sum(fill.stop - fill.start - fill.arrived for fill in self._unfinished)
        if clock.monotonic() > self._resting_until:
            try:
                return (shutil.disk_usage(_folder()).free + self._disk_bytes - unwritten) // 2
            except OSError as error:
                self.note_failure(f"the temporary folder cannot be used: {error.strerror}")
        return 0


class _RamFile(OpenFile):
    """It needs neither a descriptor nor the temporary folder."""

    def __init__(self) -> None:
        self._data = b""

    def __del__(self) -> None:
        """There is nothing to close."""

    async def ready(self) -> None:
        """There is nothing to open."""

    async def read(self, offset: int, length: int) -> bytes:
        return self._data[offset : offset + length]

    def append(self, data: bytes | memoryview) -> None:
        self._data += data


def _folder() -> str:
    """Python would pass over a TMPDIR that is full, and fill another disk without a word."""
    return os.environ.get("TMPDIR") or tempfile.gettempdir()


def _nameless_file() -> int:
    with tempfile.TemporaryFile(prefix="edgecdn-", dir=_folder()) as file:
        return os.dup(file.fileno())
