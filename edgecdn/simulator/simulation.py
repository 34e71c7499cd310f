"""One simulated cluster, which can be run forward, looked at and changed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cdn_core.engine import Engine
from cdn_core.engine.graph import deal
from cdn_core.model.chain import Counts
from cdn_core.model.placements import place
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand, Floats
from cdn_core.workload.seeds import generator
from cdn_core.workload.stream import Requests, request_stream
from edgecdn.simulator import agenda, loop
from edgecdn.simulator.world import create_world

_NO_MORE = Requests(np.array([np.inf]), np.zeros(1, np.int64), np.zeros(1))


class Totals(NamedTuple):
    requests: int
    losses: int
    virtual_losses: int
    origin_copies: int
    peer_copies: int
    interrupted: int


class Simulation:
    def __init__(
        self,
        scenario: Scenario,
        demand: Demand,
        run: int = 0,
        *,
        replicas: Counts | None = None,
        histogram: int = 0,
    ) -> None:
        seed, cluster = scenario.seed, scenario.cluster
        rng = generator(seed, "engine", run)
        self.engine = Engine(demand.contents, cluster.slots, scenario.policy, rng)
        if replicas is None:
            replicas = place(scenario, demand, cluster.servers)
        rng = generator(seed, "placement", run)
        self.engine.join(deal(replicas, cluster.servers, self.engine.slots, rng))
        rate, rng = demand.request_rate(scenario, cluster.servers), generator(seed, "churn", run)
        self.world = create_world(cluster, self.engine, rate, histogram, rng)
        self.now = 0.0
        self._stream = request_stream(scenario, demand, cluster.servers, run)
        self._pending = next(self._stream)
        self._requests = 0

    def advance(self, until: float, on_batch: Callable[[float], None] = lambda now: None) -> None:
        """Run to the time `until`, telling `on_batch` the time every few thousand requests."""
        while self.now < until:
            times, contents, services = self._pending
            count = int(times.searchsorted(until))
            is_last = count < len(times)
            start, self.now = self.now, float(until if is_last else times[-1])
            agenda.plan(self.world, times[:count], services[:count], start, self.now)
            loop.advance(self.engine.state, self.world, times[:count], contents[:count], self.now)
            self._requests += count
            if is_last:
                self._pending = Requests(times[count:], contents[count:], services[count:])
            else:
                self._pending = next(self._stream, _NO_MORE)
            on_batch(self.now)

    def totals(self) -> Totals:
        tally, clock = self.engine.state.tally, self.world.clock
        return Totals(
            self._requests,
            int(tally.losses + clock.interrupted),
            int(tally.virtual_losses),
            int(clock.origin_copies),
            int(clock.peer_copies),
            int(clock.interrupted),
        )

    def forget_samples(self) -> None:
        self.world.clock.samples = self.world.clock.until_sample = 0
        self.world.available_sum[:] = 0
        self.world.available_counts[:] = 0

    def mean_available(self) -> Floats:
        samples = self.world.clock.samples
        total = self.world.available_sum if samples else self.engine.available
        return total.astype(np.float64) / max(int(samples), 1)
