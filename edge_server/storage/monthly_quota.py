"""The body bytes sent in this calendar month (UTC), and the cap on them.

    month.json    {"format": 1, "month": "2026-12", "sent_bytes": N, "wanted_bytes": N}

With a cap, the record is written ahead of the bytes, so a kill can only make it count too many.
"""

import asyncio
import contextlib
import logging
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NoReturn

from pydantic import TypeAdapter

from cdn_core import clock
from cdn_core.errors import InputError
from cdn_core.protocol.edge_link import CAP_RESERVE

log = logging.getLogger(__name__)

FORMAT = 1

_AHEAD = 0.001
"""The record runs ahead by this share of the cap. More saves waits, and costs more in a kill."""
_SAVE_SECONDS, _DISK_SECONDS = 2, 1
_RECORD_BYTES = 256
"""The record is overwritten in place, within one sector, so that a full disk takes it too."""

_in_turn = ThreadPoolExecutor(1, "meter").submit
"""A write that was given up on must not land after a later one."""


@dataclass
class _Record:
    format: int = FORMAT
    month: str = ""
    sent_bytes: int = 0
    wanted_bytes: int = 0
    """The size of the response for which there was no room."""


_RECORD = TypeAdapter(_Record)


class MonthlyQuota:
    def __init__(self, path: Path, cap: int | None = None) -> None:
        self.cap, self._path = cap, path
        self.has_own_cap = cap is not None
        self.ran_out = asyncio.Event()
        self._saved = _read(path)
        self._now = replace(self._saved)
        self._promised = 0
        self._saving = asyncio.Lock()
        self._turn_month()

    @property
    def month(self) -> str:
        return self._now.month

    @property
    def sent_bytes(self) -> int:
        return self._now.sent_bytes

    @property
    def next_month(self) -> datetime:
        first = datetime.strptime(self.month, "%Y-%m").replace(tzinfo=UTC)
        return (first + timedelta(days=31)).replace(day=1)

    @property
    def is_capped(self) -> bool:
        if self.cap is None:
            return False
        needed = max(self._now.wanted_bytes, CAP_RESERVE * self.cap)
        return self._at_most + needed > self.cap

    def adopt_cap(self, cap: int | None) -> None:
        """Take the cap of the edge's class, in place of any earlier one."""
        self.cap = cap
        if self.is_capped:
            self.ran_out.set()

    def has_room(self, size: int) -> bool:
        return not self.cap or self._at_most + size <= self.cap

    def reserve(self, size: int) -> bool:
        """Set aside room for a whole response, so none is cut short. False if there is no room."""
        if not self.has_room(size):
            self._now.wanted_bytes = size
            self.ran_out.set()
            return False
        self._promised += size
        return True

    def settle(self, reserved: int, sent: int) -> None:
        self._promised -= reserved
        self._now.sent_bytes += sent

    async def until_room(self) -> None:
        while self.is_capped:
            await asyncio.sleep(_SAVE_SECONDS / 4)
        self._now.wanted_bytes = 0
        self.ran_out.clear()

    async def keep_current(self) -> NoReturn:
        while True:
            self._turn_month()
            await self._save()
            await asyncio.sleep(_SAVE_SECONDS)

    def close(self) -> None:
        _in_turn(self._write, replace(self._now, sent_bytes=self._at_most)).result()

    @property
    def _at_most(self) -> int:
        return self.sent_bytes + self._promised

    def _turn_month(self) -> None:
        """A clock that is set back begins no new month."""
        if (month := f"{datetime.fromtimestamp(clock.wall(), UTC):%Y-%m}") > self.month:
            self._now = _Record(month=month)

    async def write_ahead(self) -> bool:
        """Wait until the disk has counted all that is reserved. False if it is too slow."""
        if self.is_capped:
            self.ran_out.set()
        try:
            async with asyncio.timeout(_DISK_SECONDS):
                while self._saved.month != self.month or self._saved.sent_bytes < self._at_most:
                    await self._save()
        except TimeoutError:
            return False
        return True

    async def _save(self) -> None:
        async with self._saving:
            record = replace(self._now)
            if self.cap and self._promised:
                is_covered = self._saved.month == self.month
                is_covered &= self._saved.sent_bytes >= self._at_most
                ahead = self._at_most + int(_AHEAD * self.cap)
                record.sent_bytes = self._saved.sent_bytes if is_covered else ahead
            if record != self._saved:
                # From here on the disk may have the lower of the two.
                self._saved.sent_bytes = min(self._saved.sent_bytes, record.sent_bytes)
                await asyncio.wrap_future(_in_turn(self._write, record))
                self._saved = record

    def _write(self, record: _Record) -> None:
        try:
            with contextlib.ExitStack() as opened:
                file = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o666)
                opened.callback(os.close, file)
                os.pwrite(file, _RECORD.dump_json(record).ljust(_RECORD_BYTES), 0)
                os.fsync(file)
        except OSError as error:
            log.warning("this month's bytes will not outlive a restart", extra={"why": str(error)})


def _read(path: Path) -> _Record:
    try:
        record = _RECORD.validate_json(path.read_bytes() or b"{}")
        if record.format == FORMAT and record.month:
            datetime.strptime(record.month, "%Y-%m")
    except FileNotFoundError:
        return _Record()
    except ValueError:
        raise InputError(f"{path} is damaged; delete it to count this month from 0") from None
    if record.format != FORMAT:
        raise InputError(f"{path} has format {record.format}; upgrade edgecdn")
    return record
