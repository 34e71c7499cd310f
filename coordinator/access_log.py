"""The access log, which has one JSON line for each request. `edgecdn trace` reads it."""

import asyncio
import json
import logging
from pathlib import Path
from typing import NamedTuple

from cdn_core import clock
from cdn_core.errors import InputError

log = logging.getLogger(__name__)

_FLUSH_SECONDS = 0.25
_MOST_WAITING = 200_000
"""While a write waits for the disk, at most so many lines are queued. The rest are dropped."""


class LoggedViewer(NamedTuple):
    """What a line says of its viewer, in a cluster with zones."""

    zone: str
    client: str
    """An address from which a replay finds that zone."""


_Line = tuple[float, str, str, int, int, int | None, str, int, LoggedViewer | None]


class AccessLog:
    """The file is opened anew for each batch, so it may be rotated by renaming it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._waiting: list[_Line] = []
        self._left_out = 0
        try:
            self._append([])
        except OSError as error:
            raise InputError(f"--access-log: cannot write {path}: {error.strerror}") from None

    def note(
        self,
        spelled: str,
        status: int,
        sent: int,
        size: int | None,
        cache: str,
        method: str = "GET",
        start: int = 0,
        viewer: LoggedViewer | None = None,
    ) -> None:
        """Queue a line. `start` is the offset in the content of the first byte that is sent."""
        if len(self._waiting) < _MOST_WAITING:
            self._waiting.append(
                (clock.wall(), method, spelled, status, sent, size, cache, start, viewer)
            )
        else:
            self._left_out += 1

    async def run(self) -> None:
        try:
            while True:
                await asyncio.sleep(_FLUSH_SECONDS)
                if self._waiting:
                    lines, self._waiting = self._waiting, []
                    await asyncio.to_thread(self._write, lines)
        finally:
            self._write(self._waiting)

    def _write(self, lines: list[_Line]) -> None:
        try:
            self._append(lines)
        except OSError as error:
            if not self._left_out:
                log.error("the access log cannot be written", extra={"why": error.strerror})
            self._left_out += len(lines)
        else:
            if self._left_out:
                log.warning("the access log lacks requests", extra={"count": self._left_out})
            self._left_out = 0

    def _append(self, lines: list[_Line]) -> None:
        text = "".join(_formatted(*line) for line in lines)
        with self._path.open("ab") as file:
            file.write(text.encode())


def _formatted(
    at: float,
    method: str,
    spelled: str,
    status: int,
    sent: int,
    size: int | None,
    cache: str,
    start: int,
    viewer: LoggedViewer | None,
) -> str:
    line = {"time": round(at, 3), "method": method, "path": f"/{spelled}", "status": status}
    body = {"bytes": sent, "range_start": start, "object_size": size}
    whose = viewer._asdict() if viewer else {}
    return json.dumps({**line, **body, "cache": cache, **whose}) + "\n"
