"""Making planned replicas, in order and at a stated rate.

A slice's first replica comes from the data center, and the others from the nearest edges that
have it by then. Each copy takes its share of the rate before the next begins, and its source
paces it.
"""

import asyncio
import itertools
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from cdn_core import clock
from cdn_core.engine import ORIGIN
from coordinator.catalog.catalog import Entry
from coordinator.preloading.holdings import Holdings, PlannedReplica
from coordinator.routing.fleet import RemoteServer

_TICK_SECONDS = 0.05
_AT_ONCE = 32
"""The most copies under way. More would reach a high rate with slower edges."""
_LOOK_AHEAD = 128
"""At most so many replicas are tried in each tick, since the first may be waiting for a source."""
_MOST_FAILURES = 4
_PAUSE_SECONDS = 0.5
"""No copy begins for this long after one has failed, so that a short outage fails few."""
_PEER_SECONDS = 30.0
"""If no holder has had a free stream for this long, the data center is the source."""
_STALL_SECONDS = 60.0
_SLOWEST_RATE = 50_000
"""A copy is called off once it is _STALL_SECONDS behind so many bytes a second."""


class CopyError(Exception):
    """The replicas cannot be made. The message says why."""


@dataclass
class Copied:
    from_data_center: int = 0
    from_peers: int = 0


class _Copy(NamedTuple):
    part: Entry
    peer: RemoteServer | None
    deadline: float


