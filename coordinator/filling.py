"""Filling the free slots of servers that join, towards the scenario's placement."""

import itertools
import time
from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np

from cdn_core.engine.dealing import deal
from cdn_core.model.placements import place
from cdn_core.model.rounding import apportion
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand
from cdn_core.workload.seeds import generator
from coordinator.fleet import Server
from coordinator.router import Router

_SETTLE_SECONDS = 0.3
"""Servers that join this close together are planned for together."""
_COPIES_AT_ONCE = 64
_ATTEMPTS = 3


class Filler:
    def __init__(self, router: Router, demand: Demand, seed: int) -> None:
        self.last_join = time.monotonic()
        self._router, self._demand = router, demand
        self._rng = generator(seed, "placement")
        self._newcomers: list[Server] = []
        self._planned: deque[tuple[Server, int, int]] = deque()
        self._under_way: dict[tuple[Server, int], int] = {}

    @property
    def backlog(self) -> int:
        """Servers that await a plan, and copies that have yet to arrive."""
        return len(self._newcomers) + len(self._planned) + len(self._under_way)

    def welcome(self, servers: Sequence[Server]) -> None:
        self.last_join = time.monotonic()
        self._newcomers += [server for server in servers if self._free_slots(server)]

    def repair(self, server: Server, content: int) -> None:
        self._planned.append((server, content, 1))

    def plan(self, scenario: Scenario, remembered: Mapping[str, Sequence[str]]) -> None:
        """A server gets back what it is remembered to have had, or else what is most lacking."""
        if not self._newcomers or time.monotonic() < self.last_join + _SETTLE_SECONDS:
            return
        servers, self._newcomers = [s for s in self._newcomers if s.present], []
        if not servers:
            return
        router, engine = self._router, self._router.engine
        joined = scenario.groups[0]._replace(servers=engine.servers)
        lacking = place(scenario, self._demand, [joined])[0]
        lacking -= engine.column("replicas") + engine.column("incoming")
        np.subtract.at(lacking, np.array([c for _, c, _ in self._planned], np.int64), 1)
        blank = []
        for server in servers:
            held = engine.inventory(server.id, incoming=True)
            had = [
                router.by_id[i].number for i in remembered.get(server.name, ()) if i in router.by_id
            ]
            if not had and len(held) <= router.slots // 2:
                blank.append(server)
                continue
            most_lacking = [
                int(c) for c in np.argsort(-lacking)[: 2 * router.slots] if lacking[c] > 0
            ]
            choices = [c for c in dict.fromkeys(had + most_lacking) if c not in held]
            for content in choices[: self._free_slots(server)]:
                self._planned.append((server, content, 1))
                lacking[content] -= 1
        total = len(blank) * router.slots
        if scenario.policy.placement in ("given", "empty"):
            total = min(total, max(int(lacking.sum()), 0))
        if total:
            counts = apportion(np.maximum(lacking, 0.0), total, len(blank))
            dealt = deal(
                counts[None], np.ones_like(counts), [(len(blank), router.slots)], self._rng
            )
            for column in itertools.zip_longest(*(row.tolist() for row in dealt.rows())):
                pairs = zip(blank, column, strict=True)
                self._planned.extend((server, c, 1) for server, c in pairs if c is not None)

    def advance(self) -> None:
        """Begin as many planned copies as may run at once."""
        engine = self._router.engine
        for key in [key for key in self._under_way if not key[0].present]:
            del self._under_way[key]
        while self._planned and len(self._under_way) < _COPIES_AT_ONCE:
            server, content, attempt = self._planned.popleft()
            if not server.present or not self._free_slots(server):
                continue
            if content not in engine.inventory(server.id, incoming=True):
                self._under_way[server, content] = attempt
                self._router.submit(engine.seed(server.id, content), is_seed=True)

    def on_ended(self, server: Server, content: int, arrived: bool) -> None:
        attempt = self._under_way.pop((server, content), _ATTEMPTS)
        if not arrived and attempt < _ATTEMPTS:
            self._planned.append((server, content, attempt + 1))

    def _free_slots(self, server: Server) -> int:
        return self._router.engine.room(server.id)
