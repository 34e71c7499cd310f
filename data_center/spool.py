"""One download from the origin, which all who want that edition meanwhile share."""

import asyncio
import contextlib
import hashlib
import os
import shutil
import tempfile
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator

from cdn_core.protocol.contents import BLOCK_BYTES
from cdn_core.protocol.editions import Purge
from cdn_core.protocol.files import OpenFile
from cdn_core.tasks import race
from cdn_core.web.replies import Refusal
from data_center.upstream import Reply

_READ_AHEAD = 8 * 2**20
"""The most that is fetched beyond what any reader has asked for."""
_FIRST_READER_SECONDS, _NEXT_READER_SECONDS = 5, 2
"""How long it waits for viewers who are following their redirects."""

Check = Callable[["Spool"], Awaitable[None]]
"""Has the last word on a finished download, and may raise Refusal."""


class Spool:
    def __init__(self, content_id: str, version: str, reply: Reply) -> None:
        self.id, self.version, self.reply, self.size = content_id, version, reply, reply.size or 0
        self.arrived, self.digest = 0, ""
        self._file, self._hash = OpenFile(_nameless_file), hashlib.sha256()
        self._wanted = self._readers = 0
        self._has_ended = False
        self._refusal: Refusal | None = None
        self._wanted_until = time.monotonic() + _FIRST_READER_SECONDS
        self._changed = asyncio.Event()

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        self._readers += 1
        try:
            yield
        finally:
            self._readers -= 1
            self._wanted_until = time.monotonic() + _NEXT_READER_SECONDS

    async def pieces(self, start: int, stop: int) -> AsyncIterator[bytes | bytearray]:
        """The last byte is withheld until the download has passed its check."""
        while start < stop:
            if start > self._wanted:
                self._wanted = start
                self._wake()
            while (ready := min(self.arrived, self.size - (not self._has_ended))) <= start:
                if self._refusal is not None:
                    raise Refusal(*self._refusal.args)
                await self._changed.wait()
            length = min(ready, stop, start + BLOCK_BYTES) - start
            yield await self._file.read(start, length)
            start += length

    async def run(self, check: Check) -> None:
        """Until it fails, or nobody wants it any more."""
        try:
            await race(self._download(check), self._until_unwanted())
        except Refusal as refusal:
            self._refusal = refusal
        except OSError as error:
            self._refusal = Refusal(503, f"the gateway's disk failed: {error.strerror}")
        finally:
            self._refusal = self._refusal or Refusal(503, "the download was given up")
            self.reply.close()
            self._wake()

    async def _download(self, check: Check) -> None:
        await self._file.ready()
        async for piece in self.reply.pieces():
            await asyncio.to_thread(self._take, piece)
            self.arrived += len(piece)
            self._wake()
            while self.arrived > self._wanted + _READ_AHEAD:
                await self._changed.wait()
        self.reply.close()
        self.reply.whole, self.digest = None, self._hash.hexdigest()
        await check(self)
        self._has_ended = True
        self._wake()
        await asyncio.Future()

    async def _until_unwanted(self) -> None:
        while self._readers or time.monotonic() < self._wanted_until:
            await asyncio.sleep(_NEXT_READER_SECONDS / 4)

    def _take(self, piece: bytes) -> None:
        self._file.append(piece)
        self._hash.update(piece)

    def _wake(self) -> None:
        self._changed.set()
        self._changed.clear()


class Spools:
    """Together they take at most half of what the temporary folder had free at the start."""

    def __init__(self) -> None:
        self.by_version: dict[str, Spool] = {}
        self.most_bytes = self._room = shutil.disk_usage(tempfile.gettempdir()).free // 2
        self._tasks: set[asyncio.Task[None]] = set()

    def begin(self, content_id: str, version: str, reply: Reply, check: Check) -> Spool | None:
        """Unless there is no room, it takes over the reply."""
        if reply.size is None or reply.size > self._room:
            return None
        self._room -= reply.size
        spool = self.by_version[version] = Spool(content_id, version, reply)
        self._tasks.add(task := asyncio.create_task(self._keep(spool, check)))
        task.add_done_callback(self._tasks.discard)
        return spool

    def purge(self, purge: Purge) -> None:
        """Those who are reading may finish."""
        self.by_version = {v: s for v, s in self.by_version.items() if not purge.covers(s.id)}

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _keep(self, spool: Spool, check: Check) -> None:
        try:
            await spool.run(check)
        finally:
            self._room += spool.size
            if self.by_version.get(spool.version) is spool:
                del self.by_version[spool.version]


def _nameless_file() -> int:
    with tempfile.TemporaryFile(prefix="edgecdn-") as file:
        return os.dup(file.fileno())
