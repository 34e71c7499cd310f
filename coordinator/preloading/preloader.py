"""A region's preloads: accepting or refusing each as a whole, and seeing it through.

A preload lives in its leader's memory. Asking for it again copies only what is still missing, and
that is how a client resumes it under the next leader.
"""

import asyncio
import contextlib
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal

from cdn_core.http_caching.errors import HttpError
from cdn_core.protocol.data_center_link import Purge
from cdn_core.slices import slice_count
from cdn_core.tasks import race
from cdn_core.workload.directory import canonical_id
from coordinator.catalog.catalog import Entry
from coordinator.data_center_client import DataCenterClient
from coordinator.preloading.copier import Copier, CopyError
from coordinator.preloading.holdings import Holdings
from coordinator.preloading.lookups import Lookups, spelled_path
from coordinator.preloading.pin_keeper import PinKeeper
from coordinator.routing.region import Region
from coordinator.state.pins import MAX_PINS, Pin

State = Literal["running", "done", "failed", "cancelled"]

_MOST_RUNNING = 16
_MOST_REMEMBERED = 256
_POLL_SECONDS = 0.5
_ROUNDS = 4
"""A preload is planned so many times, if holders leave or versions change while it runs."""


@dataclass(eq=False)
class Preload:
    entries: dict[str, Entry]
    """The contents by their paths. They are let go of at the end."""
    replicas: int
    zone: str
    """The zone within which the replicas are counted, or REGION."""
    bytes_per_second: int
    is_pinned: bool
    copier: Copier
    id: str = field(default_factory=lambda: secrets.token_hex(8))
    state: State = "running"
    problem: str | None = None
    contents: int = 0
    slices: int = 0
    size: int = 0
    earlier_pins: dict[str, int] = field(default_factory=dict)
    """The number of replicas that were pinned in its zone before, for each content."""
    is_stopped: asyncio.Event = field(default_factory=asyncio.Event)

    def stop(self, state: State, problem: str | None = None) -> None:
        if not self.is_stopped.is_set():
            self.state, self.problem = state, problem
            self.is_stopped.set()


