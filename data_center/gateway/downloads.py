"""Sharing each download from the origin among all who need its bytes meanwhile.

A download is a Fill in the spool, of a whole version or of a range. A request reads the shield's
copy, or follows a download that will soon have its bytes, and otherwise begins a new one.
"""

import asyncio
from collections.abc import Iterable

from cdn_core import clock
from cdn_core.http_caching.fields import value_of
from cdn_core.http_caching.freshness import revalidation_fields
from cdn_core.protocol.data_center_link import Purge
from cdn_core.storage.fill import DiskError
from cdn_core.storage.source import SourceError, WrongBytesError
from cdn_core.tasks import race
from data_center.gateway.etag_twins import EtagTwins
from data_center.gateway.origin_response import Reply
from data_center.gateway.overwrites import OverwriteCheck, Verdict, may_be_overwritten
from data_center.gateway.refetching import Refetcher
from data_center.gateway.shield import SharedFill, Shield
from data_center.gateway.spool import READ_AHEAD, Spool
from data_center.gateway.versions import Identity, Version

_FIRST_READER_SECONDS, _NEXT_READER_SECONDS = 5, 2
"""How long a download without readers waits for viewers who are following their redirects."""


class NoRoomError(SourceError):
    def __init__(self) -> None:
        super().__init__("the gateway has no room for this download", 503)


class Downloads:
    def __init__(self, refetcher: Refetcher, shield_bytes: int) -> None:
        self.by_version: dict[str, list[SharedFill]] = {}
        self.twins = EtagTwins()
        self._joinable: dict[Identity, str] = {}
        """The name of the version that each lookup's download is of, for as long as that lasts."""
        self._refetcher, self._spool = refetcher, Spool()
        self.shield = Shield(self._spool, shield_bytes)
        self._openings: dict[tuple[str, int, int], asyncio.Task[SharedFill | None]] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def has(self, version: str) -> bool:
        return version in self.by_version or self.shield.find(version) is not None

    def under_way(self, identity: Identity) -> str | None:
        """The name of the version, if an earlier lookup has begun to download the same bytes."""
        name = self._joinable.get(identity)
        return name if name in self.by_version and not self._refetcher.is_gone(name) else None

    async def find(self, version: Version, start: int, stop: int) -> SharedFill | None:
        """A download of this range, or None if the origin does not send it. Raises HttpError."""
        if copy := self.shield.find(version.name):
            return copy
        for shared in self.by_version.get(version.name, ()):
            if shared.fill.will_soon_have(start, stop, READ_AHEAD):
                shared.last_read_at = clock.monotonic()
                if shared.digest:
                    # The first report may have reached the coordinator before the version did.
                    self._refetcher.report(version, shared.digest)
                return shared
        key = version.name, start, stop
        opening = self._openings.get(key)
        if start <= READ_AHEAD:
            opening = self._openings.get((version.name, 0, version.size), opening)
        if opening is None:
            opening = self._openings[key] = asyncio.create_task(self._open(version, start, stop))
            opening.add_done_callback(lambda task: self._on_opened(key, task))
        return await asyncio.shield(opening)

    def share(
        self, version: Version, response: Reply, *, exact: bool, identity: Identity | None = None
    ) -> SharedFill:
        """Take over a response and download it. Raises NoRoomError, and then takes nothing over."""
        if not self._spool.make_room_for(response.stop - response.start, self.shield.evict_oldest):
            raise NoRoomError
        shared = SharedFill(version.key, self._spool.begin(response.start, response.stop), exact)
        shared.last_read_at += _FIRST_READER_SECONDS - _NEXT_READER_SECONDS
        if identity:
            self._joinable[identity] = version.name
        self.by_version.setdefault(version.name, []).append(shared)
        self._tasks.add(task := asyncio.create_task(self._run(version, shared, response, identity)))
        task.add_done_callback(self._tasks.discard)
        return shared

    def note_evicted(self, versions: Iterable[str]) -> None:
        for name in versions:
            self.shield.drop(name)
            for shared in self.by_version.get(name, ()):
                shared.is_on_edges = False

    def purge(self, purge: Purge) -> None:
        """Those who are reading may finish."""
        self.shield.purge(purge)
        self.twins.purge(purge)
        for name, fills in list(self.by_version.items()):
            if purge.covers(fills[0].key):
                del self.by_version[name]

    async def aclose(self) -> None:
        for task in (tasks := [*self._openings.values(), *self._tasks]):
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _open(self, version: Version, start: int, stop: int) -> SharedFill | None:
        if not self._spool.make_room_for(stop - start, self.shield.evict_oldest):
            raise NoRoomError
        if (response := await self._refetcher.fetch(version, start, stop)) is None:
            return None
        try:
            return self.share(version, response, exact=bool(revalidation_fields(response.fields)))
        except NoRoomError:
            response.close()
            raise

    def _on_opened(self, key: tuple[str, int, int], task: asyncio.Task[SharedFill | None]) -> None:
        del self._openings[key]
        if not task.cancelled():
            task.exception()  # Those who still wait are given it, and the others have left.

    async def _run(
        self, version: Version, shared: SharedFill, response: Reply, identity: Identity | None
    ) -> None:
        try:
            await race(self._download(version, shared, response), self._until_unwanted(shared))
        except SourceError as error:
            if isinstance(error, DiskError):
                self._spool.note_failure(error.reason)
            shared.fill.end(error)
        finally:
            shared.fill.end(SourceError("the download was given up", 503))
            response.close()
            fills = self.by_version.get(version.name, [])
            if is_listed := shared in fills:
                fills.remove(shared)
                if not fills:
                    del self.by_version[version.name]
            if identity and self._joinable.get(identity) == version.name:
                del self._joinable[identity]
            is_worth_keeping = is_listed and shared.is_on_edges and shared.digest
            if not (is_worth_keeping and self.shield.keep(version.name, shared)):
                self._spool.free(shared.fill)

    async def _download(self, version: Version, shared: SharedFill, response: Reply) -> None:
        fill, check, verdict = shared.fill, None, Verdict.CURRENT
        is_whole = (fill.start, fill.stop) == (0, version.size)
        if is_whole and may_be_overwritten(response):
            check = OverwriteCheck(self._refetcher, version, response.fields, fill)
        await fill.download(response)
        response.close()
        if check:
            verdict = await check.verdict()
        if is_whole:
            shared.digest = fill.fingerprint.digest if verdict is Verdict.CURRENT else ""
            self.twins.note(version.key, value_of(response.fields, "etag"), shared.digest)
            self._refetcher.report(version, shared.digest or None)
        if verdict is Verdict.MIXED:
            raise WrongBytesError("the content changed while the origin was sending it")
        fill.end()
        await asyncio.Future()

    async def _until_unwanted(self, shared: SharedFill) -> None:
        while clock.monotonic() < shared.last_read_at + _NEXT_READER_SECONDS:
            await asyncio.sleep(_NEXT_READER_SECONDS / 4)
            if shared.fill.readers:
                shared.last_read_at = clock.monotonic()
