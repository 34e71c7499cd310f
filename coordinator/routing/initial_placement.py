"""Filling the free storage of servers that join, towards the scenario's placement."""

import asyncio
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Mapping, Sequence

import numpy as np

from cdn_core import clock
from cdn_core.model.chain import Counts
from cdn_core.model.placements import place
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.seeds import generator
from coordinator.routing.context import RoutingContext
from coordinator.routing.fleet import RemoteServer
from coordinator.routing.placement_plan import Newcomer, plan
from coordinator.routing.replication import Replicator

Recall = Callable[[Mapping[str, int]], Awaitable[Mapping[str, Sequence[str]]]]
"""Given servers' numbers of replicas, it returns the saved inventories that are longer."""

_SETTLE_SECONDS = 0.3
"""Servers that join this close together are planned for together."""
_COPIES_AT_ONCE = 64
_INVITED_AT_ONCE = 4
"""An invited edge gets at most so many of these copies at once, as it might never finish them."""
_TRIES_AT_ONCE = 1024
_ATTEMPTS = 3


class InitialPlacement:
    def __init__(self, context: RoutingContext, replicator: Replicator, seed: int) -> None:
        self.last_join = clock.monotonic()
        self._context, self._replicator = context, replicator
        self._engine, self._demand = context.engine, context.catalog.demand
        self._rng = generator(seed, "placement")
        self._newcomers: list[RemoteServer] = []
        self._planned: deque[tuple[RemoteServer, list[int], int]] = deque()
        """A queue in which servers take turns, each with its contents and its attempt's number."""
        self._under_way: dict[tuple[RemoteServer, int], int] = {}

    @property
    def backlog(self) -> int:
        """The number of servers that await a plan or a copy, plus the copies under way."""
        return len(self._newcomers) + len(self._planned) + len(self._under_way)

    def welcome(self, servers: Sequence[RemoteServer]) -> None:
        self.last_join = clock.monotonic()
        for server in servers:
            has_room = self._engine.room(server.id) >= self._engine.typical_size
            if has_room and self._demand is not None:
                self._newcomers.append(server)
            else:
                self._context.unsaved.record(server)

    def repair(self, server: RemoteServer, content: int) -> None:
        """Plan to fetch a lost replica again. In front of an origin, only demand does that."""
        if self._demand is not None:
            self._planned.append((server, [content], 1))

    async def plan(self, scenario: Scenario, recall: Recall) -> None:
        """Plan the copies for the servers that have joined together. Long steps run in threads."""
        if not self._newcomers or clock.monotonic() < self.last_join + _SETTLE_SECONDS:
            return
        newcomers = self._newcomers[:]
        had = await recall({s.name: self._engine.stored(s.id) for s in newcomers if s.present})
        groups = self._context.membership.groups()
        if groups and self._demand is not None and (had or scenario.policy.placement != "empty"):
            targets = await asyncio.to_thread(place, scenario, self._demand, list(groups))
            for members, target in zip(groups.values(), targets, strict=True):
                if servers := sorted(set(members) & set(newcomers), key=lambda s: s.id):
                    lacking = target - await self._replicas_on(members, len(groups) == 1)
                    await self._plan_group(servers, lacking, had)
        del self._newcomers[: len(newcomers)]
        for server in newcomers:
            if server.present:
                self._context.unsaved.record(server)

    def advance(self) -> None:
        """Begin as many planned copies as may run at once."""
        for key in [key for key in self._under_way if not key[0].present]:
            del self._under_way[key]
        invited, held_back = Counter(s.node for s, _ in self._under_way if s.node.quota), []
        for _ in range(_TRIES_AT_ONCE):
            if not self._planned or len(self._under_way) >= _COPIES_AT_ONCE:
                break
            server, contents, attempt = turn = self._planned.popleft()
            if not server.present or not self._engine.room(server.id):
                continue
            if invited[server.node] >= _INVITED_AT_ONCE:
                held_back.append(turn)
                continue
            if moves := self._engine.seed(server.id, content := contents.pop()):
                self._under_way[server, content] = attempt
                invited[server.node] += server.node.quota is not None
                self._replicator.submit(moves, is_seed=True)
            if contents:
                self._planned.append(turn)
        self._planned.extend(held_back)

    def on_ended(self, server: RemoteServer, content: int, arrived: bool) -> None:
        attempt = self._under_way.pop((server, content), _ATTEMPTS)
        if not arrived and attempt < _ATTEMPTS:
            self._planned.append((server, [content], attempt + 1))

    async def _replicas_on(self, members: Sequence[RemoteServer], is_everyone: bool) -> Counts:
        """Count each content's replicas on these servers, including incoming and planned ones."""
        engine, among = self._engine, set(members)
        counts = np.zeros(engine.contents, np.int64)
        for server, contents, _ in self._planned:
            counts[contents] += server in among and server.present
        if is_everyone:
            counts += engine.column("replicas") + engine.column("incoming")
        for server in () if is_everyone else members:
            counts[await self._inventory(server)] += 1
        return counts

    async def _plan_group(
        self, servers: Sequence[RemoteServer], lacking: Counts, had: Mapping[str, Sequence[str]]
    ) -> None:
        number_of, newcomers = self._context.catalog.number_of, []
        for server in servers:
            held = await self._inventory(server)
            room = self._engine.room(server.id) if server.present else 0
            known = [n for n in map(number_of, had.get(server.name, ())) if n is not None]
            newcomers.append(Newcomer(room, held, known))
        storage, sizes = servers[0].seat.storage, self._engine.column("size").copy()
        plans = await asyncio.to_thread(plan, newcomers, storage, lacking, sizes, self._rng)
        self._planned.extend((s, row, 1) for s, row in zip(servers, plans, strict=True) if row)

    async def _inventory(self, server: RemoteServer) -> list[int]:
        await asyncio.sleep(0)  # Viewers get their turn between two long lists.
        return self._engine.inventory(server.id, incoming=True) if server.present else []
