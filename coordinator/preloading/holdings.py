"""Which replicas the engine must not evict, and the plans for those that are missing.

A content is *wanted* while it has a pin or a preload is storing it. So many replicas of each of its
slices are pinned in the engine, which also keeps the end of a preload from evicting its beginning.

Replicas are wanted within a zone, or for the whole region. The region's leave out the exclusive
zones, whose servers most viewers cannot use. One replica may count for its zone and for the region.
"""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cdn_core.http_caching.errors import HttpError
from cdn_core.scenario.units import spell_size
from cdn_core.slices import Span, slice_count, slice_id, slices_of
from coordinator.catalog.catalog import Entry
from coordinator.preloading.spreading import Need, spread
from coordinator.routing.fleet import RemoteServer
from coordinator.routing.region import Region

_SLICES_AT_ONCE = 200
"""So many slices are gone through before viewers get their turn."""

REGION = ""
"""In place of a zone's name, this stands for the whole region."""

Wanted = dict[str, int]
"""The number of replicas in each zone, or in the REGION."""


@dataclass(eq=False, slots=True)
class PlannedReplica:
    entry: Entry
    """The whole content."""
    span: Span
    server: RemoteServer
    failed_targets: tuple[RemoteServer, ...] = ()
    failed_peers: tuple[RemoteServer, ...] = ()


class Tally(NamedTuple):
    stored_bytes: int
    """The bytes of the pinned replicas that have arrived."""
    is_complete: bool


