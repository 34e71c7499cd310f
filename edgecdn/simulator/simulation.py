"""One simulated cluster, which a caller can run forward, inspect and give another policy."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cdn_core.engine import NOBODY, Engine
from cdn_core.engine.initial_placement import deal
from cdn_core.errors import InputError
from cdn_core.model.chain import Counts
from cdn_core.model.placements import place, pools
from cdn_core.policies import adopt
from cdn_core.scenario.policy import Policy
from cdn_core.scenario.schema import Scenario
from cdn_core.workload.demand import Demand, Floats
from cdn_core.workload.seeds import generator
from cdn_core.workload.slicing import (
    SliceDemand,
    require_fleet_for_slices,
    slice_demand,
    whole_demand,
)
from cdn_core.workload.stream import BATCH, Requests, request_stream
from edgecdn.simulator import event_queue, loop
from edgecdn.simulator.origin_meter import OriginMeter, idle_meter
from edgecdn.simulator.world import create_world, only_zone

_NO_MORE = Requests._make(
    [np.array([np.inf]), np.zeros(1, np.int64), *np.zeros((3, 1)), np.zeros(1, np.uint16)]
)


class Totals(NamedTuple):
    """What has happened since the start. `losses` includes the services that a failure
    `interrupted`. Slices count as their parts of a request or of a copy, and the sums are rounded.
    """

    requests: int
    losses: int
    virtual_losses: int
    origin_copies: int
    peer_copies: int
    interrupted: int
    bytes: int
    origin_bytes: int
    peer_bytes: int
    cross_zone_bytes: int


class Simulation:
    """A scenario's cluster and its traffic. Its course depends only on the scenario and on
    `run`.
    """

    def __init__(
        self,
        scenario: Scenario,
        demand: Demand,
        run: int = 0,
        *,
        replicas: Counts | None = None,
        histogram: int = 0,
        meter: OriginMeter | None = None,
    ) -> None:
        """Place the replicas and adopt the scenario's policy, at time 0.

        `replicas` has a row for each group of servers, as `place` gives them, and saves computing
        the placement again. `histogram` is how many values of Z to count for each content. `meter`
        counts the origin's traffic over time. `demand` may already be cut into slices.
        """
        seed, groups = scenario.seed, scenario.groups
        require_fleet(scenario)
        self._stored = stored = slice_demand(scenario, demand)
        demand, meter = whole_demand(demand), meter or idle_meter()
        footprints, is_sized = stored.footprints(scenario), scenario.cluster.fleet is not None
        rng, self._only_zone = generator(seed, "engine", run), only_zone(scenario, demand)
        self.engine = engine = Engine(footprints, rng, is_sized=is_sized, cluster=scenario.cluster)
        engine.state.config.copy_time = scenario.cluster.copy_time
        if replicas is None:
            replicas = place(scenario, stored)
        pooled = pools(scenario)
        shapes = [(pool.servers, pool.storage) for pool in pooled]
        order = np.array([g for classes in pooled.values() for g in classes], np.uint16)
        group_of = np.repeat(order, [groups[g].servers for g in order])
        engine.join(
            np.array([group.storage for group in groups])[group_of],
            np.array([group.streams for group in groups])[group_of],
            deal(replicas, footprints, shapes, generator(seed, "placement", run)),
            0 if scenario.is_paced else np.array(_uploads(scenario))[group_of],
            np.array(scenario.cluster.class_zones)[group_of],
        )
        self.set_policy(scenario.policy)
        # Each batch sorts the services under way anew, so it should have about as many requests.
        joined = 1 + engine.streams // (2 * BATCH)
        rng = generator(seed, "churn", run)
        self.world = create_world(
            scenario, stored, engine, group_of, joined * BATCH, histogram, meter, rng
        )
        self.now = 0.0
        self._stream = _in_longer_batches(request_stream(scenario, demand, run=run), joined)
        self._pending = next(self._stream)
        self._requests = 0

    def set_policy(self, policy: Policy) -> None:
        adopt(self.engine, policy)
        self.policy = policy

    def advance(self, until: float, on_batch: Callable[[float], None] = lambda now: None) -> None:
        """Run until the time `until`, and tell `on_batch` the time every few thousand requests.

        This raises InputError if a user's policy fails.
        """
        while self.now < until:
            pending, start = self._pending, self.now
            if pending.times[-1] < until:
                self.now = float(pending.times[-1])
                self._play(pending, start)
                self._pending = next(self._stream, _NO_MORE)
            else:
                self.now, count = float(until), int(pending.times.searchsorted(until))
                self._play(pending.part(slice(count)), start)
                self._pending = pending.part(slice(count, None))
            on_batch(self.now)

    def finish_log(self) -> None:
        """If a log's last request has come, play the slices that its responses have yet to ask for.

        Otherwise a log would count for fewer bytes with slices than without.
        """
        heap, clock = self.world.response_heap, self.world.clock
        while np.isinf(self._pending.times[0]) and clock.responses:
            self.advance(heap["priority"][: clock.responses].max() + 1)

    def totals(self) -> Totals:
        engine, measured = self.engine, self.world.measured.base
        origin_copies, peer_copies, interrupted, lost, origin_bytes, peer_bytes = measured.item()
        has_responses = self.world.clock.has_responses
        asked = lost + self.world.groups["bytes"].sum()
        return Totals(
            self._requests,
            round(self.world.losses.sum() if has_responses else engine.losses + interrupted),
            engine.virtual_losses,
            *map(round, (origin_copies, peer_copies, interrupted)),
            *map(round, (asked, origin_bytes, peer_bytes, self.world.flows.sum())),
        )

    def zone_totals(self) -> Floats:
        """Return a row for each zone, with the fields of `ZoneBytes`."""
        world = self.world
        totals: Floats = world.zones.view(np.float64).reshape(len(world.zones), -1).copy()
        if self._only_zone is not None:
            local, measured = world.groups["bytes"].sum(), world.measured
            totals[:] = 0
            totals[self._only_zone] = local + measured.lost_bytes, local, measured.origin_bytes
        return totals

    def replicas(self) -> NDArray[Any]:
        """Return each whole content's replicas now. A cut content has the mean over its slices."""
        return self._by_content(self.engine.column("replicas"))

    def losses(self) -> NDArray[Any]:
        """Return each whole content's losses so far."""
        return (
            self.world.losses if self.world.clock.has_responses else self.engine.column("losses")
        ).copy()

    def group_totals(self) -> Floats:
        """Return, for each group, the bytes sent from its stores and the time its streams were
        busy.
        """
        world, clock = self.world, self.world.clock
        services, due = world.services[clock.ended : clock.entries], world.copy_heap[: clock.copies]
        slices = world.response_heap[: clock.responses]
        leads, senders = (world.responses[name][slices["number"]] for name in ("lead", "sender"))
        peers = np.where(senders == leads, NOBODY, senders)
        servers = np.concatenate(
            [services["server"], world.copies["source"][due["number"]], leads, peers]
        )
        ends = [services["end"], due["priority"], slices["priority"], slices["priority"]]
        left = (np.concatenate(ends) - self.now)[servers >= 0]
        ahead = np.bincount(world.group_of[servers[servers >= 0]], left, len(world.groups))
        return np.column_stack([world.groups["bytes"], world.groups["stream_time"] - ahead])

    def forget_samples(self) -> None:
        """Discard the samples of Z that were taken so far, as at the end of a warm-up."""
        self.world.clock.samples = self.world.clock.until_sample = 0
        self.world.available_sum[:] = 0
        self.world.available_counts[:] = 0

    def mean_available(self) -> Floats:
        """Return each content's mean Z over the samples, or its present Z if there are none."""
        samples = self.world.clock.samples
        total = self.world.available_sum if samples else self.engine.available()
        return self._by_content(total.astype(np.float64) / max(int(samples), 1))

    def _by_content(self, values: NDArray[Any]) -> NDArray[Any]:
        stored = self._stored
        return stored.mean_by_content(values) if isinstance(stored, SliceDemand) else values

    def _play(self, batch: Requests, start: float) -> None:
        engine, columns, first = self.engine, tuple(batch), 0
        self.world.meter.clock.batch_start = self._requests
        event_queue.schedule(self.world, batch.times, batch.services, start, self.now)
        while (first := loop.advance(engine.state, self.world, columns, first, self.now)) != NOBODY:
            engine.attend()
            if engine.failure:
                raise InputError(engine.failure)
        self._requests += len(batch.times)


def require_fleet(scenario: Scenario) -> None:
    """Refuse to simulate slices or zones on servers with slots."""
    require_fleet_for_slices(scenario)
    if scenario.cluster.zones and not scenario.cluster.fleet:
        raise InputError(
            "cluster.zones can be studied only on classes of servers that say which zone they are"
            " in; describe the servers with [[cluster.fleet]]"
        )


def _uploads(scenario: Scenario) -> list[int]:
    """Return the upload of one server of each class of the fleet."""
    stream_rate = scenario.traffic.stream_rate
    return [
        each.upload or (each.streams or 0) * stream_rate for each in scenario.cluster.fleet or ()
    ]


def _in_longer_batches(stream: Iterator[Requests], count: int) -> Iterator[Requests]:
    while count > 1 and (batches := list(itertools.islice(stream, count))):
        yield Requests(*map(np.concatenate, zip(*batches, strict=True)))
    yield from stream
