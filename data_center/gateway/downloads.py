"""Sharing each download from the origin among all who need its bytes meanwhile.

A download is a Fill in a nameless temporary file, of a whole version or of a range. A request
follows a download that will soon have its bytes, and otherwise begins a new one.
"""

import asyncio
import contextlib
import os
import shutil
import tempfile
from dataclasses import dataclass, field
from typing import NamedTuple

from cdn_core import clock
from cdn_core.http_caching.cache_keys import spelled_key
from cdn_core.http_caching.conditions import range_field
from cdn_core.http_caching.errors import HttpError
from cdn_core.http_caching.freshness import freshness, revalidation_fields
from cdn_core.http_caching.storability import is_storable
from cdn_core.protocol.data_center_link import Purge
from cdn_core.storage.files import OpenFile
from cdn_core.storage.fill import Fill
from cdn_core.storage.source import BLOCK_BYTES, SourceError, WrongBytesError
from cdn_core.tasks import race
from data_center.gateway.origin_response import OriginResponse
from data_center.gateway.upstream import Upstream
from data_center.gateway.versions import is_version, was_overwritten

_READ_AHEAD = 8 * 2**20
"""The most that is fetched beyond what any reader has wanted, and that a new reader waits for."""
_FIRST_READER_SECONDS, _NEXT_READER_SECONDS = 5, 2
"""How long a download without readers waits for viewers who are following their redirects."""


class Version(NamedTuple):
    region: str
    key: str
    name: str
    size: int


@dataclass(eq=False)
class SharedFill:
    version: Version
    fill: Fill
    is_exact: bool
    """Whether these are surely the version's bytes. Without a validator, only the first are."""
    digest: str = ""
    last_read_at: float = field(default_factory=lambda: clock.monotonic())


class Downloads:
    """Together they take at most half of what the temporary folder had free at the start."""

    def __init__(self, upstream: Upstream, default_max_age: float | None) -> None:
        self.most_bytes = self._room = shutil.disk_usage(tempfile.gettempdir()).free // 2
        self.by_version: dict[str, list[SharedFill]] = {}
        self._upstream, self._default_max_age = upstream, default_max_age
        self._openings: dict[tuple[str, int, int], asyncio.Task[SharedFill | None]] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    async def find(self, version: Version, start: int, stop: int) -> SharedFill | None:
        """A download of this range, or None if the origin no longer has it or there is no room."""
        for shared in self.by_version.get(version.name, ()):
            if shared.fill.will_soon_have(start, stop, _READ_AHEAD):
                shared.last_read_at = clock.monotonic()
                if shared.digest:
                    # The first report may have reached the coordinator before the version did.
                    self._report(version, shared.digest)
                return shared
        key = version.name, start, stop
        opening = self._openings.get(key)
        if start <= _READ_AHEAD:
            opening = self._openings.get((version.name, 0, version.size), opening)
        if opening is None:
            opening = self._openings[key] = asyncio.create_task(self._open(version, start, stop))
            opening.add_done_callback(lambda task: self._on_opened(key, task))
        return await asyncio.shield(opening)

    def share(self, version: Version, response: OriginResponse, exact: bool) -> SharedFill | None:
        """Take over a response and download it, unless there is no room for it."""
        if response.stop - response.start > self._room:
            return None
        self._room -= response.stop - response.start
        fill = Fill(OpenFile(_nameless_file), response.start, response.stop, _READ_AHEAD)
        shared = SharedFill(version, fill, exact)
        shared.last_read_at += _FIRST_READER_SECONDS - _NEXT_READER_SECONDS
        self.by_version.setdefault(version.name, []).append(shared)
        self._tasks.add(task := asyncio.create_task(self._keep(shared, response)))
        task.add_done_callback(self._tasks.discard)
        return shared

    def purge(self, purge: Purge) -> None:
        """Those who are reading may finish."""
        for name, fills in list(self.by_version.items()):
            if purge.covers(fills[0].version.key):
                del self.by_version[name]

    async def aclose(self) -> None:
        for task in (tasks := [*self._openings.values(), *self._tasks]):
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _open(self, version: Version, start: int, stop: int) -> SharedFill | None:
        # Others may come to share the response, so it is asked for with nothing personal.
        part = [] if (start, stop) == (0, version.size) else [range_field(start, stop)]
        response, shared = (
            await self._upstream.ask(version.region, "GET", spelled_key(version.key), part),
            None,
        )
        status, fields, now = response.status, response.fields, clock.wall()
        is_same = status in (200, 206) and is_version(version.name, fields, response.size)
        is_useful = freshness(fields, now, response.delay, self._default_max_age) is not None
        if not (is_same and is_useful and is_storable((), fields, now)):
            if status < 500 and status not in (408, 429):
                self._report(version, None)
        elif response.start <= start and stop <= response.stop <= version.size:
            shared = self.share(version, response, exact=bool(revalidation_fields(fields)))
        if shared is None:
            response.close()
        return shared

    def _on_opened(self, key: tuple[str, int, int], task: asyncio.Task[SharedFill | None]) -> None:
        del self._openings[key]
        if not task.cancelled():
            task.exception()  # Those who still wait are given it, and the others have left.

    async def _keep(self, shared: SharedFill, response: OriginResponse) -> None:
        try:
            await race(self._download(shared, response), self._until_unwanted(shared))
        except SourceError as error:
            shared.fill.end(error)
        finally:
            shared.fill.end(SourceError("the download was given up", 503))
            response.close()
            self._room += shared.fill.stop - shared.fill.start
            if shared in (fills := self.by_version.get(shared.version.name, [])):
                fills.remove(shared)
                if not fills:
                    del self.by_version[shared.version.name]

    async def _download(self, shared: SharedFill, response: OriginResponse) -> None:
        fill = shared.fill
        await fill.download(response)
        response.close()
        if (fill.start, fill.stop) == (0, shared.version.size):
            await self._check(shared, response)
        fill.end()
        await asyncio.Future()

    async def _until_unwanted(self, shared: SharedFill) -> None:
        while clock.monotonic() < shared.last_read_at + _NEXT_READER_SECONDS:
            await asyncio.sleep(_NEXT_READER_SECONDS / 4)
            if shared.fill.readers:
                shared.last_read_at = clock.monotonic()

    async def _check(self, shared: SharedFill, response: OriginResponse) -> None:
        """A server sends a mix of two versions if a file is overwritten while it is being read."""
        version, after = shared.version, None
        if version.size > BLOCK_BYTES and revalidation_fields(response.fields):
            with contextlib.suppress(HttpError):
                after = await self._upstream.ask(
                    version.region, "HEAD", spelled_key(version.key), ()
                )
                after.close()
        if after and _is_other_version(after, version):
            self._report(version, None)
            if was_overwritten(response.fields, after.fields):
                raise WrongBytesError("the content changed while the origin was sending it")
            return
        shared.digest = shared.fill.fingerprint.digest
        self._report(version, shared.digest)

    def _report(self, version: Version, digest: str | None) -> None:
        self._upstream.outboxes[version.region].report(version.key, version.name, digest)


def _is_other_version(response: OriginResponse, version: Version) -> bool:
    """A response without a size or a validator shows nothing."""
    fields, size = response.fields, response.size
    if response.status != 200 or size is None or not revalidation_fields(fields):
        return False
    return not is_version(version.name, fields, size)


def _nameless_file() -> int:
    with tempfile.TemporaryFile(prefix="edgecdn-") as file:
        return os.dup(file.fileno())