class Holdings:
    def __init__(self, region: Region) -> None:
        self.region, self.pins = region, region.unsaved.pins
        self.preloading: dict[object, dict[str, Wanted]] = {}
        """For each preload under way, the replicas that it wants of each content."""
        self.planned: dict[object, Collection[PlannedReplica]] = {}
        """The replicas that have been promised room and are not pinned yet, by who copies them."""
        self._engine, self._servers = region.engine, region.membership.servers
        self._catalog, self._steps = region.catalog, 0

    def wanted(self, content_id: str) -> Wanted:
        """The REGION comes last, so that it can make use of the zones' replicas."""
        pin, wanted = self.pins.by_id.get(content_id), Counter[str]()
        if pin:
            wanted |= Counter({**pin.zones, REGION: pin.replicas})
        for each in self.preloading.values():
            wanted |= Counter(each.get(content_id, {}))
        return dict(sorted(wanted.items(), reverse=True))

    def within(self, zone: str, servers: Iterable[int]) -> list[int]:
        """Those of these servers whose replicas count for a zone, or for the REGION."""
        seats = ((number, self._servers[number].seat) for number in servers)
        if zone != REGION:
            return [number for number, seat in seats if seat.zone == zone]
        return [number for number, seat in seats if not seat.is_exclusive]

    def servers_in(self, zone: str) -> dict[int, RemoteServer]:
        return {number: self._servers[number] for number in self.within(zone, self._servers)}

    def is_preloading(self, content_id: str) -> bool:
        return any(content_id in each for each in self.preloading.values())

    def current(self, content_id: str) -> Entry | None:
        entry = self._catalog.by_id.get(content_id)
        return None if entry is None or entry.is_outdated else entry

    def footprint(self, span: Span) -> int:
        return max(span.length, 1) if self.region.membership.is_sized else 1

    def unpinned_room(self, server: RemoteServer) -> int:
        return server.seat.storage - self._engine.pinned_bytes(server.id)

    async def settle(self, content_id: str, *, may_pin: bool = True) -> Tally:
        """Pin or unpin a content's replicas, until as many are pinned as are wanted and exist."""
        if entry := self._catalog.by_id.get(content_id):
            self._catalog.keep(entry.number, bool(self.wanted(content_id)))
        if entry is None or entry.is_outdated:
            return Tally(0, False)
        engine, stored, is_complete = self._engine, 0, True
        async for span, number in self._slices(entry):
            if number is None:
                is_complete = False
                continue
            wanted, holders = self.wanted(content_id), engine.holding(number)
            pinned = engine.pinning(number)
            self._catalog.keep(number, bool(wanted))
            kept = self._choose(wanted, [*pinned, *(holders if may_pin else ())])
            for server in kept.symmetric_difference(pinned):
                engine.pin(server, number, server in kept)
            if not kept.issuperset(pinned):
                self.region.replicator.collect()
            stored += len(arrived := kept.intersection(holders)) * span.length
            is_complete &= all(len(self.within(z, arrived)) >= n for z, n in wanted.items())
        return Tally(stored, is_complete)

    def _choose(self, wanted: Wanted, candidates: list[int]) -> set[int]:
        """The first of these servers that give each zone its replicas, as far as they can."""
        chosen: dict[int, None] = {}
        for zone, replicas in wanted.items():
            usable = self.within(zone, dict.fromkeys((*chosen, *candidates)))
            chosen |= dict.fromkeys(usable[:replicas])
        return set(chosen)

    async def has_arrived(self, entry: Entry) -> bool:
        """Whether no pinned replica of this content is still on its way."""
        engine = self._engine
        async for _, number in self._slices(entry):
            if number is not None and {*engine.pinning(number)} - {*engine.holding(number)}:
                return False
        return True

    async def plan(
        self, entries: Sequence[Entry], replicas: int, zone: str
    ) -> list[PlannedReplica]:
        """The replicas that are missing, those that need no copy first. Raises HttpError."""
        self._check_counts(entries, replicas, zone)
        engine, needs, places = self._engine, [], []
        for entry in entries:
            async for span, number in self._slices(entry):
                pinned = () if number is None else self.within(zone, engine.pinning(number))
                held = () if number is None else self.within(zone, engine.holding(number))
                others = [each for each in held if each not in pinned]
                needs.append(Need(entry.content.id, self.footprint(span), pinned, others))
                places.append((entry, span))
        self._check_counts(entries, replicas, zone)  # Servers may have left meanwhile.
        servers = self.servers_in(zone)
        rooms = self._rooms(servers.values(), {each.content.id for each in entries})
        if (plan := await asyncio.to_thread(spread, needs, replicas, rooms)) is None:
            raise HttpError(409, self._why_no_room(needs, replicas, sum(rooms.values())))
        there, missing = list[PlannedReplica](), list[PlannedReplica]()
        for need, place, chosen in zip(needs, places, plan, strict=True):
            for server in chosen:
                planned = PlannedReplica(*place, servers[server])
                (there if server in need.holders else missing).append(planned)
            await self._take_turns()
        return there + missing

    async def _slices(self, entry: Entry) -> AsyncIterator[tuple[Span, int | None]]:
        """Each slice with its number in the engine, if it has one. Nothing is added for it."""
        for span in slices_of(entry.size, entry.slice_size):
            await self._take_turns()
            name = slice_id(entry.content.id, span) if entry.slice_size else entry.content.id
            yield span, self._catalog.routable_number(name, entry.version)

    async def _take_turns(self) -> None:
        self._steps += 1
        if self._steps % _SLICES_AT_ONCE == 0:
            await asyncio.sleep(0)

    def _check_counts(self, entries: Sequence[Entry], replicas: int, zone: str) -> None:
        if replicas > (count := len(self.servers_in(zone))):
            why = f"{replicas:,} replicas need as many servers, and there are {count:,}"
            why = why if count else "there is no server"
            if count < len(self._servers):
                why += f" in the zone {zone!r}" if zone else " outside the exclusive zones"
            raise HttpError(409, why)
        names = self.pins.by_id.keys() | {n for each in self.preloading.values() for n in each}
        held = {each.content.id: each for each in (*map(self.current, names), *entries) if each}
        cut = (each for each in held.values() if each.slice_size)
        slices = sum(slice_count(each.size, each.slice_size) for each in cut)
        self._catalog.check_room_to_keep(len(held), slices)

    def _rooms(self, servers: Iterable[RemoteServer], own_ids: Collection[str]) -> dict[int, int]:
        """The storage that is neither pinned nor promised to other contents.

        The servers with the most free storage come first, but neighbours are of different edges
        where that is possible, since the servers of one edge fail together.
        """
        rooms = {server.id: self.unpinned_room(server) for server in servers}
        for each in (each for planned in self.planned.values() for each in planned):
            is_here = each.server.present and each.server.id in rooms
            if is_here and each.entry.content.id not in own_ids:
                rooms[each.server.id] = max(rooms[each.server.id] - self.footprint(each.span), 0)
        seen, ranks = Counter[str](), {}
        for number in sorted(rooms, key=lambda each: (-self._engine.room(each), -rooms[each])):
            seen[name := self._servers[number].node.name] += 1
            ranks[number] = seen[name]
        return {number: rooms[number] for number in sorted(ranks, key=ranks.__getitem__)}

    def _why_no_room(self, needs: Sequence[Need], replicas: int, room: int) -> str:
        needed = sum(each.size * max(replicas - len(each.pinned), 0) for each in needs)
        spell = spell_size if self.region.membership.is_sized else "{:,} slots".format
        why = f"the replicas need {spell(needed)}, and the unpinned storage is {spell(room)}"
        if needed <= room:
            largest = spell(max(each.size for each in needs))
            why += f", but too few servers have room for pieces of up to {largest}"
        return why