class Copier:
    def __init__(self, holdings: Holdings, bytes_per_second: int, zone: str) -> None:
        self.copied, self.missing_bytes, self._zone = Copied(), 0, zone
        self._holdings, self._rate, self._region = holdings, bytes_per_second, holdings.region
        self._engine, self._servers = holdings.region.engine, holdings.region.membership.servers
        self._waiting = OrderedDict[PlannedReplica, None]()
        self._under_way: dict[PlannedReplica, _Copy] = {}
        self._next_at = self._active_at = 0.0

    def take_on(self, plan: Iterable[PlannedReplica]) -> None:
        """Reserve the room for these replicas until `close`."""
        self._waiting = self._holdings.planned[self] = OrderedDict.fromkeys(plan)
        self.missing_bytes = sum(each.span.length for each in self._waiting)

    def close(self) -> None:
        self._holdings.planned.pop(self, None)

    async def run(self, is_wanted: Callable[[], bool] = lambda: True) -> None:
        """Raises CopyError. It leaves out the replicas of a version that has been withdrawn."""
        self._active_at = clock.monotonic()
        while (self._waiting or self._under_way) and is_wanted():
            for replica, copy in list(self._under_way.items()):
                self._follow(replica, copy)
            for replica in list(itertools.islice(self._waiting, _LOOK_AHEAD)):
                if not self._advance(replica):
                    break
            if self._under_way or clock.monotonic() < self._next_at:
                self._active_at = clock.monotonic()
            elif clock.monotonic() > self._active_at + _STALL_SECONDS:
                is_paused = self._region.replicator.is_paused
                why = "Redis or the data center is away" if is_paused else "no server has room"
                raise CopyError(f"no copy could begin for {_STALL_SECONDS:g} s: {why}")
            await asyncio.sleep(_TICK_SECONDS)

    def _advance(self, replica: PlannedReplica) -> bool:
        """Pin the replica if it is there, or begin its copy. Return False if no copy may begin."""
        engine, holdings = self._engine, self._holdings
        wanted = holdings.wanted(replica.entry.content.id).get(self._zone, 0)
        if self._is_withdrawn(replica):
            self._finish(replica)
            return True
        part = self._region.catalog.part(replica.entry, replica.span.start)
        holders, awaiting = engine.holding(part.number), engine.awaiting(part.number)
        is_due = clock.monotonic() >= self._next_at and len(self._under_way) < _AT_ONCE
        if len(pinned := holdings.within(self._zone, engine.pinning(part.number))) >= wanted:
            self._finish(replica)
        elif (server := self._target(replica, pinned)) is None:
            return is_due
        elif server.id in holders or server.id in awaiting:
            self._pin(server, part)
            self._watch(replica, part, None)
        elif not is_due or self._region.replicator.is_paused:
            return False
        else:
            usable = [each for each in holders if self._servers[each] not in replica.failed_peers]
            # A copy that is on its way into this zone is worth waiting for.
            sources = engine.zones.nearest([*usable, *awaiting], server.zone)
            peers = [self._servers[each] for each in sources if each in usable]
            if clock.monotonic() > self._active_at + _PEER_SECONDS:
                replica.failed_peers += tuple(peers)
            if (peer := self._free_peer(peers, part)) or not sources:
                self._begin(replica, server, part, peer)
        return True

    def _target(self, replica: PlannedReplica, pinned: list[int]) -> RemoteServer | None:
        """The planned server, or the roomiest other one if that has left, filled up or failed."""
        room, size = self._holdings.unpinned_room, self._holdings.footprint(replica.span)

        def fits(server: RemoteServer) -> bool:
            return server.present and server.id not in pinned and room(server) >= size

        failed = replica.failed_targets
        if not fits(replica.server) or failed.count(replica.server) > 1:
            others = filter(fits, self._holdings.servers_in(self._zone).values())
            best = max(others, key=lambda each: (each not in failed, room(each)), default=None)
            replica.server = best or replica.server
        return replica.server if fits(replica.server) else None

    def _free_peer(self, peers: list[RemoteServer], part: Entry) -> RemoteServer | None:
        """A holder of all of the slice. Each sends one copy at a time, to spare its viewers."""
        sending = {copy.peer for copy in self._under_way.values()}
        free = (each for each in peers if each.has_free_stream and each not in sending)
        whole = (each for each in free if part.number not in each.fills)
        return min(whole, key=lambda each: len(each.leases) / each.seat.streams, default=None)

    def _begin(
        self, replica: PlannedReplica, server: RemoteServer, part: Entry, peer: RemoteServer | None
    ) -> None:
        replicator, seconds = self._region.replicator, replica.span.length / self._rate
        replicator.collect()  # The pace below must apply to no move of the policy's.
        moves = self._engine.place(server.id, part.number, peer.id if peer else ORIGIN)
        if server.id not in self._engine.awaiting(part.number):
            return replicator.submit(moves)
        self._pin(server, part)
        replicator.submit(moves, is_seed=True, least_ms=1000 * seconds)
        self._next_at = max(self._next_at, clock.monotonic() - _TICK_SECONDS) + seconds
        self.copied.from_peers += replica.span.length if peer else 0
        self.copied.from_data_center += 0 if peer else replica.span.length
        return self._watch(replica, part, peer)

    def _watch(self, replica: PlannedReplica, part: Entry, peer: RemoteServer | None) -> None:
        seconds = _STALL_SECONDS + replica.span.length / min(self._rate, _SLOWEST_RATE)
        del self._waiting[replica]
        self._under_way[replica] = copy = _Copy(part, peer, clock.monotonic() + seconds)
        self._follow(replica, copy)

    def _follow(self, replica: PlannedReplica, copy: _Copy) -> None:
        """Take note if the copy has ended."""
        engine, server, part = self._engine, replica.server, copy.part
        is_there = server.present and self._region.catalog.is_current(part)
        if is_there and server.id in engine.awaiting(part.number):
            if clock.monotonic() < copy.deadline:
                return
            self._region.replicator.on_copied(server, part, arrived=False)
        del self._under_way[replica]
        has_arrived = is_there and server.id in engine.holding(part.number)
        if has_arrived or self._is_withdrawn(replica):
            self._finish(replica)
            return
        replica.failed_targets += (server,)
        replica.failed_peers += (copy.peer,) if copy.peer else ()
        if len(replica.failed_targets) >= _MOST_FAILURES:
            name = self._region.catalog.public_id(replica.entry.content.id)
            raise CopyError(
                f"{_MOST_FAILURES} copies of {name} have failed, the last to {server.name};"
                " that edge's log says why"
            )
        self._waiting[replica] = None
        self._waiting.move_to_end(replica, last=False)
        self._next_at = max(self._next_at, clock.monotonic() + _PAUSE_SECONDS)

    def _pin(self, server: RemoteServer, part: Entry) -> None:
        self._engine.pin(server.id, part.number)
        for each in filter(None, (part, part.whole)):
            self._region.catalog.keep(each.number, True)

    def _is_withdrawn(self, replica: PlannedReplica) -> bool:
        return self._holdings.current(replica.entry.content.id) is not replica.entry

    def _finish(self, replica: PlannedReplica) -> None:
        self._waiting.pop(replica, None)
        self.missing_bytes -= replica.span.length
        self._active_at = clock.monotonic()