class Preloader:
    def __init__(self, region: Region, data_center: DataCenterClient) -> None:
        self.holdings, self._lookups = Holdings(region), Lookups(region.catalog, data_center)
        self.keeper = PinKeeper(self.holdings, self._lookups)
        self.preloads: dict[str, Preload] = {}
        self._pins, self._planning = self.holdings.pins, asyncio.Lock()
        self._rules = data_center.rules
        self._accepted = asyncio.Queue[Preload]()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.keeper.run())
            while True:
                tasks.create_task(self._see_through(await self._accepted.get()))

    async def begin(
        self,
        paths: Sequence[str],
        replicas: int,
        zone: str,
        bytes_per_second: int,
        *,
        is_pinned: bool,
    ) -> Preload:
        """Raises HttpError, and then nothing has been stored or pinned."""
        found = await self._lookups.find_all(map(spelled_path, paths))
        by_id = {entry.content.id: (spelled, entry) for spelled, entry in found.items()}
        copier = Copier(self.holdings, bytes_per_second, zone)
        preload = Preload(dict(by_id.values()), replicas, zone, bytes_per_second, is_pinned, copier)
        async with self._planning:
            if len(self.holdings.preloading) >= _MOST_RUNNING:
                raise HttpError(409, f"{_MOST_RUNNING} preloads are under way; wait for one")
            if is_pinned and len(by_id.keys() | self._pins.by_id.keys()) > MAX_PINS:
                raise HttpError(409, f"a region has at most {MAX_PINS:,} pins")
            plan = await self.holdings.plan([*preload.entries.values()], replicas, zone)
            if any(self.holdings.current(name) is not entry for name, (_, entry) in by_id.items()):
                raise HttpError(503, "a content has just changed or been purged")
            copier.take_on(plan)
        self._want(preload)
        for name, (spelled, _) in by_id.items() if is_pinned else ():
            pin = Pin(spelled=spelled, bytes_per_second=bytes_per_second)
            if earlier := self._pins.by_id.get(name):
                pin = pin.model_copy(update={"replicas": earlier.replicas, "zones": earlier.zones})
            preload.earlier_pins[name] = pin.replicas_in(zone)
            self._pins.put(name, pin.with_replicas(zone, replicas))
            self.keeper.wake()
        ended = [each.id for each in self.preloads.values() if each.state != "running"]
        for name in ended[:-_MOST_REMEMBERED]:
            del self.preloads[name]
        self.preloads[preload.id] = preload
        self._accepted.put_nowait(preload)
        return preload

    def cancel(self, preload: Preload) -> None:
        """Stop a preload that is under way, and take back its pins. Its replicas stay."""
        if preload.state == "running":
            preload.stop("cancelled")
            for name, earlier in preload.earlier_pins.items():
                if pin := self._pins.by_id.get(name):
                    self._pins.put(name, pin.with_replicas(preload.zone, earlier))

    async def unpin(self, named: Purge, zone: str | None = None) -> int:
        """Remove the pins that a purge of these names would, and return their number.

        With a `zone`, the contents stay pinned in the other zones and for the region.
        """
        covers, pins = self._covering(named), self._pins.by_id
        names = [name for name in filter(covers, pins) if not zone or zone in pins[name].zones]
        for name in names:
            self._pins.put(name, pins[name].with_replicas(zone, 0) if zone else None)
        for name in names:
            await self.keeper.review(name)
        return len(names)

    async def yield_to_purge(self, purge: Purge) -> None:
        covers = self._covering(purge)
        for preload in self.preloads.values():
            if name := next(filter(covers, self.holdings.preloading.get(preload, ())), None):
                preload.stop("failed", f"{self.holdings.region.catalog.public_id(name)} was purged")
        await self.unpin(purge)

    def _covering(self, purge: Purge) -> Callable[[str], bool]:
        """A path also stands for its listed id, and its key, which may lack some of the query."""
        names = [*purge.ids, *map(canonical_id, purge.ids)]
        for path in purge.ids:
            with contextlib.suppress(HttpError):
                names.append(self._rules.keyed(spelled_path(path)).key)
        return Purge.model_construct(ids=names, prefixes=purge.prefixes).covers

    def _want(self, preload: Preload) -> None:
        entries = preload.entries.values()
        wanted = self.holdings.preloading.setdefault(preload, {})
        wanted |= {each.content.id: {preload.zone: preload.replicas} for each in entries}
        preload.contents, preload.size = len(entries), sum(each.size for each in entries)
        preload.slices = sum(slice_count(each.size, each.slice_size) for each in entries)

    async def _see_through(self, preload: Preload) -> None:
        problem = None
        try:
            with contextlib.closing(preload.copier):
                await race(self._store(preload), preload.is_stopped.wait())
        except (HttpError, CopyError) as error:
            problem = error.reason if isinstance(error, HttpError) else str(error)
        for name in self.holdings.preloading.pop(preload):
            await self.keeper.review(name)
        preload.stop("failed" if problem else "done", problem)
        preload.entries, preload.earlier_pins = {}, {}

    async def _store(self, preload: Preload) -> None:
        """Make the planned replicas, and then any that have gone missing meanwhile."""
        holdings, entries, rounds = self.holdings, preload.entries, 0
        while rounds < _ROUNDS:
            await preload.copier.run()
            for spelled, entry in entries.items():
                current = holdings.current(entry.content.id)
                entries[spelled] = current or await self._lookups.find(spelled)
            self._want(preload)
            async with self._planning:
                plan = await holdings.plan([*entries.values()], preload.replicas, preload.zone)
                preload.copier.take_on(plan)
            if plan:
                rounds += 1
            elif all([await holdings.has_arrived(each) for each in entries.values()]):
                return
            else:
                await asyncio.sleep(_POLL_SECONDS)  # Another preload has begun the last copies.
        raise CopyError("its contents keep changing, or their holders keep leaving")
